//! What the monitor last reported of one tree. Paths are relative to its root.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::mem;
use std::num::NonZero;
use std::ops::Bound;
use std::path::{Path, PathBuf};

use crate::Key;
use crate::support::stat::Version;
use crate::support::sys::{self, bytes_of, path_of};

/// Files are grouped by directory, so that each costs its name and 48 bytes, not its path.
#[derive(Default)]
pub(super) struct Known {
    dirs: BTreeMap<Box<[u8]>, Dir>,
}

#[derive(Default)]
struct Dir {
    /// Sorted by name.
    files: Vec<File>,
    seen: bool,
}

struct File {
    name: Box<[u8]>,
    content: Key,
    /// `None` if the stat data could not vouch for the content, so that the next scan reads the file.
    stat_data: Option<NonZero<u64>>,
    /// Set by the scan under way, and cleared by its sweep.
    seen: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Novelty {
    New,
    Different,
    Same,
}

#[derive(Default)]
pub(super) struct Gone {
    pub(super) files: Vec<PathBuf>,
    pub(super) dirs: Vec<PathBuf>,
}

fn digest_of(stat_data: Version) -> Option<NonZero<u64>> {
    NonZero::new(BuildHasherDefault::<DefaultHasher>::default().hash_one(stat_data))
}

fn split(path: &Path) -> (&[u8], &[u8]) {
    let path = bytes_of(path);
    path.iter()
        .rposition(|&byte| byte == b'/')
        .map_or((&[], path), |slash| (&path[..slash], &path[slash + 1..]))
}

impl Dir {
    fn position(&self, name: &[u8]) -> Result<usize, usize> {
        self.files.binary_search_by(|file| (*file.name).cmp(name))
    }
}

impl Known {
    /// `path`, or the highest directory above it that no scan has entered.
    pub(super) fn start_for<'a>(&self, path: &'a Path) -> &'a Path {
        let has_known_parent = |path: &&Path| self.dirs.contains_key(split(path).0);
        path.ancestors().find(has_known_parent).unwrap_or(Path::new(""))
    }

    pub(super) fn see_dir(&mut self, path: &Path) {
        self.dirs.entry(bytes_of(path).into()).or_default().seen = true;
    }

    /// Marks a file as present, and compares its stat data with the one that it was reported under.
    pub(super) fn see_file(&mut self, path: &Path, stat_data: Version) -> Novelty {
        let Some(file) = self.file_mut(path) else { return Novelty::New };
        file.seen = true;
        if file.stat_data.is_some() && file.stat_data == digest_of(stat_data) {
            Novelty::Same
        } else {
            Novelty::Different
        }
    }

    /// Notes a file's content, and compares it with the last. `None` if its directory is gone.
    pub(super) fn set(
        &mut self,
        path: &Path,
        content: Key,
        stat_data: Option<Version>,
        seen: bool,
    ) -> Option<Novelty> {
        let (dir, name) = split(path);
        let dir = self.dirs.get_mut(dir)?;
        let file =
            File { name: name.into(), content, stat_data: stat_data.and_then(digest_of), seen };
        Some(match dir.position(name) {
            Ok(at) => {
                let before = mem::replace(&mut dir.files[at], file);
                if before.content == content { Novelty::Same } else { Novelty::Different }
            }
            Err(at) => {
                dir.files.insert(at, file);
                Novelty::New
            }
        })
    }

    fn file_mut(&mut self, path: &Path) -> Option<&mut File> {
        let (dir, name) = split(path);
        let dir = self.dirs.get_mut(dir)?;
        dir.position(name).ok().map(|at| &mut dir.files[at])
    }

    /// Makes the next scan take the file as changed.
    pub(super) fn forget_stat_data(&mut self, path: &Path) {
        if let Some(file) = self.file_mut(path) {
            file.stat_data = None;
        }
    }

    /// Makes the next scan ask the hasher about every file.
    pub(super) fn forget_all_stat_data(&mut self) {
        self.dirs
            .values_mut()
            .flat_map(|dir| &mut dir.files)
            .for_each(|file| file.stat_data = None);
    }

    /// Ends a scan of `start`: forgets what it did not see, except at and under `unread`.
    pub(super) fn sweep(&mut self, start: &Path, unread: &[PathBuf]) -> Gone {
        let mut gone = Gone::default();
        let is_gone = |path: &Path| !unread.iter().any(|unread| path.starts_with(unread));
        let mut stays = |dir: &[u8], file: &mut File| {
            if mem::take(&mut file.seen) {
                return true;
            }
            let path = sys::join(&path_of(dir), &file.name);
            is_gone(&path).then(|| gone.files.push(path)).is_none()
        };
        let (parent, name) = split(start);
        if let Some(dir) = self.dirs.get_mut(parent)
            && let Ok(at) = dir.position(name)
            && !stays(parent, &mut dir.files[at])
        {
            dir.files.remove(at);
        }
        let prefix = bytes_of(start);
        let from_start =
            self.dirs.range_mut::<[u8], _>((Bound::Included(prefix), Bound::Unbounded));
        for (path, dir) in from_start.take_while(|(path, _)| path.starts_with(prefix)) {
            if path_of(path).starts_with(start) {
                dir.files.retain_mut(|file| stays(path, file));
                dir.files.shrink_to_fit();
                if !mem::take(&mut dir.seen) && is_gone(&path_of(path)) {
                    gone.dirs.push(path_of(path).into_owned());
                }
            }
        }
        for dir in &gone.dirs {
            self.dirs.remove(bytes_of(dir));
        }
        gone
    }
}
