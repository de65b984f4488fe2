//! What a new commit of the target would have to do to invalidate a cached verdict.

use serde::{Deserialize, Serialize};

use super::text::Ngram;
use crate::git::patch::{Entry, PathId};

/// An invalidation condition. One that names a path is also met when that path is added, is removed
/// or changes its mode. A commit or a blob is named by its id's prefix.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(super) enum Invalidation {
    AnyCommit,
    /// The target comes to reach this commit.
    Reaches(u64),
    /// A message says that it reverts the commit with this abbreviated id or subject.
    Reverts(u64),
    /// The file changes in any way.
    Touches(PathId),
    /// The file becomes this blob.
    Becomes(PathId, u64),
    /// The number of times that the file has this line, or pair of lines, changes.
    ChangesCount(PathId, Ngram),
    /// The file gains and loses exactly the lines that have this change hash.
    ChangesLines(PathId, u64),
}

impl Invalidation {
    pub(super) fn becomes(path: PathId, entry: Option<Entry>) -> Self {
        Self::Becomes(path, entry.map_or(0, |entry| entry.id.prefix()))
    }

    pub(super) fn path(&self) -> Option<PathId> {
        match *self {
            Self::Touches(path)
            | Self::Becomes(path, _)
            | Self::ChangesCount(path, _)
            | Self::ChangesLines(path, _) => Some(path),
            _ => None,
        }
    }
}
