//! Asking git what a merge gives.

use std::fs;

use super::ObjectId;
use super::isolated::Isolated;
use super::plumbing::{Process, both, in_parallel, unexpected};
use super::settings::Version;
use crate::Result;
use crate::error::AtPath;

/// Since this version, one git can make many merges without a work tree.
const MERGES_TREES: [u32; 2] = [2, 39];

/// Fewer merges than this are not worth the start of another git.
const MIN_SHARE: usize = 2;

/// Whether a merge gives what it was expected to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Outcome {
    Same,
    /// Another tree, or a conflict.
    Differs,
    /// An object is missing.
    Unknown,
}

/// What git made of one merge.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Merge {
    Clean { tree: ObjectId },
    Conflict,
    Failed,
}

/// Two commits to merge, and the commit whose tree that should give.
#[derive(Clone, Copy)]
pub(super) struct TrialMerge {
    pub(super) parents: [ObjectId; 2],
    pub(super) expected: ObjectId,
}

pub(super) fn merges_trees(version: &Version) -> bool {
    version.is_at_least(MERGES_TREES)
}

impl Isolated<'_> {
    /// Makes each merge. This needs a git that [`merges_trees`].
    pub(super) fn merge(&self, trials: &[TrialMerge]) -> Result<Vec<Outcome>> {
        if trials.is_empty() {
            return Ok(Vec::new());
        }
        let (trees, merged) = both(
            || self.trees(trials.iter().map(|trial| trial.expected)),
            || in_parallel(trials, MIN_SHARE, &|share| self.merge_in_turn(share)),
        )?;
        let outcome = |(trial, merge): (&TrialMerge, Merge)| match merge {
            Merge::Clean { tree } if trees.get(&trial.expected) == Some(&tree) => Outcome::Same,
            Merge::Clean { .. } | Merge::Conflict => Outcome::Differs,
            Merge::Failed => Outcome::Unknown,
        };
        Ok(trials.iter().zip(merged).map(outcome).collect())
    }

    fn merge_in_turn(&self, trials: &[TrialMerge]) -> Result<Vec<Merge>> {
        let mut merges = Vec::with_capacity(trials.len());
        while let Some(rest) = trials.get(merges.len()..).filter(|rest| !rest.is_empty()) {
            let git = self.start(&["merge-tree", "--stdin", "--name-only", "--no-messages"])?;
            let requests = rest.iter().map(|TrialMerge { parents: [a, b], .. }| format!("{a} {b}"));
            let mut git = git.feed_lines(requests)?;
            // Git exits at a merge that it cannot make, so a new process does the ones after it.
            for _ in rest {
                let merge = self.receive_merge(&mut git).inspect_err(|error| log::warn!("{error}"));
                merges.push(merge.unwrap_or(Merge::Failed));
                if merges.last() == Some(&Merge::Failed) {
                    break;
                }
            }
        }
        Ok(merges)
    }

    fn receive_merge(&self, git: &mut Process) -> Result<Merge> {
        let mut field = Vec::new();
        git.receive_until(0, &mut field)?;
        let is_clean = field == b"1";
        git.receive_until(0, &mut field)?;
        let (tree, _) =
            self.repository.format.split_id(&field).ok_or_else(|| unexpected(&field))?;
        while !field.is_empty() {
            git.receive_until(0, &mut field)?;
        }
        Ok(if is_clean { Merge::Clean { tree } } else { Merge::Conflict })
    }

    /// Whether merging the blobs `[ours, base, theirs]` gives ours.
    pub(super) fn merge_file(&self, blobs: [ObjectId; 3]) -> Result<Outcome> {
        let mut contents = Vec::new();
        self.read_each(&blobs, |_, content| contents.push(content.to_vec()))?;
        if contents.len() < blobs.len() {
            return Ok(Outcome::Unknown);
        }
        let paths = ["ours", "base", "theirs"].map(|name| self.scratch.path().join(name));
        for (path, content) in paths.iter().zip(&contents) {
            fs::write(path, content).at(path)?;
        }
        let mut git = self.repository.reader(self.state, &["merge-file", "--quiet"]);
        git.args(&paths);
        let is_clean = Process::start(git, &self.repository.dir)?.output().is_ok();
        let merged = fs::read(&paths[0]).at(&paths[0])?;
        Ok(if is_clean && contents[0] == merged { Outcome::Same } else { Outcome::Differs })
    }
}
