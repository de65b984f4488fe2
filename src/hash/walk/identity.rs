//! Recognising a file or directory, by whatever path a walk comes to it.

use std::fs::File;
use std::path::{Path, PathBuf};

use crate::support::stat::{FileKind, Stat};
use crate::support::sys;

/// Equal device and inode numbers only make a candidate. Nothing is left out of a walk unless the
/// resolved path or the system's handle agrees too.
#[derive(Clone, Debug)]
pub(super) struct EntryIdentity {
    pub(super) stat: Stat,
    resolved: Option<PathBuf>,
    handle: Option<u64>,
}

impl EntryIdentity {
    pub(super) fn at(path: &Path, stat: Stat) -> Self {
        Self { stat, resolved: sys::resolve(path).ok(), handle: sys::handle_of(path, None) }
    }

    /// `None` for anything but a regular file.
    pub(super) fn of_open_file(file: &File) -> Option<Self> {
        let stat = sys::fstat(file).ok().filter(|stat| stat.kind == FileKind::File)?;
        let handle = sys::handle_of(Path::new(""), Some(file));
        Some(Self { stat, resolved: sys::path_of_open(file), handle })
    }

    /// Whether the candidate at `path` is the one.
    pub(super) fn is_at(&self, path: &Path) -> bool {
        (self.handle.is_some() && self.handle == sys::handle_of(path, None))
            || (self.resolved.is_some() && self.resolved == sys::resolve(path).ok())
    }
}
