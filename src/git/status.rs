//! The answer to whether a branch's work has landed.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::ObjectId;

/// How a branch's work has reached another. Shown in lower case.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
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
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Doubt {
    /// It landed, and this commit of the target's first-parent history undid it, or one of its commits.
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

/// What [`Repository::merged`](super::Repository::merged) found for one branch.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Merged {
    /// How the branch's work has arrived.
    pub status: MergeStatus,
    /// The upstream commits that hold it: the tip itself, the equal of each commit, the squash, or
    /// the commit that contains it.
    pub upstream: Vec<ObjectId>,
    /// The commit of the target's first-parent history at which it landed, unless it is unmerged.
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
