//! Merging pending changes into the newest files on disk, all or nothing.
//!
//! Each save takes effect in one step: the rename of a main file or of a delta, or the removal of a
//! delta. FORMAT.md gives the order of the steps around it.

use std::io::{self, Write};
use std::path::Path;
use std::time::Duration;
use std::{fs, thread};

use sha1::{Digest, Sha1};

use super::merge;
use super::overlay::{Action, Overlay};
use crate::engine::format::header::Header;
use crate::engine::format::records::{OrderCheck, Records};
use crate::engine::read::delta::{self, PREAMBLE_LEN, Preamble};
use crate::engine::read::layer::Layer;
use crate::engine::read::snapshot::{self, Snapshot};
use crate::error::AtPath;
use crate::support::faults::{self, Step};
use crate::support::lock::Lock;
use crate::support::publish::{self, Draft, IfOpen};
use crate::support::stamp::Stat;
use crate::support::sys;
use crate::{Error, ErrorKind, Options, Result, Status};

/// A writer without the lock starts again this often when another gets in first.
const ATTEMPTS: usize = 8;

/// Writes of one aligned huge page let the page cache hold the table in huge pages.
const BLOCK_LEN: usize = 2 << 20;

/// Writing this much costs about as much as writing nothing, so a delta may always grow to it.
const FREE_DELTA_LEN: u64 = 64 << 10;

/// Opening a table checks its whole delta, so this bounds the cost of an open.
const MAX_DELTA_LEN: u64 = 8 << 20;

/// How long a delta that is open is waited for, where that matters, before it is folded in instead.
const DELTA_PATIENCE: Duration = Duration::from_millis(200);

/// At least the heap that a save of this many changes takes: their order, and a delta or a block.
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

enum Outcome {
    Saved,
    /// With the new main file and its SHA-1, if it is large enough to be given an empty delta.
    Folded(Option<(Stat, [u8; 20])>),
    /// Another writer changed the files first, so the save starts again.
    Overtaken,
}

