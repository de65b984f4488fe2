//! The file whose digest is wanted.

use std::path::Path;

use crate::support::stat::Stat;

/// A regular file, and the name under which its record is kept.
#[derive(Clone, Copy)]
pub(crate) struct NamedFile<'a> {
    /// Where a relative name starts from.
    pub(super) cwd: &'a Path,
    pub(super) name: &'a Path,
    pub(super) path: &'a Path,
    pub(crate) stat: Stat,
}

impl<'a> NamedFile<'a> {
    pub(crate) fn new(cwd: &'a Path, path: &'a Path, stat: Stat) -> Self {
        Self { cwd, name: path, path, stat }
    }

    /// The file that `path` opens, under the record of the absolute path `name`.
    #[cfg(feature = "content")]
    pub(crate) fn aliased(name: &'a Path, path: &'a Path, stat: Stat) -> Self {
        Self { cwd: Path::new(""), name, path, stat }
    }
}
