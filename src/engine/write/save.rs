//! Merging pending changes into the newest files on disk, all or nothing.
//!
//! Each save takes effect in one step: the rename of a main file or of a delta, or the removal of a
//! delta. FORMAT.md gives the order of the steps around it.

use std::io;
use std::path::Path;
use std::time::Duration;

use super::blocks::BLOCK_LEN;
use super::delta::MAX_DELTA_LEN;
use super::overlay::Overlay;
use super::{fold, merge};
use crate::engine::format::header::Header;
use crate::engine::read::delta;
use crate::engine::read::snapshot::{self, Snapshot};
use crate::error::AtPath;
use crate::support::faults::{self, Step};
use crate::support::lock::Lock;
use crate::support::publish::{self, IfOpen, TempFile};
use crate::support::sys;
use crate::{Error, ErrorKind, Options, Result, Status};

/// A writer without the lock starts again this often when another gets in first.
const ATTEMPTS: usize = 8;

/// How long a delta that is open is waited for, where that matters, before it is folded in instead.
const DELTA_PATIENCE: Duration = Duration::from_millis(200);

/// At least the heap that a save of this many changes takes: their order, a delta and a block.
pub(crate) fn heap_for(changes: usize) -> usize {
    changes * size_of::<u64>() + MAX_DELTA_LEN as usize + BLOCK_LEN
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Goal {
    /// Store the changes, if they change anything.
    Flush,
    /// Also leave one sorted file.
    Compact,
    /// As `Compact`, but ready for the next incremental save.
    Fold,
}

pub(crate) struct Save<'a> {
    pub(crate) options: &'a Options,
    pub(crate) header: Header,
    pub(crate) changes: &'a Overlay,
    pub(crate) goal: Goal,
}

pub(super) enum Outcome {
    Saved,
    /// Another writer changed the files first, so the save starts again.
    Overtaken,
}

impl Outcome {
    pub(super) fn saved_if(went_ahead: bool) -> Self {
        if went_ahead { Self::Saved } else { Self::Overtaken }
    }
}

impl Save<'_> {
    /// Saves, and returns what is then on disk.
    pub(crate) fn run(&self, path: &Path, previous: Option<&Snapshot>) -> Result<Snapshot> {
        let path = snapshot::final_path(path);
        self.run_at(&path, previous).map_err(|error| error.at(&path).context("cannot save"))
    }

    fn run_at(&self, path: &Path, previous: Option<&Snapshot>) -> Result<Snapshot> {
        let dir = directory_of(path);
        publish::create_dirs(dir, self.options.fsync).at(dir)?;
        let lock = self.lock(path)?;
        if lock.as_ref().is_some_and(|lock| lock.inherited) {
            publish::remove_orphans(dir, false);
        }
        let load = |previous: Option<&Snapshot>| {
            Snapshot::load_and_hold(path, Some(self.header), self.options.mmap, previous)
        };
        let incremental = self.options.incremental && self.goal != Goal::Compact && lock.is_some();
        let (mut newest, mut held) = load(previous)?;
        for attempt in 1..=ATTEMPTS {
            self.check_replaceable(newest.status)?;
            let outcome = self.attempt(&newest, incremental, attempt == ATTEMPTS);
            // The disk may be full, and a fold can always start again.
            let outcome = outcome.inspect_err(|_| fold::abandon(&newest.path))?;
            let (now, now_held) = load(Some(&newest))?;
            drop(std::mem::replace(&mut held, now_held));
            newest = now;
            if matches!(outcome, Outcome::Saved) {
                break;
            }
        }
        Ok(newest)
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

    fn check_replaceable(&self, status: Status) -> Result<()> {
        if self.options.replace_incompatible || matches!(status, Status::Valid | Status::Missing) {
            return Ok(());
        }
        Err(Error::new(ErrorKind::Incompatible, status))
    }

    fn attempt(&self, newest: &Snapshot, incremental: bool, last: bool) -> io::Result<Outcome> {
        let to_delta = incremental && self.goal == Goal::Flush;
        newest.layers().for_each(|layer| layer.expect_peeks(self.changes.len()));
        let unchanged = merge::changes_nothing(self.changes.iter(), |key| newest.peek(key));
        let is_compact = || {
            newest.delta_stat.is_none()
                && newest.main.as_ref().is_some_and(|main| main.is_canonical())
        };
        if unchanged && (self.goal == Goal::Flush || is_compact()) {
            // The values may be there from a save that failed, or is still waiting, to sync.
            return self.sync_dir(directory_of(&newest.path)).map(|()| Outcome::Saved);
        }
        if let Some(main) = newest.main.as_ref().filter(|_| to_delta && !last) {
            match self.add_to_delta(newest, main) {
                Ok(Some(outcome)) => return Ok(outcome),
                Err(cause) if !sys::is_in_use(&cause) => return Err(cause),
                Ok(None) | Err(_) => {}
            }
        }
        self.rewrite(newest, incremental, last)
    }

    /// Renames the temporary file into place, unless the files that it was merged from have changed. That
    /// check is what protects a writer that gave up waiting from one that wakes up with the lock.
    pub(super) fn publish(
        &self,
        temp_file: TempFile,
        newest: &Snapshot,
        path: &Path,
        goes_ahead: impl FnOnce() -> bool,
    ) -> io::Result<bool> {
        if self.options.fsync {
            temp_file.sync()?;
        }
        let goes_ahead = goes_ahead();
        if goes_ahead {
            // A reader that finds no main file misses, but one that finds no delta gets older values.
            let if_open =
                if path == newest.path { IfOpen::MoveAside } else { IfOpen::Wait(DELTA_PATIENCE) };
            temp_file.publish(path, if_open)?;
            self.sync_dir(directory_of(path))?;
        }
        Ok(goes_ahead)
    }

    /// Removes the delta that `newest` saw, and not one that has taken its place.
    pub(super) fn remove_delta(&self, newest: &Snapshot) -> io::Result<bool> {
        faults::before(Step::Remove)?;
        if !newest.delta_is_current() {
            return Ok(false);
        }
        match sys::remove_file(&delta::path_beside(&newest.path)) {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(false),
            removed => {
                removed.and_then(|()| self.sync_dir(directory_of(&newest.path))).map(|()| true)
            }
        }
    }

    pub(super) fn sync_dir(&self, dir: &Path) -> io::Result<()> {
        if self.options.fsync { publish::sync_dir(dir) } else { Ok(()) }
    }
}

pub(super) fn directory_of(path: &Path) -> &Path {
    path.parent().unwrap_or(path)
}

#[cfg(test)]
mod tests;