impl Save<'_> {
    /// Saves, and returns what is then on disk.
    pub(crate) fn run(&self, path: &Path, previous: Option<&Snapshot>) -> Result<Snapshot> {
        let path = snapshot::final_path(path);
        self.run_at(&path, previous).map_err(|error| error.at(&path).context("cannot save"))
    }

    fn run_at(&self, path: &Path, previous: Option<&Snapshot>) -> Result<Snapshot> {
        let dir = directory_of(path);
        self.create_dir(dir).at(dir)?;
        let lock = self.lock(path)?;
        if lock.as_ref().is_some_and(|lock| lock.inherited) {
            publish::remove_orphans(dir, false);
        }
        let load = |previous: Option<&Snapshot>| {
            Snapshot::load(path, Some(self.header), self.options.mmap, previous)
        };
        let incremental = self.options.incremental && self.goal != Goal::Compact && lock.is_some();
        let mut newest = load(previous)?;
        for attempt in 1..=ATTEMPTS {
            self.check_replaceable(newest.status)?;
            let outcome = self.attempt(&newest, incremental, attempt == ATTEMPTS)?;
            newest = load(Some(&newest))?;
            match outcome {
                Outcome::Overtaken => continue,
                Outcome::Folded(Some(written)) if self.start_delta(&newest, written) => {
                    return load(Some(&newest));
                }
                Outcome::Folded(_) | Outcome::Saved => break,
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

    fn create_dir(&self, dir: &Path) -> io::Result<()> {
        let missing = dir.ancestors().take_while(|dir| !dir.exists()).count();
        if missing > 0 {
            fs::create_dir_all(dir)?;
        }
        dir.ancestors().skip(1).take(missing).try_for_each(|parent| self.sync_dir(parent))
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
        match &newest.main {
            Some(main) if to_delta && !last && self.fits_delta(newest, main) => {
                match self.write_delta(newest, main, self.changes) {
                    Err(cause) if sys::is_in_use(&cause) => self.rewrite(newest, incremental, last),
                    written => written,
                }
            }
            _ => self.rewrite(newest, incremental, last),
        }
    }

    /// A delta is folded in once the writes to it add up to one rewrite, which keeps the total
    /// within twice the best schedule.
    fn fits_delta(&self, newest: &Snapshot, main: &Layer) -> bool {
        let delta = newest.delta.as_ref();
        let added = (self.changes.len() * self.header.stride()) as u64;
        let len = delta.map_or(0, |delta| delta.layer.stat.stamp.size) + added;
        let written = delta.map_or(0, |delta| delta.preamble.written).saturating_add(len);
        let main_len = main.stat.stamp.size;
        len <= (main_len / 8).clamp(FREE_DELTA_LEN, MAX_DELTA_LEN)
            && written <= main_len.max(FREE_DELTA_LEN)
            && self.changes.iter().all(|change| change.action == Action::Put)
            && (delta.is_some() || main.is_canonical())
    }

    /// The first delta of a large table reads all of it. The save that has just written the table
    /// pays for that, with an empty delta, so that the next small save does not.
    fn start_delta(&self, newest: &Snapshot, (written, digest): (Stat, [u8; 20])) -> bool {
        let ours = newest.main.as_ref().filter(|main| {
            main.stat.is_same_file(&written) && main.stat.stamp.mtime == written.stamp.mtime
        });
        ours.inspect(|main| main.set_digest(digest));
        let nothing = Overlay::new(self.header.width);
        ours.is_some_and(|main| self.write_delta(newest, main, &nothing).is_ok())
    }

    fn write_delta(
        &self,
        newest: &Snapshot,
        main: &Layer,
        changes: &Overlay,
    ) -> io::Result<Outcome> {
        let older = newest.delta.as_ref().map(|delta| delta.preamble);
        let older_records = newest.sorted_delta();
        let most = older_records.bytes().len() + changes.len() * self.header.stride();
        let mut bytes = Vec::with_capacity(PREAMBLE_LEN + Header::LEN + most);
        bytes.resize(PREAMBLE_LEN, 0);
        bytes.extend(self.header.to_bytes());
        merge::runs(changes.sorted(), older_records).for_each(|run| bytes.extend_from_slice(run));

        let mut draft = Draft::create(directory_of(&newest.path), Some(&main.stat))?;
        let own = sys::fstat(draft.file())?;
        let preamble = Preamble {
            main_digest: older.map_or_else(|| main.digest(), |older| older.main_digest),
            main_stamp: main.stat.stamp,
            own_inode: own.stamp.inode,
            written: older.map_or(0, |older| older.written) + bytes.len() as u64,
        };
        preamble.seal(&mut bytes);
        draft.write_all(&bytes)?;
        let published = self.publish(draft, newest, &delta::path_beside(&newest.path), false)?;
        // A writer without the lock may have replaced the main file in the instant before the rename.
        Ok(if published && newest.main_is_current() { Outcome::Saved } else { Outcome::Overtaken })
    }

    fn rewrite(&self, newest: &Snapshot, incremental: bool, last: bool) -> io::Result<Outcome> {
        let dir = directory_of(&newest.path);
        newest.layers().for_each(Layer::expect_scan);
        let changes =
            || merge::changes(self.changes.sorted(), newest.sorted_delta(), self.header.stride());
        // A delta is tied to its main file by content, so it must never outlive the writing of a
        // file with that content: it would bring its values back.
        let main_under_delta = newest.main.as_ref().filter(|_| newest.delta.is_some());
        if main_under_delta.is_some_and(|main| {
            main.is_canonical() && merge::changes_nothing(changes(), |key| main.peek(key))
        }) {
            let removed = newest.main_is_current() && self.remove_delta(newest)?;
            if removed || !last {
                return Ok(if removed { Outcome::Saved } else { Outcome::Overtaken });
            }
        }
        if newest.stray_delta == Some(self.header) && !last {
            return self.remove_delta(newest).map(|_| Outcome::Overtaken);
        }

        publish::remove_some_orphans(dir);
        let write_over = |base| {
            let mut draft = Draft::create(dir, newest.main_stat.as_ref())?;
            let mut order = OrderCheck::new(base);
            let runs = merge::runs(changes(), base);
            let most = base.len() + newest.sorted_delta().len() + self.changes.len();
            let wants_digest = incremental && (most * self.header.stride()) as u64 > MAX_DELTA_LEN;
            let digest = || {
                merge::runs(changes(), base)
                    .fold(Sha1::new_with_prefix(self.header.to_bytes()), Sha1::chain_update)
                    .finalize()
                    .into()
            };
            let digest = thread::scope(|scope| {
                // A second merge, on a thread that would otherwise idle while the disk works.
                let hashing = wants_digest
                    .then(|| thread::Builder::new().spawn_scoped(scope, digest).ok())
                    .flatten();
                self.write_table(&mut draft, runs, || order.advance(BLOCK_LEN))?;
                if self.options.fsync && hashing.is_some() {
                    draft.sync()?;
                }
                io::Result::Ok(hashing.and_then(|thread| thread.join().ok()))
            })?;
            io::Result::Ok(((draft, digest), order.finish()))
        };
        // The order is checked block by block, while the disk is busy and the records are at hand.
        // That takes a sixth less time than a pass beforehand.
        let as_found = newest.main.as_ref().map_or(Records::EMPTY, |main| main.records());
        let (draft, digest) = match write_over(as_found)? {
            (written, true) => written,
            (spoilt, false) => {
                drop(spoilt);
                write_over(newest.sorted_main())?.0
            }
        };
        let written = sys::fstat(draft.file())?;
        if !self.publish(draft, newest, &newest.path, last)? {
            return Ok(Outcome::Overtaken);
        }
        if newest.delta_stat.is_some() {
            self.remove_delta(newest)?;
        }
        Ok(Outcome::Folded(digest.map(|digest| (written, digest))))
    }

    fn write_table<'a>(
        &self,
        draft: &mut Draft,
        runs: impl Iterator<Item = &'a [u8]>,
        mut before_block: impl FnMut(),
    ) -> io::Result<()> {
        let mut written = 0;
        let mut write_block = |draft: &mut Draft, block: &[u8]| {
            before_block();
            draft.write_all(block)?;
            if self.options.fsync {
                sys::start_writeback(draft.file(), written, BLOCK_LEN as u64);
            }
            written += BLOCK_LEN as u64;
            io::Result::Ok(())
        };
        let mut block = self.header.to_bytes().to_vec();
        for mut run in runs {
            while let Some((fill, rest)) = run.split_at_checked(BLOCK_LEN - block.len()) {
                run = rest;
                if block.is_empty() {
                    write_block(draft, fill)?;
                } else {
                    block.extend_from_slice(fill);
                    write_block(draft, &block)?;
                    block.clear();
                }
            }
            block.extend_from_slice(run);
        }
        draft.write_all(&block)
    }

    /// Renames the draft into place, unless the files that it was merged from have changed. That
    /// check is what protects a writer that gave up waiting from one that wakes up with the lock.
    fn publish(
        &self,
        draft: Draft,
        newest: &Snapshot,
        path: &Path,
        regardless: bool,
    ) -> io::Result<bool> {
        if self.options.fsync {
            draft.sync()?;
        }
        let goes_ahead = regardless || (newest.main_is_current() && newest.delta_is_current());
        if goes_ahead {
            // A reader that finds no main file misses, but one that finds no delta gets older values.
            let if_open =
                if path == newest.path { IfOpen::MoveAside } else { IfOpen::Wait(DELTA_PATIENCE) };
            draft.publish(path, if_open)?;
            self.sync_dir(directory_of(path))?;
        }
        Ok(goes_ahead)
    }

    /// Removes the delta that `newest` saw, and not one that has taken its place.
    fn remove_delta(&self, newest: &Snapshot) -> io::Result<bool> {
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

    fn sync_dir(&self, dir: &Path) -> io::Result<()> {
        if self.options.fsync { publish::sync_dir(dir) } else { Ok(()) }
    }
}

fn directory_of(path: &Path) -> &Path {
    path.parent().unwrap_or(path)
}

#[cfg(test)]
mod tests;
