//! Paths that keep their meaning.

use std::path::{self, Path, PathBuf};

/// Fixes a path in place, so that a later change of working directory does not move it.
pub(crate) fn make_absolute(path: &Path) -> PathBuf {
    path::absolute(path).unwrap_or_else(|_| path.to_owned())
}
