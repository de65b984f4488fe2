//! When to index and to clean. Each call does a small step, paid for by what it has written.

use std::time::Duration;

use super::Log;
use super::clean::Keep;
use crate::store::format::record::{self, HEADER_LEN};
use crate::store::snag::{Attempt, Snag};
use crate::support::lock::Lock;

/// A tail of this many entries or bytes is indexed. It takes 8 MB, and 20 ms to read after a kill.
const MAX_TAIL: (usize, u64) = (if cfg!(test) { 40 } else { 250_000 }, 64 << 20);

/// A tail that is shorter is left at the end of a run. It takes the next one 0.1 ms to read.
const RESTING_TAIL: (usize, u64) = (if cfg!(test) { 4 } else { 512 }, 1 << 20);

/// Cleaning goes through this many bytes for each that is written. A store in which all is in use then
/// grows by a sixteenth before the first round has shown what is not.
const PACE: u64 = 16;

/// The dead bytes of a smaller store are not worth a sync.
const MIN_CLEANED_LEN: u64 = 1 << 20;

/// The steps of each kind that the end of a run may take.
const CLOSING_STEPS: usize = 6;

#[derive(Default)]
pub(super) struct Upkeep {
    /// The bytes that cleaning owes. `None` before the first write.
    debt: Option<u64>,
    /// The last estimate of the dead share, and the debt that has been run up since.
    dead: Option<(u64, u64)>,
    /// A tail that could not be indexed is tried again at this many times the limit.
    setbacks: usize,
}

impl Log {
    /// Keeps processes from doing the same work twice. Nothing depends on it, and nobody waits for it.
    fn take_turn(&self) -> Option<Option<Lock>> {
        match Lock::acquire(&self.dir.join("store"), Duration::ZERO) {
            Err(cause) if cause.kind() == std::io::ErrorKind::TimedOut => None,
            lock => Some(lock.ok().flatten()),
        }
    }

    #[inline]
    fn tail_exceeds(&self, (entries, bytes): (usize, u64), times: usize) -> bool {
        self.known.index.tail_len() >= entries * times
            || self.known.tail_bytes >= bytes * times as u64
    }

    /// Indexes a tail that has grown long. It can be called amid reading.
    #[inline]
    pub(super) fn bound_the_tail(&mut self) -> Attempt<()> {
        if !self.may_write || !self.tail_exceeds(MAX_TAIL, 1 + self.upkeep.setbacks) {
            return Ok(());
        }
        // Whoever has the turn may be stopped, so it is respected only once.
        let turn = self.take_turn();
        let is_ours = turn.is_some() || self.upkeep.setbacks > 0;
        let work = |log: &mut Self| {
            // Inserts have paid for this already, unless the index is being made again.
            while log.relieve_index()? {}
            log.checkpoint()
        };
        let is_done = is_ours && self.optional(work)?;
        self.upkeep.setbacks = if is_done { 0 } else { self.upkeep.setbacks + 1 };
        Ok(())
    }

    /// For the runs that never end in order, and so never index what they wrote.
    pub(super) fn spare_the_next_open(&mut self) -> Attempt<()> {
        if self.may_write && self.tail_exceeds(RESTING_TAIL, 8) {
            if let Some(_turn) = self.take_turn() {
                self.optional(Self::checkpoint)?;
            }
        }
        Ok(())
    }

    /// Runs a step whose failure costs only time or space. Returns whether it succeeded.
    pub(super) fn optional(
        &mut self,
        step: impl FnOnce(&mut Self) -> Attempt<()>,
    ) -> Attempt<bool> {
        match step(self) {
            Err(Snag::Io(cause)) => {
                log::debug!("{}: {cause}", crate::escaped(&self.dir));
                Ok(false)
            }
            done => done.map(|()| true),
        }
    }

    /// Makes room for a record of `len` bytes. False if the bound leaves none, even in an empty store.
    pub(in crate::store) fn make_room(&mut self, len: u64) -> Attempt<bool> {
        if self.limits.max_size.is_none() {
            return Ok(true);
        }
        if len > self.limits.step_len() / 4 {
            // What others have written counts, and a large record should not be written in vain.
            self.read_on(None)?;
            // Afterwards there might be no room left to move what is in use.
            self.optional(|log| log.clean_for(len * PACE, len))?;
        }
        let file_len = self.limits.file_len(self.known.settled_len);
        if len > file_len / 4 && record::offset_of(self.known.end) as u64 + len > file_len {
            // There must be room to move all of a file, so a large record starts one.
            self.optional(Self::seal)?;
        }
        while self.footprint() + len + 4 * HEADER_LEN as u64 > self.limits.hard_size() {
            let before = self.footprint();
            self.look()?;
            self.sweep()?;
            if self.footprint() < before {
                continue;
            }
            if self.known.sealed.is_empty() && record::offset_of(self.known.end) < 4 * HEADER_LEN {
                return Ok(false);
            }
            self.clean(u64::MAX, Keep::Nothing)?;
        }
        Ok(true)
    }

