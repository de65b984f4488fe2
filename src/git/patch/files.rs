//! Which files a change touches, and which of them it renames.

use hashbrown::HashMap;

use super::change::Change;
use super::diff::{File, Summary};
use crate::Result;
use crate::git::ObjectId;
use crate::git::id::fingerprint;
use crate::git::objects::Objects;
use crate::git::plumbing::unexpected;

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

    fn is_submodule(&self) -> bool {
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

#[derive(Default)]
struct Files(Vec<Result<FileChange>>);

impl Summary for Files {
    type Value = Result<Vec<FileChange>>;

    const OPTIONS: &[&str] = &[];

    fn file(&mut self, file: File<'_>) {
        let entry = |side: usize| {
            let mode = u32::from_str_radix(std::str::from_utf8(file.modes[side]).ok()?, 8).ok()?;
            let id = std::str::from_utf8(file.blobs[side]).ok()?.parse().ok()?;
            Some((mode != 0).then_some(Entry { mode, id }))
        };
        let path = fingerprint(file.quoted_path);
        let change =
            entry(0).zip(entry(1)).map(|(before, after)| FileChange { path, before, after });
        self.0.push(change.ok_or_else(|| unexpected(file.quoted_path)));
    }

    fn finish(self) -> Self::Value {
        self.0.into_iter().collect()
    }
}

/// The new path of each file that moved.
pub(in crate::git) type Renames = HashMap<PathId, PathId>;

impl Summary for Renames {
    type Value = Self;

    // The limit is git's default for renames in a merge.
    const OPTIONS: &[&str] = &["--find-renames", "-l7000"];

    fn file(&mut self, file: File<'_>) {
        let mut paths = file.quoted_path.split(|byte| *byte == b'\t').map(fingerprint);
        self.extend(paths.next().zip(paths.next()));
    }

    fn finish(self) -> Self {
        self
    }
}

impl Objects<'_> {
    pub(in crate::git) fn changed_files(&self, changes: &[Change]) -> Result<Vec<Vec<FileChange>>> {
        self.summarise::<Files>(changes)?.into_iter().collect()
    }

    /// The blobs that the changes add and remove must not be missing.
    pub(in crate::git) fn renames(&self, changes: &[Change]) -> Result<Vec<Renames>> {
        self.summarise::<Renames>(changes)
    }
}
