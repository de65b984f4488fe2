//! The change of one file.

use crate::git::ObjectId;

/// A hash of a path, the same in every run.
pub(in crate::git) type PathId = u64;

/// What a tree holds at a path.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::git) struct Entry {
    pub(in crate::git) mode: u32,
    pub(in crate::git) id: ObjectId,
}

impl Entry {
    /// Whether git would merge its lines: it is no link and no submodule.
    pub(in crate::git) fn is_file(&self) -> bool {
        self.mode >> 12 == 0o10
    }

    pub(super) fn is_submodule(&self) -> bool {
        self.mode >> 12 == 0o16
    }
}

#[derive(Clone, Copy)]
pub(in crate::git) struct FileChange {
    pub(in crate::git) path: PathId,
    pub(in crate::git) before: Option<Entry>,
    pub(in crate::git) after: Option<Entry>,
}

impl FileChange {
    pub(in crate::git) fn blobs(&self) -> impl Iterator<Item = ObjectId> + use<> {
        let entries = self.before.into_iter().chain(self.after);
        entries.filter(|entry| !entry.is_submodule()).map(|entry| entry.id)
    }

    pub(in crate::git) fn adds_or_removes(&self) -> bool {
        self.before.is_none() || self.after.is_none()
    }

    /// The two blobs, if it is a file on both sides and their content differs.
    pub(in crate::git) fn edited(&self) -> Option<[ObjectId; 2]> {
        let (before, after) = self.before.zip(self.after)?;
        (before.is_file() && after.is_file() && before.id != after.id)
            .then_some([before.id, after.id])
    }
}
