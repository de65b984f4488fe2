//! Asking git what a merge gives.

use std::fs;

use super::ObjectId;
use super::objects::Objects;
use super::plumbing::{Process, in_parallel};
use super::scratch::private_temp_dir;
use super::settings::GitVersion;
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

/// Two commits to merge, and the commit whose tree that should give.
#[derive(Clone, Copy)]
pub(super) struct TrialMerge {
    pub(super) parents: [ObjectId; 2],
    pub(super) expected: ObjectId,
}

pub(super) fn merges_trees(version: &GitVersion) -> bool {
    version.is_at_least(MERGES_TREES)
}

impl Objects<'_> {
    /// Makes each merge. This needs isolated objects, and a git that [`merges_trees`].
    pub(super) fn merge(&self, trials: &[TrialMerge]) -> Result<Vec<Outcome>> {
        in_parallel(trials, MIN_SHARE, &|share| self.merge_in_turn(share))
    }

    fn merge_in_turn(&self, trials: &[TrialMerge]) -> Result<Vec<Outcome>> {
        let trees = self.trees(trials.iter().map(|trial| trial.expected))?;
        let mut outcomes = Vec::with_capacity(trials.len());
        while let rest @ [_, ..] = &trials[outcomes.len()..] {
            let git = self.start(&["merge-tree", "--stdin", "--name-only", "--no-messages"])?;
            let requests = rest.iter().map(|TrialMerge { parents: [a, b], .. }| format!("{a} {b}"));
            let mut git = git.feed_lines(requests)?;
            // Git exits at a merge that it cannot make, so a new process does the ones after it.
            for trial in rest {
                let outcome = self.receive_merge(&mut git, trees.get(&trial.expected));
                let outcome = outcome.inspect_err(|error| log::warn!("{error}"));
                outcomes.push(outcome.unwrap_or(Outcome::Unknown));
                if outcomes.last() == Some(&Outcome::Unknown) {
                    break;
                }
            }
        }
        Ok(outcomes)
    }

    fn receive_merge(&self, git: &mut Process, expected: Option<&ObjectId>) -> Result<Outcome> {
        let mut field = Vec::new();
        git.receive_until(0, &mut field)?;
        let is_clean = field == b"1";
        git.receive_until(0, &mut field)?;
        let tree = self.parse_id(&field)?;
        while !field.is_empty() {
            git.receive_until(0, &mut field)?;
        }
        Ok(if is_clean && expected == Some(&tree) { Outcome::Same } else { Outcome::Differs })
    }

    /// Whether merging the blobs `[ours, base, theirs]` gives ours.
    pub(super) fn merge_file(&self, blobs: [ObjectId; 3]) -> Result<Outcome> {
        let mut contents = Vec::new();
        self.read_each(&blobs, |_, content| contents.push(content.to_vec()))?;
        if contents.len() < blobs.len() {
            return Ok(Outcome::Unknown);
        }
        let dir = private_temp_dir(&self.repository.common_dir)?;
        let paths = ["ours", "base", "theirs"].map(|name| dir.path().join(name));
        for (path, content) in paths.iter().zip(&contents) {
            fs::write(path, content).at(path)?;
        }
        let mut git = self.command(&["merge-file", "--quiet"]);
        git.args(&paths);
        let is_clean = Process::start(git, &self.repository.dir)?.output().is_ok();
        let merged = fs::read(&paths[0]).at(&paths[0])?;
        Ok(if is_clean && contents[0] == merged { Outcome::Same } else { Outcome::Differs })
    }
}
