//! File system notifications. They only say where to look, so losing one costs time and nothing else.

use std::collections::{BTreeSet, HashMap};
use std::mem;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use notify::event::ModifyKind;
use notify::{Config, EventKind, EventKindMask, RecommendedWatcher, RecursiveMode, Watcher};

use crate::support::sync::lock;

/// Past this many unhandled paths, one full scan is cheaper.
const MAX_HINTS: usize = 10_000;

#[derive(Default)]
pub(super) struct Hints {
    /// Each with whether the name may now be of another file or directory.
    pub(super) paths: HashMap<PathBuf, bool>,
    pub(super) lost: bool,
}

/// Watches directories one by one as scans reach them, so that excluded trees use no watches.
pub(super) struct Notifier {
    watcher: RecommendedWatcher,
    watched: BTreeSet<PathBuf>,
    hints: Arc<Mutex<Hints>>,
    has_warned: bool,
}

impl Notifier {
    /// `wake` is called when the first hint comes after [`Notifier::take_hints`].
    pub(super) fn start(wake: impl Fn() + Send + 'static) -> Option<Self> {
        let hints = Arc::new(Mutex::new(Hints::default()));
        let shared = Arc::clone(&hints);
        let on_event = move |event: notify::Result<notify::Event>| {
            let mut hints = lock(&shared);
            let was_idle = hints.paths.is_empty() && !hints.lost;
            match event {
                Ok(event) if !event.need_rescan() && hints.paths.len() < MAX_HINTS => {
                    let renames = matches!(
                        event.kind,
                        EventKind::Create(_)
                            | EventKind::Remove(_)
                            | EventKind::Modify(ModifyKind::Name(_))
                    );
                    for path in event.paths {
                        *hints.paths.entry(path).or_default() |= renames;
                    }
                }
                _ => hints.lost = true,
            }
            if was_idle {
                wake();
            }
        };
        // Without the mask, our own reads would be reported.
        let watcher = RecommendedWatcher::new(
            on_event,
            Config::default().with_event_kinds(EventKindMask::CORE),
        );
        let watcher = watcher
            .inspect_err(|cause| log::warn!("no notifications, only scans: {cause}"))
            .ok()?;
        Some(Self { watcher, watched: BTreeSet::new(), hints, has_warned: false })
    }

    pub(super) fn watch(&mut self, dir: PathBuf) {
        if self.watched.contains(&dir) {
            return;
        }
        match self.watcher.watch(&dir, RecursiveMode::NonRecursive) {
            Ok(()) => _ = self.watched.insert(dir),
            Err(cause) if !mem::replace(&mut self.has_warned, true) => {
                log::warn!("some directories get only scans: {cause}")
            }
            Err(_) => {}
        }
    }

    /// Drops the watches at and under `path`. The next scan of it sets up those still wanted.
    pub(super) fn unwatch(&mut self, path: &Path) {
        let under = self.watched.range(path.to_owned()..).take_while(|dir| dir.starts_with(path));
        for dir in under.cloned().collect::<Vec<_>>() {
            let _ = self.watcher.unwatch(&dir);
            self.watched.remove(&dir);
        }
    }

    pub(super) fn take_hints(&mut self) -> Hints {
        let hints = mem::take(&mut *lock(&self.hints));
        // A watch follows its directory, not its name.
        if hints.lost {
            self.unwatch(Path::new("/"));
        }
        hints
            .paths
            .iter()
            .filter(|(_, renamed)| **renamed)
            .for_each(|(path, _)| self.unwatch(path));
        hints
    }
}
