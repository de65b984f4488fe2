//! Deleting branches, each only if it is still what was judged.

use std::ffi::OsString;

use super::{Kept, LocalBranch};
use crate::git::Repository;
use crate::git::plumbing::{Process, os_string};
use crate::git::settings::Settings;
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
}

impl Repository {
    /// Deletes branches of a [`tidy_plan`](Repository::tidy_plan), with their settings and reflogs,
    /// and gives what became of each. One that is to be kept, has moved or has come into use since is
    /// left alone. No remote is touched.
    ///
    /// # Errors
    /// If nothing could be tried, because the settings or the state of a worktree cannot be read.
    pub fn delete_branches(&self, branches: &[LocalBranch]) -> Result<Vec<Result<Deleted>>> {
        let (settings, in_use) = (self.settings_of(&["--local"])?, self.branches_in_use()?);
        let reason_to_keep = |branch: &LocalBranch| {
            branch.kept.or(in_use.contains(&branch.full_name()).then_some(Kept::InUse))
        };
        // Each transaction rewrites `packed-refs`, so one for all comes first.
        let free = branches.iter().filter(|branch| reason_to_keep(branch).is_none());
        let are_gone = self.delete_refs(free).is_ok();
        let delete = |branch: &LocalBranch| {
            if let Some(reason) = reason_to_keep(branch) {
                return Err(Error::invalid(reason));
            }
            if !are_gone {
                self.delete_refs([branch]).map_err(|error| self.explain(branch, error))?;
            }
            Ok(self.delete_settings(branch, &settings))
        };
        Ok(branches.iter().map(delete).collect())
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

    fn explain(&self, branch: &LocalBranch, error: Error) -> Error {
        match self.resolve([os_string(&branch.full_name())]) {
            Ok(now) if now != [branch.commit] => {
                Error::new(ErrorKind::Unstable, "it has moved since it was judged")
            }
            _ => error,
        }
    }

    fn delete_settings(&self, branch: &LocalBranch, settings: &Settings) -> Deleted {
        let section = [b"branch.", bytes_of(&branch.name)].concat();
        let is_own = |(name, _): &(&[u8], &[u8])| {
            name.iter().rposition(|byte| *byte == b'.').is_some_and(|end| name[..end] == section)
        };
        let own =
            settings.iter().filter(is_own).map(|(name, value)| (os_string(name), os_string(value)));
        let mut deleted = Deleted { settings: own.collect(), trouble: None };
        if !deleted.settings.is_empty() {
            let args = ["config", "--local", "--remove-section"].map(OsString::from);
            let git = self.start(args.into_iter().chain([os_string(&section)]));
            deleted.trouble = git.and_then(Process::output).err();
        }
        deleted
    }
}
