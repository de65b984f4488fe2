//! The directories and links that lead to the inputs. If one is replaced during a run and then put
//! back, the command reads other files, and yet the inputs' own stat data stays the same.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use crate::hash::vouches_from;
use crate::support::stat::{FileKind, Stat};
use crate::support::sys;

#[derive(Default)]
pub(super) struct Ancestors(BTreeMap<PathBuf, Stat>);

impl Ancestors {
    pub(super) fn of(paths: &[PathBuf]) -> Self {
        let mut ancestors = Self::default();
        // A path that can be resolved has no loop of links, so the recursion ends.
        paths.iter().filter(|path| sys::stat(path).is_ok()).for_each(|path| ancestors.add(path));
        ancestors
    }

    fn add(&mut self, path: &Path) {
        let mut prefix = PathBuf::new();
        for component in path.components() {
            prefix.push(component);
            if prefix.file_name().is_none() || self.0.contains_key(&prefix) {
                continue;
            }
            let Ok(stat) = sys::lstat(&prefix) else { return };
            if matches!(stat.kind, FileKind::Dir | FileKind::Link) {
                self.0.insert(prefix.clone(), stat);
            }
            if stat.kind == FileKind::Link
                && let Ok(target) = fs::read_link(sys::exact(&prefix))
            {
                self.add(&prefix.with_file_name(target));
            }
        }
    }

    /// The time from which a change to any of the links gives it a new timestamp.
    pub(super) fn settles_at(&self) -> i64 {
        let links = self.0.values().filter(|stat| stat.kind == FileKind::Link);
        links.map(|link| vouches_from(link.data)).max().unwrap_or(0)
    }

    /// The first that has been renamed or replaced since it was recorded.
    pub(super) fn first_replaced(&self) -> Option<&Path> {
        let is_unchanged = |then: &Stat, now: Stat| {
            // Adding or removing a name in a directory sets both its times, and is harmless.
            // Renaming the directory sets only its ctime.
            let only_names_changed = now.kind == FileKind::Dir && now.data.ctime == now.data.mtime;
            now.is_same_file(then) && (now.data.ctime == then.data.ctime || only_names_changed)
        };
        let has_changed = |(path, then): &(&PathBuf, &Stat)| {
            !sys::lstat(path).is_ok_and(|now| is_unchanged(then, now))
        };
        self.0.iter().find(has_changed).map(|(path, _)| path.as_path())
    }
}
