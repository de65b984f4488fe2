//! Deleting branches, each only if it is still what was judged.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::fs::{self, OpenOptions};
use std::io::Write;
use std::path::PathBuf;

use super::branch::{Kept, LocalBranch};
use crate::error::AtPath;
use crate::git::Repository;
use crate::git::plumbing::os_string;
use crate::support::sys::bytes_of;
use crate::{Error, ErrorKind, Result};

/// What went with a branch.
#[derive(Debug)]
#[non_exhaustive]
pub struct Deleted {
    /// The names and values of its settings, such as `branch.topic.remote`.
    pub settings: Vec<(OsString, OsString)>,
    /// Why its settings are still there, if they are.
    pub trouble: Option<Error>,
    /// Someone else deleted or renamed it first, so nothing was done.
    pub was_gone: bool,
}

impl Repository {
    /// Deletes branches of a [`tidy_plan`](Repository::tidy_plan), with their settings and reflogs,
    /// and gives what became of each. One that is to be kept, has moved or has come into use since is
    /// left alone. No remote is touched.
    ///
    /// # Errors
    /// If nothing could be tried, because the settings or the state of a worktree cannot be read.
    pub fn delete_branches(&self, branches: &[LocalBranch]) -> Result<Vec<Result<Deleted>>> {
        let (settings, in_use) = (self.branch_settings(branches)?, self.branches_in_use()?);
        let reason_to_keep = |branch: &LocalBranch| {
            branch
                .kept
                .or(in_use.contains(&self.fold_name(&branch.full_name())).then_some(Kept::InUse))
        };
        // Each transaction rewrites `packed-refs`, so we first try one for all the branches.
        let free = branches.iter().filter(|branch| reason_to_keep(branch).is_none());
        let are_all_deleted = self.delete_refs(free).is_ok();
        let delete = |(branch, settings): (&LocalBranch, Vec<_>)| {
            if let Some(reason) = reason_to_keep(branch) {
                return Err(Error::invalid(reason));
            }
            let Some(Err(error)) = (!are_all_deleted).then(|| self.delete_refs([branch])) else {
                let trouble = self.delete_settings(&settings).err();
                return Ok(Deleted { settings, trouble, was_gone: false });
            };
            match self.branches()?.into_iter().find(|(name, _)| *name == branch.name) {
                None => Ok(Deleted { settings: Vec::new(), trouble: None, was_gone: true }),
                Some((_, commit)) if commit == branch.commit => Err(error),
                Some(_) => Err(Error::new(ErrorKind::Unstable, "it has moved since it was judged")),
            }
        };
        Ok(branches.iter().zip(settings).map(delete).collect())
    }

    /// The settings that would go with each branch. For the command's use.
    #[doc(hidden)]
    pub fn branch_settings(
        &self,
        branches: &[LocalBranch],
    ) -> Result<Vec<Vec<(OsString, OsString)>>> {
        let settings = self.settings_of(&["--local"])?;
        let section = |name: &OsString| [b"branch.", bytes_of(name)].concat();
        let existing = BTreeSet::from_iter(self.branches()?.iter().map(|(name, _)| section(name)));
        let of_branch = |branch: &LocalBranch| {
            // Another spelling is this branch's too, unless a packed branch has just that name.
            let own = section(&branch.name);
            let is_own = |other| {
                other == own || (self.is_same_name(other, &own) && !existing.contains(other))
            };
            let found = settings.iter().filter(|(name, _)| is_own(section_of(name)));
            found.map(|(name, value)| (os_string(name), os_string(value))).collect()
        };
        Ok(branches.iter().map(of_branch).collect())
    }

    /// Appends to `mtac/tidy-undo` in the git directory, durably, and gives that file's path. For
    /// the command's use.
    #[doc(hidden)]
    pub fn save_undo_commands(&self, text: &str) -> Result<PathBuf> {
        let dir = self.common_dir.join("mtac");
        let path = dir.join("tidy-undo");
        fs::create_dir_all(&dir).at(&dir)?;
        let mut file = OpenOptions::new().append(true).create(true).open(&path).at(&path)?;
        self.share(&dir, None);
        file.write_all(text.as_bytes()).and_then(|()| file.sync_all()).at(&path)?;
        Ok(path)
    }

    fn delete_refs<'a>(&self, branches: impl IntoIterator<Item = &'a LocalBranch>) -> Result<()> {
        let request = |branch: &LocalBranch| {
            [b"delete ", &branch.full_name()[..], format!("\0{}\0", branch.commit).as_bytes()]
                .concat()
        };
        let requests = branches.into_iter().flat_map(request).collect();
        self.start(["update-ref", "--no-deref", "-z", "--stdin"])?
            .feed(requests)?
            .output()
            .map(drop)
    }

    fn delete_settings(&self, settings: &[(OsString, OsString)]) -> Result<()> {
        // Where case is ignored, a branch can have a section for each spelling of its name.
        let sections = settings.iter().map(|(name, _)| os_string(section_of(bytes_of(name))));
        BTreeSet::from_iter(sections).into_iter().try_for_each(|section| {
            let args = ["config", "--local", "--remove-section"].map(OsString::from);
            self.output(args.into_iter().chain([section])).map(drop)
        })
    }
}

/// The name of a setting without its last part.
fn section_of(name: &[u8]) -> &[u8] {
    &name[..name.iter().rposition(|byte| *byte == b'.').unwrap_or_default()]
}
