//! A local branch, and the reasons to keep it.

use std::ffi::OsString;
use std::fmt;

use crate::git::refs::HEADS;
use crate::git::{Merged, ObjectId};
use crate::support::sys::bytes_of;

/// Why a branch is not to be deleted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Kept {
    /// Its work has not landed, or there is doubt.
    Unmerged,
    /// It is the target, or the local branch that corresponds to a remote target.
    Target,
    /// It is the default branch.
    Default,
    /// A worktree has it checked out, or is rebasing or bisecting it.
    InUse,
    /// It is a symbolic ref, or one points to it.
    Alias,
    /// No commit was made on it since it was created.
    New,
    /// It has a name that is customary for a long-lived branch, such as `develop` or `release/1.x`.
    LongLived,
    /// It matches a glob in the git setting `mtac.keep`.
    Configured,
}

impl fmt::Display for Kept {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Unmerged => "it has not landed",
            Self::Target => "it is the target",
            Self::Default => "it is the default branch",
            Self::InUse => "it is in use in a worktree",
            Self::Alias => "it is an alias, or has one",
            Self::New => "it has no commit of its own",
            Self::LongLived => "its name is that of a long-lived branch",
            Self::Configured => "it matches mtac.keep",
        })
    }
}

/// A local branch, as [`Repository::tidy_plan`](crate::git::Repository::tidy_plan) found it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct LocalBranch {
    /// Its name, without `refs/heads/`.
    pub name: OsString,
    /// Where it pointed when it was judged.
    pub commit: ObjectId,
    /// Whether its work has landed, and where.
    pub merged: Merged,
    /// Why it must stay. `None` if it can be deleted.
    pub kept: Option<Kept>,
}

impl LocalBranch {
    pub(super) fn full_name(&self) -> Vec<u8> {
        [HEADS, bytes_of(&self.name)].concat()
    }
}
