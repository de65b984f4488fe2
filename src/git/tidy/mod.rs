//! Which local branches can go.

mod branch;
mod delete;
mod in_use;
mod reflog;

use std::ffi::OsString;

use hashbrown::HashSet;

pub use self::branch::{Kept, LocalBranch};
pub use self::delete::Deleted;
use super::plumbing::{both, os_string};
use super::refs::{HEADS, REMOTES};
use super::settings::Settings;
use super::target::remotes;
use super::{MergeStatus, ObjectId, Repository, Target};
use crate::support::escape::excerpt;
use crate::support::sys::bytes_of;
use crate::{Error, Result};

/// Globs for the customary names of branches that live on after their commits have landed.
const LONG_LIVED: &[u8] = b"main master trunk dev devel develop development next maint stable \
    staging prod production gh-pages release release/* releases/* release-[0-9]* release-v[0-9]* \
    maint/* stable/* support/*";

impl Repository {
    /// The local branches in the order of their names, and whether each has landed on `target`.
    /// The target, its local counterpart, the default branch and the current branch are left out.
    /// Only [`tidy_plan`](Repository::tidy_plan) knows every reason to keep one of the others.
    ///
    /// # Errors
    /// As [`merged`](Repository::merged).
    pub fn merged_branches(&self, target: &Target) -> Result<Vec<LocalBranch>> {
        let current = || Ok(self.output(["symbolic-ref", "--quiet", "HEAD"]).unwrap_or_default());
        let (current, (mut branches, _)) = both(current, || self.judge_branches(target))?;
        branches.retain(|branch| {
            !matches!(branch.kept, Some(Kept::Target | Kept::Default))
                && !self.is_same_name(&branch.full_name(), &current)
        });
        Ok(branches)
    }

    /// Every local branch in the order of their names, and whether it can be deleted because its
    /// work has landed on `target`. [`delete_branches`](Repository::delete_branches) does that.
    ///
    /// # Errors
    /// As [`merged`](Repository::merged), or if the state of a worktree cannot be read.
    pub fn tidy_plan(&self, target: &Target) -> Result<Vec<LocalBranch>> {
        let (mut branches, settings) = self.judge_branches(target)?;
        let aliases = self.refs(&[HEADS.to_vec()])?.into_iter();
        let aliases = aliases.filter_map(|alias| Some([alias.points_to?, alias.name])).flatten();
        let configured = settings.iter().filter(|(name, _)| name == b"mtac.keep");
        let reasons = [
            (Kept::InUse, self.branches_in_use()?),
            (Kept::Alias, aliases.map(|name| self.fold_name(&name)).collect()),
            (Kept::Configured, self.branches_matching(configured.map(|(_, globs)| globs))?),
            (Kept::LongLived, self.branches_matching([LONG_LIVED])?),
        ];
        for branch in &mut branches {
            let name = self.fold_name(&branch.full_name());
            let reason = reasons.iter().find(|(_, names)| names.contains(&name));
            branch.kept = match (branch.kept, branch.merged.status) {
                (Some(Kept::Default), MergeStatus::Unmerged) => Some(Kept::Unmerged),
                (kept, _) => kept.or(reason.map(|(reason, _)| *reason)),
            };
        }
        self.keep_new(&mut branches, &remotes(&settings))?;
        Ok(branches)
    }

