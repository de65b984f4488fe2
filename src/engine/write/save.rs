//! Merging pending changes into the newest files on disk, all or nothing.
//!
//! Each save takes effect in one step: the rename of a main file or of a delta, or the removal of a
//! delta. FORMAT.md gives the order of the steps around it.

use std::io;
use std::path::Path;

use super::attempt::{Attempt, Outcome, directory_of};
use super::blocks::BLOCK_LEN;
use super::incremental::{self, MAX_DELTA_LEN};
use super::overlay::Overlay;
use super::{compaction, merge, rewrite};
use crate::engine::format::header::Header;
use crate::engine::read::snapshot::Snapshot;
use crate::error::AtPath;
use crate::support::lock::Lock;
use crate::support::{publish, sys};
use crate::{Error, ErrorKind, Options, Result, Status};

/// How often a save tries, when writers without the lock keep changing the files under it.
const ATTEMPTS: usize = 8;

/// An upper bound on the heap that saving this many changes takes: their order, a delta and a block.
pub(crate) fn heap_for(changes: usize) -> usize {
    changes * size_of::<u64>() + MAX_DELTA_LEN as usize + BLOCK_LEN
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Goal {
    /// Store the changes, if they change anything.
    Flush,
    /// Also leave one sorted file.
    Compact,
    /// As `Compact`, but a large table also gets an empty delta that records its digest.
    CompactForIncremental,
}

pub(crate) struct Save<'a> {
    pub(crate) options: &'a Options,
    pub(crate) header: Header,
    pub(crate) changes: &'a Overlay,
    pub(crate) goal: Goal,
}

impl Save<'_> {
    /// Saves, and returns what is then on disk. `path` is no symbolic link.
    pub(crate) fn run(&self, path: &Path, previous: Option<&Snapshot>) -> Result<Snapshot> {
        let dir = directory_of(path);
        publish::create_dirs(dir, self.options.fsync).at(dir)?;
        let lock = self.lock(path)?;
        if lock.as_ref().is_some_and(|lock| lock.inherited) {
            publish::remove_orphans(dir, false);
        }
        let load = |previous: Option<&Snapshot>| {
            Snapshot::load_and_hold(path, Some(self.header), self.options.mmap, previous)
        };
        let Self { options, header, changes, goal } = *self;
        let is_incremental = options.incremental && goal != Goal::Compact && lock.is_some();
        let (mut found, mut open_files) = load(previous)?;
        for number in 1..=ATTEMPTS {
            let is_usable = matches!(found.status, Status::Valid | Status::Missing);
            if !is_usable && !options.replace_incompatible {
                return Err(Error::new(ErrorKind::Incompatible, found.status));
            }
            let is_last = number == ATTEMPTS;
            let attempt = Attempt { options, header, changes, found: &found, is_last };
            let outcome = self.try_once(&attempt, is_incremental);
            // The disk may be full, and a compaction can always start again.
            let outcome = outcome.inspect_err(|_| compaction::abandon(&found.path))?;
            let (now, open_now) = load(Some(&found))?;
            drop(std::mem::replace(&mut open_files, open_now));
            found = now;
            if matches!(outcome, Outcome::Saved) {
                break;
            }
        }
        Ok(found)
    }

    fn lock(&self, path: &Path) -> io::Result<Option<Lock>> {
        match self.options.lock.then(|| Lock::acquire(path, self.options.lock_wait)) {
            Some(Err(cause)) if cause.kind() == io::ErrorKind::TimedOut => {
                log::warn!("{}: {cause}; saving without the lock", crate::escaped(path));
                Ok(None)
            }
            acquired => acquired.unwrap_or(Ok(None)),
        }
    }

    fn try_once(&self, attempt: &Attempt<'_>, is_incremental: bool) -> io::Result<Outcome> {
        let (found, is_flush) = (attempt.found, self.goal == Goal::Flush);
        found.layers().for_each(|layer| layer.expect_peeks(self.changes.len()));
        let unchanged = merge::changes_nothing(self.changes.iter(), |key| found.peek(key));
        let is_compact = || {
            found.delta_stat.is_none()
                && found.main.as_ref().is_some_and(|main| main.is_canonical())
        };
        if unchanged && (is_flush || is_compact()) {
            // The values may be there from a save that failed, or is still waiting, to sync.
            return attempt.sync_dir().map(|()| Outcome::Saved);
        }
        let may_write_delta = is_incremental && is_flush && !attempt.is_last;
        if let Some(main) = found.main.as_ref().filter(|_| may_write_delta) {
            match incremental::save(attempt, main) {
                Ok(Some(outcome)) => return Ok(outcome),
                Err(cause) if !sys::is_in_use(&cause) => return Err(cause),
                Ok(None) | Err(_) => {}
            }
        }
        rewrite::save(attempt, is_incremental)
    }
}

#[cfg(test)]
mod tests;
