//! Turning outcomes into changes to the ledger, each at a time when it is safe to save.
//!
//! A change that loses nothing is saved as the scrub goes. Any other waits until the report has been
//! written, and then all go into one save. Until then an old record may be evidence for a later file,
//! and findings whose report has failed must come again.

use std::mem;
use std::sync::Arc;

use super::caches::Outcome;
use crate::Result;
use crate::scrub::classify::{FoundFile, RecordChange};
use crate::scrub::ledger::{
    Baseline, Changes, Flag, Flags, Records, Snapshot, displaced_name, known_bad_name,
};
use crate::scrub::roots::Roots;
use crate::scrub::{Condition, Scrub};

pub(super) struct LedgerWriter<'a> {
    scrub: &'a Scrub,
    snapshot: &'a Arc<Snapshot>,
    roots: &'a Roots,
    /// For each root, whether it may be a bare mount point. Empty if none may.
    held_back: Vec<bool>,
    /// This and the fields below wait until the report is written.
    after_report: Changes,
    flags: Vec<Option<Flag>>,
    /// The deferred files whose records are those that the scan holds already. They are not
    /// copied, since every file of a moved tree is one.
    saved_as_read: Vec<u32>,
}

impl<'a> LedgerWriter<'a> {
    pub(super) fn new(scrub: &'a Scrub, snapshot: &'a Arc<Snapshot>, roots: &'a Roots) -> Self {
        let (held_back, after_report, saved_as_read) = Default::default();
        let flags = vec![None; snapshot.records.len()];
        Self { scrub, snapshot, roots, held_back, after_report, flags, saved_as_read }
    }

    /// Saves nothing under these roots, until a later call no longer names them.
    pub(super) fn hold_back(&mut self, roots: Vec<bool>) {
        self.held_back = if roots.contains(&true) { roots } else { Vec::new() };
    }

    pub(super) fn is_held_back(&self, name: &[u8]) -> bool {
        !self.held_back.is_empty()
            && self.roots.locate(&self.snapshot.path_for(name)).any(|at| self.held_back[at.root])
    }

    /// The record for a file that was read at `time`, and the time of that finding. That is later
    /// than the old record's, even if the clock was set back.
    fn record_for(&self, file: &FoundFile<'_>, outcome: &Outcome, time: i64) -> (Baseline, i64) {
        let own_time = file.own.map_or(0, |own| self.snapshot.records.baseline(own).verified_at);
        let time = time.max(own_time.saturating_add(1));
        let good = outcome.before.as_ref().filter(|_| outcome.condition.is_damage());
        (file.baseline(time, good), time)
    }

    pub(super) fn note_verified(&mut self, number: usize) {
        self.flags[number] = Some(Flag::Verified);
    }

    /// For a file that was not deferred, and so was compared with no record but its own.
    pub(super) fn note(
        &mut self,
        file: &FoundFile<'_>,
        outcome: &Outcome,
        time: i64,
    ) -> Result<()> {
        let (next, found_at) = self.record_for(file, outcome, time);
        let old = file.own.and(outcome.before);
        let is_needed = old.is_none_or(|old| {
            old != Baseline { verified_at: old.verified_at, stat_data: old.stat_data, ..next }
        });
        if !is_needed && old.is_some_and(|old| old.stat_data == next.stat_data) {
            if let (Some(own), Condition::Ok) = (file.own, outcome.condition) {
                self.note_verified(own);
            }
            return Ok(());
        }
        let drops_evidence = matches!(outcome.condition, Condition::Edited | Condition::Accepted)
            || old.is_some_and(|old| old.stat_data.mtime != next.stat_data.mtime)
            || old.is_some_and(|old| old.bad_digest != 0 && next.bad_digest == 0);
        let put = |changes: &mut Changes| {
            changes.is_needed |= is_needed;
            changes.put(file.name, &next, found_at)
        };
        if self.scrub.is_dry {
            Ok(())
        } else if drops_evidence || self.is_held_back(file.name) {
            put(&mut self.after_report)
        } else {
            put(&mut self.scrub.ledger.pending())
        }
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
            self.saved_as_read.push(number as u32);
            return Ok(());
        }
        self.after_report.is_needed = true;
        // Damage always wins, since another scrub may have taken the file for a new one meanwhile.
        let found_at = if next.bad_digest == 0 { found_at } else { i64::MAX };
        self.after_report.put(file.name, &next, found_at)
    }

    pub(super) fn note_change(&mut self, number: usize, change: RecordChange) -> Result<()> {
        let records = &self.snapshot.records;
        let (name, known) = (records.name(number), records.baseline(number));
        let (flag, kept_as) = match change {
            RecordChange::Moved => (Some(Flag::Moved), None),
            RecordChange::Copied => (Some(Flag::Moved), Some(displaced_name(name, known.digest))),
            RecordChange::Missing => ((!known.is_missing).then_some(Flag::Missing), None),
            RecordChange::Displaced => (None, Some(displaced_name(name, known.digest))),
            RecordChange::Repaired => (None, Some(known_bad_name(name, known.bad_digest))),
        };
        self.flags[number] = flag.or(self.flags[number]);
        let missing = Baseline { is_missing: true, ..known };
        kept_as.map_or(Ok(()), |name| self.after_report.put(&name, &missing, known.verified_at))
    }

    /// Passes the waiting changes to the ledger, now that the report is written.
    pub(super) fn finish(mut self, deferred: Records, started: i64) {
        let mut after_report = mem::take(&mut self.after_report);
        after_report.retain(|name| !self.is_held_back(name));
        after_report.append(Changes::among(deferred, &self.saved_as_read));
        after_report.is_needed |= self.flags.iter().flatten().any(|flag| *flag != Flag::Verified);
        if self.flags.iter().any(Option::is_some) {
            let snapshot = Arc::clone(self.snapshot);
            after_report.flags.push(Flags { snapshot, by_record: self.flags, started });
        }
        if !self.scrub.is_dry {
            self.scrub.ledger.pending().append(after_report);
        }
    }
}