    /// Every local branch with its verdict, kept only if it is the target, the default branch or
    /// unmerged. The settings that were read are handed on.
    fn judge_branches(&self, target: &Target) -> Result<(Vec<LocalBranch>, Settings)> {
        let read_settings = || {
            let settings = self.settings()?;
            Ok((self.default_branch(&settings)?, settings))
        };
        let ((default, settings), mut branches) = both(read_settings, || {
            let (names, tips): (Vec<OsString>, Vec<ObjectId>) =
                self.branches()?.into_iter().unzip();
            let verdicts = self.merged(target.commit, &tips)?;
            let branch =
                |((name, commit), merged)| LocalBranch { name, commit, merged, kept: None };
            Ok(Vec::from_iter(names.into_iter().zip(tips).zip(verdicts).map(branch)))
        })?;
        let reference = target.reference.as_deref().map(bytes_of);
        let targets = reference.map(|name| self.local_names(name, &settings, &branches));
        for branch in &mut branches {
            let is_named = |name: &Vec<u8>| self.is_same_name(name, bytes_of(&branch.name));
            let reasons = [
                (Kept::Target, targets.iter().flatten().any(is_named)),
                (Kept::Default, default.iter().any(is_named)),
                (Kept::Unmerged, branch.merged.status == MergeStatus::Unmerged),
            ];
            branch.kept = reasons.into_iter().find(|(_, holds)| *holds).map(|(reason, _)| reason);
        }
        Ok((branches, settings))
    }

    /// The folded full names of the branches that match. Each list has globs separated by spaces.
    fn branches_matching<'a>(
        &self,
        lists: impl IntoIterator<Item = &'a [u8]>,
    ) -> Result<HashSet<Vec<u8>>> {
        let globs = lists.into_iter().flat_map(|list| list.split(u8::is_ascii_whitespace));
        let globs = Vec::from_iter(globs.filter(|glob| !glob.is_empty()));
        // Git would match these literally, and the branches that were meant would be deleted.
        if let Some(glob) = globs.iter().find(|glob| glob.iter().any(|byte| b",{".contains(byte))) {
            let advice = "separate globs with spaces, and write ? for a comma or a brace in a name";
            return Err(Error::invalid(format!("mtac.keep has {}: {advice}", excerpt(glob))));
        }
        if globs.is_empty() {
            return Ok(HashSet::new());
        }
        let args = ["branch", "--list", "--no-column", "--format=%(refname)"].into_iter();
        let args = args
            .chain(self.ignores_case.then_some("--ignore-case"))
            .chain(["--"])
            .map(OsString::from);
        let names = self.output(args.chain(globs.into_iter().map(os_string)))?;
        Ok(names.split(|byte| *byte == b'\n').map(|name| self.fold_name(name)).collect())
    }

    /// The local branches that stand for the ref `target`. For a remote's branch, that is the one of the
    /// same name. Topics often track it too, so those that do count only if there is no such branch.
    fn local_names(
        &self,
        target: &[u8],
        settings: &Settings,
        branches: &[LocalBranch],
    ) -> Vec<Vec<u8>> {
        let strip = |name: &[u8], prefix: &[u8]| {
            let (start, rest) = name.split_at_checked(prefix.len())?;
            self.is_same_name(start, prefix).then(|| rest.to_vec())
        };
        if let Some(name) = strip(target, HEADS) {
            return vec![name];
        }
        let Some(rest) = strip(target, REMOTES) else { return Vec::new() };
        // A remote's name may have a slash, and a remote may be gone.
        let first_part = rest.split(|byte| *byte == b'/').next();
        let split = |remote| Some((remote, strip(&strip(&rest, remote)?, b"/")?));
        let Some((remote, name)) =
            remotes(settings).into_iter().rev().chain(first_part).find_map(split)
        else {
            return Vec::new();
        };
        if branches.iter().any(|branch| self.is_same_name(bytes_of(&branch.name), &name)) {
            return vec![name];
        }
        let tracks_target = |branch: &&LocalBranch| {
            let has = |key: &str, wanted: &[u8]| {
                let own = settings.each("branch", key);
                let own = own.filter(|(name, _)| self.is_same_name(name, bytes_of(&branch.name)));
                own.last().is_some_and(|(_, value)| self.is_same_name(value, wanted))
            };
            branch.merged.landed == Some(branch.commit)
                && has("remote", remote)
                && has("merge", &[HEADS, &name].concat())
        };
        branches
            .iter()
            .filter(tracks_target)
            .map(|branch| bytes_of(&branch.name).to_vec())
            .collect()
    }
}
