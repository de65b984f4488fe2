//! Which local branches can go.

mod delete;
mod in_use;
mod reflog;

use std::ffi::OsString;
use std::fmt;

use hashbrown::HashSet;

pub use self::delete::Deleted;
use super::settings::Settings;
use super::target::{HEADS, REMOTES, remotes};
use super::{MergeStatus, Merged, ObjectId, Repository, Target};
use crate::Result;
use crate::support::sys::bytes_of;

/// Why a branch is not to be deleted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Kept {
    /// Its work has not landed, or there is doubt.
    Unmerged,
    /// It is the target, or the local counterpart of that.
    Target,
    /// It is the default branch.
    Default,
    /// A worktree has it checked out, or is rebasing or bisecting it.
    InUse,
    /// It is a symbolic ref, or one points to it.
    Alias,
    /// No commit was made on it since it was created.
    New,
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
        })
    }
}

/// A local branch, as [`Repository::tidy_plan`] found it.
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
    fn full_name(&self) -> Vec<u8> {
        [HEADS, bytes_of(&self.name)].concat()
    }
}

impl Repository {
    /// Every local branch in the order of their names, and whether it can be deleted because its
    /// work has landed on `target`. [`delete_branches`](Repository::delete_branches) does that.
    ///
    /// # Errors
    /// As [`merged`](Repository::merged), or if the state of a worktree cannot be read.
    pub fn tidy_plan(&self, target: &Target) -> Result<Vec<LocalBranch>> {
        let (names, tips): (Vec<OsString>, Vec<ObjectId>) = self.branches()?.into_iter().unzip();
        let verdicts = self.merged(target.commit, &tips)?;
        let branch = |((name, commit), merged)| LocalBranch { name, commit, merged, kept: None };
        let mut branches = Vec::from_iter(names.into_iter().zip(tips).zip(verdicts).map(branch));

        let (settings, in_use) = (self.settings()?, self.branches_in_use()?);
        let reference = target.reference.as_deref().map(bytes_of);
        let targets =
            reference.map(|name| local_names(name, &settings, &branches)).unwrap_or_default();
        let default = self.default_branch_under(&settings)?;
        let aliases = self.refs(&[HEADS.to_vec()])?.into_iter();
        let aliases = aliases.filter_map(|alias| Some([alias.points_to?, alias.name]));
        let aliases = HashSet::<Vec<u8>>::from_iter(aliases.flatten());
        for branch in &mut branches {
            let (name, full_name) = (bytes_of(&branch.name), branch.full_name());
            let reasons = [
                (Kept::Target, targets.iter().any(|target| target == name)),
                (Kept::Unmerged, branch.merged.status == MergeStatus::Unmerged),
                (Kept::Default, default.as_deref() == Some(name)),
                (Kept::InUse, in_use.contains(&full_name)),
                (Kept::Alias, aliases.contains(&full_name)),
            ];
            branch.kept = reasons.into_iter().find(|(_, holds)| *holds).map(|(reason, _)| reason);
        }
        self.keep_new(&mut branches, &remotes(&settings))?;
        Ok(branches)
    }
}

/// The local branches that stand for the ref `target`. For a remote's branch, that is the one of the
/// same name. Topics often track it too, so those that do count only if there is no such branch.
fn local_names(target: &[u8], settings: &Settings, branches: &[LocalBranch]) -> Vec<Vec<u8>> {
    if let Some(name) = target.strip_prefix(HEADS) {
        return vec![name.to_vec()];
    }
    let Some(rest) = target.strip_prefix(REMOTES) else { return Vec::new() };
    // A remote's name may have a slash, and a remote may be gone.
    let first_part = rest.split(|byte| *byte == b'/').next();
    let split = |remote| Some((remote, rest.strip_prefix(remote)?.strip_prefix(b"/")?));
    let Some((remote, name)) =
        remotes(settings).into_iter().rev().chain(first_part).find_map(split)
    else {
        return Vec::new();
    };
    if branches.iter().any(|branch| bytes_of(&branch.name) == name) {
        return vec![name.to_vec()];
    }
    let follows = |branch: &&LocalBranch| {
        let setting = |key: &[u8]| settings.get([b"branch.", bytes_of(&branch.name), key].concat());
        branch.merged.landed == Some(branch.commit)
            && setting(b".remote") == Some(remote)
            && setting(b".merge") == Some(&[HEADS, name].concat())
    };
    branches.iter().filter(follows).map(|branch| bytes_of(&branch.name).to_vec()).collect()
}