    /// Counts `len` bytes that were written or have died. Returns whether upkeep is due.
    #[inline]
    pub(in crate::store) fn owes_after(&mut self, len: u64) -> bool {
        let (step, end) = (self.limits.step_len(), self.known.end);
        // Starting from where the log ends lets a series of short runs add up as one long run does.
        let debt = self.upkeep.debt.get_or_insert_with(|| (end % step * PACE) % step);
        *debt += len * PACE;
        *debt >= step
            || self.upkeep.dead.is_some_and(|(percent, _)| percent >= 90)
            || self.tail_exceeds(MAX_TAIL, 1 + self.upkeep.setbacks)
    }

    /// Does the upkeep that is due.
    pub(in crate::store) fn pay(&mut self) -> Attempt<()> {
        self.bound_the_tail()?;
        self.optional(Self::pay_debt).map(drop)
    }

    /// The estimate is out of date after this.
    pub(in crate::store) fn note_many_deaths(&mut self) {
        self.upkeep.dead = None;
        self.upkeep.debt = self.upkeep.debt.max(Some(self.limits.step_len()));
    }

    fn pay_debt(&mut self) -> Attempt<()> {
        let step = self.limits.step_len();
        let debt = self.upkeep.debt.replace(0).unwrap_or(0).max(step);
        self.upkeep.dead = self.upkeep.dead.map(|(percent, since)| (percent, since + debt));
        if self.keep(0)?.is_none() && !self.wants_relief()? {
            return Ok(());
        }
        let turn = self.take_turn();
        if turn.is_none() && debt < 4 * step {
            self.upkeep.debt = Some(debt);
            return Ok(());
        }
        self.look()?;
        self.relieve_index()?;
        self.clean_for(debt, 0)
    }

    /// Cleans as if `coming` more bytes were there already.
    fn clean_for(&mut self, mut budget: u64, coming: u64) -> Attempt<()> {
        // One round at most, since a second would find nothing in use. And what was just written
        // must not be evicted to make room for itself.
        let is_full = self.is_full(coming);
        let end = if is_full { record::start_of(self.head_number()) } else { self.known.end };
        while budget > 0 && self.known.floor.address < end {
            let Some(keep) = self.keep(coming)? else { break };
            let (base, step) = (self.known.index.base(), budget.min(self.limits.step_len()));
            budget = budget.saturating_sub(self.clean(step, keep)?.max(step));
            self.upkeep.dead = self.upkeep.dead.filter(|_| self.known.index.base() == base);
        }
        Ok(())
    }

    /// What cleaning should keep, if it is called for.
    pub(super) fn keep(&mut self, coming: u64) -> Attempt<Option<Keep>> {
        let is_full = self.is_full(coming);
        if !is_full && self.disk_len() < MIN_CLEANED_LEN {
            self.upkeep.dead = None;
            return Ok(None);
        }
        let fresh = self.upkeep.dead.filter(|(_, since)| *since < self.disk_len() / 2);
        let (dead, _) = *self.upkeep.dead.insert(match fresh {
            Some(estimate) => estimate,
            None => (self.dead_percent()?, 0),
        });
        Ok(match dead {
            ..25 if is_full => Some(Keep::Used),
            // Each live byte is then copied for at least one that comes back.
            _ => (is_full || dead >= 50).then_some(Keep::All),
        })
    }

    /// What a run that has written does at its end, so that the next finds little to read.
    pub(in crate::store) fn wind_up(&mut self) -> Attempt<()> {
        if self.has_hidden() {
            self.write_hidden()?;
        }
        if !self.has_written() {
            return Ok(());
        }
        self.upkeep.dead = None;
        if !self.wants_relief()?
            && !self.tail_exceeds(RESTING_TAIL, 1)
            && self.keep(0)? != Some(Keep::All)
        {
            return Ok(());
        }
        let Some(_turn) = self.take_turn() else { return Ok(()) };
        let work = |log: &mut Self| {
            log.look()?;
            if log.keep(0)? == Some(Keep::All) {
                log.clean_for(CLOSING_STEPS as u64 * log.limits.step_len(), 0)?;
            }
            if log.tail_exceeds(RESTING_TAIL, 1) {
                log.checkpoint()?;
            }
            (0..CLOSING_STEPS).try_for_each(|_| log.relieve_index().map(drop))
        };
        self.optional(work).map(drop)
    }

    pub(in crate::store) fn has_written(&self) -> bool {
        self.upkeep.debt.is_some()
    }
}
