//! Whether a branch's work has landed on another.

use std::ffi::OsString;

use super::landing;
use super::plumbing::{both, os_string, unexpected};
use super::{Merged, ObjectId, Repository};
use crate::Result;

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
    /// history changes nothing, and that was not undone since. No setting, attribute or merge driver
    /// affects this. Verdicts are cached. A partial clone fetches what it needs,
    /// and a tip whose objects cannot be had is unmerged, with a [`Doubt`](super::Doubt).
    ///
    /// # Errors
    /// If git fails, or the history of `into` cannot be read.
    pub fn merged(&self, into: ObjectId, tips: &[ObjectId]) -> Result<Vec<Merged>> {
        let (state, version) = both(|| self.graph_state(), || self.version())?;
        landing::verdicts(self, &state, &version, into, tips).map_err(|error| error.at(&self.dir))
    }
}
