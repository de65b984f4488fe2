//! Whether a branch's work has landed on another.

use std::ffi::OsString;
use std::fmt;

use super::landing;
use super::plumbing::{both, os_string, unexpected};
use super::{ObjectId, Repository};
use crate::Result;

/// How a branch's work has reached another. Shown in lower case.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum MergeStatus {
    /// The branch is an ancestor.
    Merged,
    /// It has landed, each of its commits has an equal of its own upstream, and its merges add nothing.
    Rebased,
    /// It has landed, and its whole change is one upstream commit.
    Squashed,
    /// It has not landed, or there is doubt.
    Unmerged,
    /// It has landed in another way.
    Contained,
}

impl fmt::Display for MergeStatus {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Merged => "merged",
            Self::Rebased => "rebased",
            Self::Squashed => "squashed",
            Self::Unmerged => "unmerged",
            Self::Contained => "contained",
        })
    }
}

/// Why a branch is unmerged although its work may have landed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Doubt {
    /// It landed, and this commit of the target's first-parent line undid it, or one of its commits.
    Reverted(ObjectId),
    /// The history is cut off before the place where the branch left the target.
    Shallow,
    /// Objects are missing, and could not be fetched.
    MissingObjects,
}

impl fmt::Display for Doubt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Reverted(commit) => write!(f, "reverted at {commit}"),
            Self::Shallow => f.write_str("the history is too shallow to tell"),
            Self::MissingObjects => f.write_str("objects are missing"),
        }
    }
}

/// What [`Repository::merged`] found for one branch.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Merged {
    /// How the branch's work has arrived.
    pub status: MergeStatus,
    /// The upstream commits that hold it: the tip itself, the equal of each commit, the squash, or
    /// the commit that contains it.
    pub upstream: Vec<ObjectId>,
    /// The commit of the target's first-parent line at which it landed, unless it is unmerged.
    pub landed: Option<ObjectId>,
    /// For an unmerged branch, the reason for doubt if there is one.
    pub doubt: Option<Doubt>,
}

impl Merged {
    pub(super) fn unmerged(doubt: Option<Doubt>) -> Self {
        Self { status: MergeStatus::Unmerged, upstream: Vec::new(), landed: None, doubt }
    }

    pub(super) fn at(landed: ObjectId, status: MergeStatus, upstream: Vec<ObjectId>) -> Self {
        Self { status, upstream, landed: Some(landed), doubt: None }
    }
}

impl Repository {
    /// The local branches in the order of their names, each with its commit.
    ///
    /// # Errors
    /// If git fails.
    pub fn branches(&self) -> Result<Vec<(OsString, ObjectId)>> {
        let mut branches = Vec::new();
        self.start(["for-each-ref", "--format=%(objectname)%(refname:lstrip=2)", "refs/heads/"])?
            .for_each_line(|line| {
            let (commit, name) = self.format.split_id(line).ok_or_else(|| unexpected(line))?;
            branches.push((os_string(name), commit));
            Ok(())
        })?;
        Ok(branches)
    }

    /// For each of `tips`, whether its work has landed on `into`.
    ///
    /// It has if the tip is an ancestor, or if merging it into some commit of `into`'s first-parent
    /// line changes nothing, and that was not undone since. No setting, attribute or merge driver
    /// has a say. Verdicts are cached in `cache/verdicts`. A partial clone fetches what it needs,
    /// and a tip whose objects cannot be had is unmerged, with a [`Doubt`].
    ///
    /// # Errors
    /// If git fails, or the history of `into` cannot be read.
    pub fn merged(&self, into: ObjectId, tips: &[ObjectId]) -> Result<Vec<Merged>> {
        let (state, version) = both(|| self.graph_state(), || self.version())?;
        self.under_one_state(state, |state| landing::verdicts(self, state, &version, into, tips))
    }
}
