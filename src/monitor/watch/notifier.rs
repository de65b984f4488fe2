//! File system notifications. They only say where to look, so losing one costs time and nothing else.

use std::collections::{BTreeMap, HashMap};
use std::mem;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use notify::event::ModifyKind;
use notify::{Config, EventKind, EventKindMask, RecommendedWatcher, RecursiveMode, Watcher};

use crate::escaped;
use crate::support::sync::lock;

/// Past this many unhandled paths, one full scan is cheaper.
const MAX_NOTIFIED: usize = 10_000;

/// Whether one watch covers a whole tree. On Windows a watch holds its directory open, so that none
/// above it can be renamed. On macOS each new one restarts the stream, and few fit the usual limit
/// on descriptors. With inotify a tree costs a watch for each directory anyway, excluded or not.
pub(super) const WATCHES_TREES: bool = cfg!(any(windows, target_os = "macos"));

#[derive(Default)]
pub(super) struct Notified {
    /// The notified paths, each with whether the name may now be of another file or directory.
    pub(super) paths: HashMap<PathBuf, bool>,
    pub(super) lost: bool,
}

/// Watches directories as scans reach them, so that excluded trees use no watches.
pub(super) struct Notifier {
    watcher: RecommendedWatcher,
    watches_trees: bool,
    /// The watches, each with whether it has been asked for since the last [`Notifier::drop_unwanted`].
    watched: BTreeMap<PathBuf, bool>,
    notified: Arc<Mutex<Notified>>,
    has_warned: bool,
}

impl Notifier {
    /// `wake` is called when the first notification comes after [`Notifier::take_notified`].
    pub(super) fn start(watches_trees: bool, wake: impl Fn() + Send + 'static) -> Option<Self> {
        let notified = Arc::new(Mutex::new(Notified::default()));
        let shared = Arc::clone(&notified);
        let on_event = move |event: notify::Result<notify::Event>| {
            let mut notified = lock(&shared);
            let was_idle = notified.paths.is_empty() && !notified.lost;
            match event {
                Ok(event) if !event.need_rescan() && notified.paths.len() < MAX_NOTIFIED => {
                    let renames = matches!(
                        event.kind,
                        EventKind::Create(_)
                            | EventKind::Remove(_)
                            | EventKind::Modify(ModifyKind::Name(_))
                    );
                    for path in event.paths {
                        *notified.paths.entry(path).or_default() |= renames;
                    }
                }
                _ => notified.lost = true,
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
            .inspect_err(|cause| log::warn!("no notifications, only scans: {}", cause_of(cause)))
            .ok()?;
        Some(Self { watcher, watches_trees, watched: BTreeMap::new(), notified, has_warned: false })
    }

    pub(super) fn watch(&mut self, dir: PathBuf) {
        for covering in dir.ancestors().take(if self.watches_trees { usize::MAX } else { 1 }) {
            if let Some(is_wanted) = self.watched.get_mut(covering) {
                *is_wanted = true;
                return;
            }
        }
        let mode = if self.watches_trees {
            // One watch takes the place of those under it.
            self.unwatch(&dir);
            RecursiveMode::Recursive
        } else {
            RecursiveMode::NonRecursive
        };
        match self.watcher.watch(&dir, mode) {
            Ok(()) => _ = self.watched.insert(dir, true),
            // A directory that has just gone is no trouble, and the scan reports one that is unreadable.
            Err(cause) if dir.read_dir().is_ok() && !mem::replace(&mut self.has_warned, true) => {
                log::warn!("{}: no notifications, only scans: {}", escaped(&dir), cause_of(&cause));
            }
            Err(_) => {}
        }
    }

    /// Drops the watches at and under `path`. The next scan of it sets up those still wanted.
    pub(super) fn unwatch(&mut self, path: &Path) {
        let under = self
            .watched
            .range(path.to_owned()..)
            .map(|(dir, _)| dir)
            .take_while(|dir| dir.starts_with(path));
        for dir in under.cloned().collect::<Vec<_>>() {
            let _ = self.watcher.unwatch(&dir);
            self.watched.remove(&dir);
        }
    }

    /// After a full scan, drops the watches that it did not ask for.
    pub(super) fn drop_unwanted(&mut self) {
        self.watched.retain(|dir, is_wanted| {
            if !*is_wanted {
                let _ = self.watcher.unwatch(dir);
            }
            mem::take(is_wanted)
        });
    }

    pub(super) fn take_notified(&mut self) -> Notified {
        let notified = mem::take(&mut *lock(&self.notified));
        // A watch follows its directory, not its name.
        if notified.lost {
            self.unwatch(Path::new(""));
        }
        notified
            .paths
            .iter()
            .filter(|(_, renamed)| **renamed)
            .for_each(|(path, _)| self.unwatch(path));
        notified
    }
}

/// The crate's own text ends in a debug list of paths.
fn cause_of(error: &notify::Error) -> String {
    match &error.kind {
        notify::ErrorKind::Io(cause) => cause.to_string(),
        notify::ErrorKind::MaxFilesWatch => "the system's limit on watches is reached".to_owned(),
        _ => "the system refuses them".to_owned(),
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;
    use std::{fs, sync::mpsc};

    use super::*;
    use crate::support::sys;

    #[test]
    fn a_tree_takes_one_watch_in_whatever_order_it_is_reached() {
        let dir = tempfile::tempdir().unwrap();
        let root = sys::resolve(dir.path()).unwrap();
        let dirs = ["a/deep", "a", "", "b"].map(|name| root.join(name));
        dirs.iter().for_each(|dir| fs::create_dir_all(dir).unwrap());
        let (wake, woken) = mpsc::channel();
        let mut notifier = Notifier::start(true, move || _ = wake.send(())).unwrap();
        for _scan in 0..2 {
            dirs.iter().for_each(|dir| notifier.watch(dir.clone()));
            notifier.drop_unwanted();
            assert_eq!(Vec::from_iter(notifier.watched.keys()), [&root]);
        }
        // Wine watches a subdirectory only once it is opened, from the top down, as a scan does.
        dirs[..2].iter().rev().for_each(|dir| _ = fs::read_dir(dir).unwrap());
        fs::write(dirs[0].join("file"), "").unwrap();
        while !notifier.take_notified().paths.contains_key(&dirs[0].join("file")) {
            woken.recv_timeout(Duration::from_mins(2)).unwrap();
        }
    }
}
