//! Fetching what a partial clone lacks in batches. Left to itself, git fetches for each commit.

use std::ffi::OsStr;

use hashbrown::HashSet;

use super::ObjectId;
use super::objects::Objects;
use super::patch::{Change, FileChange};
use crate::Result;

/// As git fetches a missing object, and without the housekeeping that follows a user's fetch.
const FETCH: [&str; 12] = [
    "-c",
    "fetch.negotiationAlgorithm=noop",
    "-c",
    "maintenance.auto=false",
    "fetch",
    "--quiet",
    "--no-tags",
    "--no-write-fetch-head",
    "--recurse-submodules=no",
    "--filter=blob:none",
    "--stdin",
    "--",
];

impl Objects<'_> {
    /// The files that each change touches. The trees that this takes are fetched first.
    pub(super) fn files(&self, changes: &[Change]) -> Result<Vec<Vec<FileChange>>> {
        self.fetch_trees(changes)?;
        self.changed_files(changes)
    }

    /// Those of `ids` that the repository lacks.
    pub(super) fn missing(&self, ids: HashSet<ObjectId>) -> Result<HashSet<ObjectId>> {
        if ids.is_empty() {
            return Ok(ids);
        }
        let git = self.start(&["cat-file", "--buffer", "--batch-check=%(objectname)"])?;
        let lines = git.feed_lines(&ids)?.id_lines(self.repository.format)?.into_iter();
        Ok(lines.filter(|(_, complaint)| !complaint.is_empty()).map(|(id, _)| id).collect())
    }

    /// Fetches those of `ids` that are missing, if it can. A failure is only logged, because
    /// whoever reads the objects has to cope with missing ones anyway.
    pub(super) fn fetch(&self, ids: impl IntoIterator<Item = ObjectId>) -> Result<()> {
        if !self.promisors.can_fetch() {
            return Ok(());
        }
        let mut wanted: HashSet<ObjectId> = ids.into_iter().collect();
        for remote in &self.promisors.remotes {
            wanted = self.missing(wanted)?;
            if wanted.is_empty() {
                return Ok(());
            }
            let args = FETCH.iter().map(OsStr::new).chain([remote.as_os_str()]);
            match self.repository.start(args)?.feed_lines(&wanted)?.output() {
                Ok(_) => return Ok(()),
                Err(error) => log::warn!("{}", error.context("cannot fetch missing objects")),
            }
        }
        self.promisors.go_offline();
        Ok(())
    }

    /// Fetches the trees that `changes` are between.
    pub(super) fn fetch_trees(&self, changes: &[Change]) -> Result<()> {
        if !self.promisors.may_lack_trees || !self.promisors.can_fetch() || changes.is_empty() {
            return Ok(());
        }
        let revisions = changes.iter().map(|Change { commit, base }| match base {
            Some(base) => format!("{commit}\n{base}"),
            None => format!("{commit}\n{commit}^@"),
        });
        self.fetch(self.trees(revisions)?.into_values())
    }

    /// Fetches every version of a file that `changes` have, and gives the changes that then lack none.
    pub(super) fn fetch_blobs(&self, changes: &[Change]) -> Result<Vec<Change>> {
        let files = self.files(changes)?;
        let blobs = || files.iter().flatten().flat_map(FileChange::blobs);
        self.fetch(blobs())?;
        let missing = self.missing(blobs().collect())?;
        let is_whole = |files: &[FileChange]| {
            !files.iter().flat_map(FileChange::blobs).any(|blob| missing.contains(&blob))
        };
        let whole = changes.iter().zip(&files).filter(|(_, files)| is_whole(files));
        Ok(whole.map(|(change, _)| *change).collect())
    }
}
