//! The file behind a cache: loading it and saving to it.

use std::panic::{self, AssertUnwindSafe};
use std::path::PathBuf;
use std::process;

use crate::engine::format::change::{Action, Change};
use crate::engine::format::header::Header;
use crate::engine::read::lazy::LazySnapshot;
use crate::engine::read::snapshot::{self, Snapshot};
use crate::engine::write::overlay::Overlay;
use crate::engine::write::save::{Goal, Save};
use crate::{Options, Result, Status, Token, Validity};

/// A cache's path and settings, which never change.
pub(super) struct Backing {
    /// `None` for a cache that lives in memory only.
    pub(super) path: Option<PathBuf>,
    pub(super) width: usize,
    pub(super) validity: Validity,
    pub(super) options: Options,
    /// The id of the process that opened the cache.
    pub(super) opened_by: u32,
}

impl Backing {
    pub(super) fn load(
        &self,
        token: Option<Token>,
        previous: Option<&Snapshot>,
    ) -> Result<Snapshot> {
        let Some(token) = token else { return Ok(Snapshot::empty(Status::UnknownValidity)) };
        let Some(path) = &self.path else { return Ok(Snapshot::empty(Status::Missing)) };
        let header = Header { width: self.width, token };
        let snapshot = Snapshot::load(path, Some(header), self.options.mmap, previous)?;
        if !matches!(snapshot.status, Status::Valid | Status::Missing | Status::Stale { .. }) {
            log::warn!("{}: {}", crate::escaped(path), snapshot.status);
        }
        Ok(snapshot)
    }

    /// The table of this width that is on disk, whatever its token, and that token.
    pub(super) fn load_with_any_token(&self) -> Result<Option<(Snapshot, Token)>> {
        let Some(path) = &self.path else { return Ok(None) };
        let snapshot = Snapshot::load(path, None, self.options.mmap, None)?;
        let header = snapshot
            .main
            .as_ref()
            .map(|main| main.header)
            .filter(|header| header.width == self.width);
        Ok(header.map(|header| (snapshot, header.token)))
    }

    /// What is on disk after the save, or `None` if there is nowhere to save values.
    pub(super) fn save(
        &self,
        token: Option<Token>,
        changes: &Overlay,
        previous: Option<&Snapshot>,
        goal: Goal,
    ) -> Result<Option<LazySnapshot>> {
        let Some(path) = &self.path else { return Ok(None) };
        let save = |token, changes: &Overlay, goal| {
            let (header, path) = (Header { width: self.width, token }, snapshot::final_path(path));
            let saved = Save { options: &self.options, header, changes, goal }.run(&path, previous);
            saved.map(LazySnapshot::from).map_err(|error| error.at(&path).context("cannot save"))
        };
        let puts = |change: Change<'_>| change.action == Action::Put;
        if goal == Goal::Flush && changes.is_empty() {
            return Ok(None);
        }
        if let Some(token) = token.filter(|_| goal != Goal::Flush || changes.iter().any(puts)) {
            return save(token, changes, goal).map(Some);
        }
        // A removal can only cause a miss, so it is right under any token.
        let removals = changes.removals();
        if !removals.is_empty() {
            if let Some(found) = self.load_with_any_token()?.map(|(_, found)| found).or(token) {
                let saved = save(found, &removals, Goal::Flush)?;
                if Some(found) == token {
                    return Ok(Some(saved));
                }
            }
        }
        Ok((removals.len() == changes.len()).then(|| self.load(token, previous).into()))
    }

    /// Runs the save of a drop or of the exit, which has no caller to return an error to.
    pub(super) fn save_implicitly(&self, save: impl FnOnce() -> Result<()>) {
        // After a fork the pending values are the parent's to save; ours might be older than its.
        // The validity function or the logger might panic, which during unwinding would abort.
        let _ = panic::catch_unwind(AssertUnwindSafe(|| {
            if let Some(Err(error)) = (self.opened_by == process::id()).then(save) {
                log::warn!("{error}");
            }
        }));
    }
}
