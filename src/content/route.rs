//! The directories and links on the way to the inputs. One that is switched during a run, and switched
//! back, leaves no mark on the inputs themselves.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use crate::hash::vouches_from;
use crate::support::stat::{FileKind, Stat};
use crate::support::sys;

#[derive(Default)]
pub(super) struct Route(BTreeMap<PathBuf, Stat>);

impl Route {
    pub(super) fn to(ends: &[PathBuf]) -> Self {
        let mut route = Self::default();
        // A path that leads somewhere has few links, and no loop of them.
        ends.iter().filter(|end| sys::stat(end).is_ok()).for_each(|end| route.add(end));
        route
    }

    fn add(&mut self, end: &Path) {
        let mut step = PathBuf::new();
        for component in end.components() {
            step.push(component);
            if step.file_name().is_none() || self.0.contains_key(&step) {
                continue;
            }
            let Ok(stat) = sys::lstat(&step) else { return };
            if matches!(stat.kind, FileKind::Dir | FileKind::Link) {
                self.0.insert(step.clone(), stat);
            }
            if stat.kind == FileKind::Link
                && let Ok(target) = fs::read_link(sys::exact(&step))
            {
                self.add(&step.with_file_name(target));
            }
        }
    }

    /// From when any change to one of the links would show.
    pub(super) fn settles_at(&self) -> i64 {
        let links = self.0.values().filter(|stat| stat.kind == FileKind::Link);
        links.map(|link| vouches_from(link.data)).max().unwrap_or(0)
    }

    /// A step that has been renamed or replaced since.
    pub(super) fn switched(&self) -> Option<&Path> {
        let is_as_it_was = |then: &Stat, now: Stat| {
            // Names that come and go in a directory set both its times, and a rename only the ctime.
            let was_only_filled = now.kind == FileKind::Dir && now.data.ctime == now.data.mtime;
            now.is_same_file(then) && (now.data.ctime == then.data.ctime || was_only_filled)
        };
        let has_changed = |(step, then): &(&PathBuf, &Stat)| {
            !sys::lstat(step).is_ok_and(|now| is_as_it_was(then, now))
        };
        self.0.iter().find(has_changed).map(|(step, _)| step.as_path())
    }
}
