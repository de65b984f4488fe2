//! Turning outcomes into changes to the ledger, each at a time when it is safe to save.
//!
//! A change that loses nothing is saved as the scrub goes. Any other waits until every finding has
//! been reported, and then all go into one save: until then an old record may be evidence, and a
//! report that fails must come again.

use std::sync::Arc;

use super::caches::Outcome;
use crate::Result;
use crate::scrub::classify::{FoundFile, RecordChange};
use crate::scrub::ledger::{
    Baseline, Changes, Flag, Flags, Records, Snapshot, displaced_name, known_bad_name,
};
use crate::scrub::roots::Roots;
use crate::scrub::{Condition, Scrub};
use crate::support::stat::StatData;

/// To bound memory, changes are saved once there are this many, or half as many as the ledger has records.
const MIN_BATCH: usize = 1 << 19;

pub(super) struct LedgerWriter<'a> {
    scrub: &'a Scrub,
    snapshot: &'a Snapshot,
    roots: &'a Roots,
    /// For each root, whether it may be a bare mount point. Empty if none may.
    held_back: Vec<bool>,
    flags: Arc<Flags>,
    batch_len: usize,
    /// What waits until the report is written.
    later: Changes,
    /// The deferred files whose entries in the scan can be saved as they are, without a copy.
    chosen: Vec<u32>,
    later_flags: Vec<(u32, Flag)>,
}

impl<'a> LedgerWriter<'a> {
    pub(super) fn new(
        scrub: &'a Scrub,
        snapshot: &'a Arc<Snapshot>,
        roots: &'a Roots,
        started: i64,
    ) -> Self {
        let (flags, batch_len) = (
            scrub.ledger.start_flagging(snapshot, started),
            MIN_BATCH.max(snapshot.records.len() / 2),
        );
        let (held_back, later, chosen, later_flags) = Default::default();
        Self { scrub, snapshot, roots, held_back, flags, batch_len, later, chosen, later_flags }
    }

    /// Saves nothing under these roots, until a later call no longer names them.
    pub(super) fn hold_back(&mut self, roots: Vec<bool>) {
        self.held_back = if roots.contains(&true) { roots } else { Vec::new() };
    }

    pub(super) fn is_held_back(&self, name: &[u8]) -> bool {
        !self.held_back.is_empty()
            && self.roots.locate(&self.snapshot.path_for(name)).any(|at| self.held_back[at.root])
    }

    /// The record for a file that was read at `time`, and the time of that finding.
    fn record_for(&self, file: &FoundFile<'_>, outcome: &Outcome, time: i64) -> (Baseline, i64) {
        let own_time = file.own.map_or(0, |own| self.snapshot.records.baseline(own).verified_at);
        let time = time.max(own_time.saturating_add(1));
        (
            file.baseline(time, outcome.before.as_ref().filter(|_| outcome.condition.is_damage())),
            time,
        )
    }

    pub(super) fn note_verified(&self, number: usize) {
        if !self.scrub.is_dry {
            self.flags.set(number, Flag::Verified);
        }
    }

    /// For a file that was not deferred, and so was compared with no record but its own.
    pub(super) fn note(
        &mut self,
        file: &FoundFile<'_>,
        outcome: &Outcome,
        time: i64,
    ) -> Result<()> {
        let (own, ledger) = (outcome.before.filter(|_| file.own.is_some()), &self.scrub.ledger);
        if self.scrub.is_dry {
            return Ok(());
        }
        let (next, found_at) = self.record_for(file, outcome, time);
        let is_own_with = |stat_data: StatData| {
            own.is_some_and(|own| {
                own == Baseline { verified_at: own.verified_at, stat_data, ..next }
            })
        };
        if is_own_with(next.stat_data) {
            file.own
                .filter(|_| outcome.condition == Condition::Ok)
                .inspect(|own| self.note_verified(*own));
            return Ok(());
        }
        let is_needed = !own.is_some_and(|own| is_own_with(own.stat_data));
        let put = |changes: &mut Changes| {
            changes.is_needed |= is_needed;
            changes.put(file.name, &next, found_at).map(|()| changes.len())
        };
        let loses_nothing = !matches!(outcome.condition, Condition::Edited | Condition::Accepted)
            && own.is_none_or(|own| {
                own.stat_data.mtime == next.stat_data.mtime
                    && (own.bad_digest == 0 || next.bad_digest != 0)
            });
        if !loses_nothing || self.is_held_back(file.name) {
            return put(&mut self.later).map(drop);
        }
        if ledger.change(put)? >= self.batch_len {
            // A failure leaves the changes waiting, and the last save reports it.
            self.batch_len = ledger
                .save_counting()
                .map_or(usize::MAX, |count| self.batch_len.max(count.unwrap_or(0) / 2));
        }
        Ok(())
    }

    /// For the deferred file that is record `number` of `deferred`.
    pub(super) fn note_deferred(
        &mut self,
        file: &FoundFile<'_>,
        outcome: &Outcome,
        deferred: &Records,
        number: usize,
    ) -> Result<()> {
        let read = deferred.baseline(number);
        let (next, found_at) = self.record_for(file, outcome, read.verified_at);
        if next == read {
            self.chosen.push(number as u32);
            return Ok(());
        }
        self.later.is_needed = true;
        // Another scrub may have taken the damaged file for a new one meanwhile.
        self.later.put(file.name, &next, if next.bad_digest == 0 { found_at } else { i64::MAX })
    }

    pub(super) fn note_change(&mut self, number: usize, change: RecordChange) -> Result<()> {
        let (name, known) =
            (self.snapshot.records.name(number), self.snapshot.records.baseline(number));
        let missing = Baseline { is_missing: true, ..known };
        match change {
            RecordChange::Moved => self.later_flags.push((number as u32, Flag::Moved)),
            RecordChange::Copied => {
                self.note_change(number, RecordChange::Moved)?;
                self.note_change(number, RecordChange::Displaced)?;
            }
            RecordChange::Missing if known.is_missing => {}
            RecordChange::Missing => self.later_flags.push((number as u32, Flag::Missing)),
            RecordChange::Displaced => {
                self.later.put(&displaced_name(name, known.digest), &missing, known.verified_at)?
            }
            RecordChange::Repaired => self.later.put(
                &known_bad_name(name, known.bad_digest),
                &missing,
                known.verified_at,
            )?,
        }
        Ok(())
    }

    /// Passes the waiting changes to the ledger, now that the report is written.
    pub(super) fn finish(mut self, deferred: Records) {
        if self.scrub.is_dry {
            return;
        }
        let mut later = std::mem::take(&mut self.later);
        later.retain(|name| !self.is_held_back(name));
        later.append(Changes::among(deferred, &self.chosen));
        later.is_needed |= !self.later_flags.is_empty();
        self.scrub.ledger.change_at_once(|changes| {
            changes.append(later);
            self.later_flags
                .iter()
                .for_each(|(number, flag)| self.flags.set(*number as usize, *flag));
        });
    }
}
