//! The branch that others are judged against.

use std::ffi::{OsStr, OsString};

use super::plumbing::{both, os_string};
use super::refs::{HEADS, REMOTES};
use super::settings::{Settings, is_true};
use super::{ObjectId, Repository};
use crate::support::escape::Escaped;
use crate::support::sys::bytes_of;
use crate::{Error, ErrorKind, Result};

/// What a name stands for, as the target of [`Repository::merged`] or [`Repository::tidy_plan`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Target {
    /// Its commit.
    pub commit: ObjectId,
    /// The full name of its ref, if it is one, with symbolic refs followed.
    pub reference: Option<OsString>,
    /// If the name is ambiguous, the full names of its refs, starting with the one that was taken.
    pub ambiguous: Vec<OsString>,
}

impl Repository {
    /// The target that `revision` names. Where several refs have that name, git would take a tag,
    /// then a local branch. This takes a remote's branch, then a local one, so that neither a tag
    /// `main` nor a local `origin/main` stands in for the real one.
    ///
    /// # Errors
    /// If it is unknown or is not a commit.
    pub fn target(&self, revision: impl AsRef<OsStr>) -> Result<Target> {
        let revision = bytes_of(revision.as_ref());
        let end = revision.iter().position(|byte| b"~^".contains(byte)).unwrap_or(revision.len());
        let (name, steps) = revision.split_at(end);
        let is_ref = name != b"HEAD" && !matches!(self.format.split_id(name), Some((_, [])));
        let forms: [[&[u8]; 2]; 5] = [
            [REMOTES, b""],
            [HEADS, b""],
            [b"refs/", b""],
            [b"refs/tags/", b""],
            [REMOTES, b"/HEAD"],
        ];
        let names = forms.map(|[start, end]| [start, name, end].concat());
        let mut names =
            if is_ref && !name.is_empty() { self.existing_refs(&names)? } else { Vec::new() };
        if names.len() < 2 {
            names.clear();
        }
        let revision =
            os_string(&names.first().map_or(revision.to_vec(), |name| [name, steps].concat()));
        let full_name = || {
            let args =
                ["rev-parse", "--verify", "--quiet", "--symbolic-full-name", "--end-of-options"];
            let name = self.output(args.iter().map(OsStr::new).chain([&*revision]));
            Ok(name.ok().filter(|name| name.starts_with(b"refs/")))
        };
        let (reference, commits) = both(full_name, || self.resolve([&revision]))?;
        let ambiguous = names.iter().map(|name| os_string(name)).collect();
        Ok(Target { commit: commits[0], reference: reference.as_deref().map(os_string), ambiguous })
    }

    /// The default branch of the remote, as `git clone` or `git remote set-head` recorded it. That
    /// remote is `checkout.defaultRemote`, else `origin`, else the only one. A bare clone has that
    /// record in its own HEAD.
    ///
    /// # Errors
    /// If there is none.
    pub fn default_target(&self) -> Result<Target> {
        self.default_target_under(&self.settings()?)
    }

    /// As [`default_target`](Self::default_target), but HEAD in a repository without a remote.
    ///
    /// # Errors
    /// If there is a remote whose default branch is not known.
    pub fn default_target_or_head(&self) -> Result<Target> {
        let settings = self.settings()?;
        let is_local = remotes(&settings).is_empty();
        if is_local { self.target("HEAD") } else { self.default_target_under(&settings) }
    }

    fn default_target_under(&self, settings: &Settings) -> Result<Target> {
        if let Some((_, branch)) = self.remote_default(settings)? {
            return self.target(os_string(&branch));
        }
        let problem = match default_remote(settings) {
            Some(_) if settings.get("core.bare").is_some_and(is_true) => {
                return self.target("main-worktree/HEAD");
            }
            Some(remote) => {
                let remote = Escaped(remote);
                format!(
                    "the default branch of {remote} is not known (`git remote set-head {remote} --auto` asks for it)"
                )
            }
            None => "there is no one remote whose default branch could be the target".to_owned(),
        };
        Err(Error::new(ErrorKind::InvalidInput, problem))
    }

    /// The name that the default branch has locally, if that can be told: that of the remote's, else
    /// the first of `init.defaultBranch`, `main` and `master` that exists.
    pub(super) fn default_branch(&self, settings: &Settings) -> Result<Option<Vec<u8>>> {
        if let Some((start, branch)) = self.remote_default(settings)? {
            return Ok(branch.strip_prefix(&start[..]).map(<[u8]>::to_vec));
        }
        let usual = settings.get("init.defaultbranch").into_iter().chain([&b"main"[..], b"master"]);
        let usual = Vec::from_iter(usual.map(|name| [HEADS, name].concat()));
        Ok(self.existing_refs(&usual)?.first().map(|name| name[HEADS.len()..].to_vec()))
    }

    /// The prefix of the default remote's refs, and the full name of its default branch.
    fn remote_default(&self, settings: &Settings) -> Result<Option<(Vec<u8>, Vec<u8>)>> {
        let start = [REMOTES, default_remote(settings).unwrap_or(b"origin"), b"/"].concat();
        let head = self.refs(&[[&start[..], b"HEAD"].concat()])?.pop();
        Ok(head.and_then(|head| Some((start, head.points_to?))))
    }
}

pub(super) fn remotes(settings: &Settings) -> Vec<&[u8]> {
    let mut names = Vec::from_iter(settings.each("remote", "url").map(|(name, _)| name));
    names.sort_unstable();
    names.dedup();
    names
}

fn default_remote(settings: &Settings) -> Option<&[u8]> {
    let remotes = remotes(settings);
    let only = remotes.first().copied().filter(|_| remotes.len() == 1);
    let mut preferred = settings.get("checkout.defaultremote").into_iter().chain([&b"origin"[..]]);
    preferred.find(|name| remotes.contains(name)).or(only)
}
