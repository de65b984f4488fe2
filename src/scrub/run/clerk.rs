//! Turning outcomes into changes to the ledger, each at a time when it is safe to save.
//!
//! A change that loses nothing is saved as the scrub goes. Any other waits until every finding has
//! been reported, and then all go into one save: until then an old record may be evidence, and a
//! report that fails must come again.

use std::sync::Arc;

use super::outcome::Outcome;
use crate::Result;
use crate::scrub::judge::{Fate, Sighting};
use crate::scrub::ledger::{
    Baseline, Book, Changes, Mark, Marks, Records, displaced_name, scar_name,
};
use crate::scrub::roots::Roots;
use crate::scrub::{Condition, Scrub};
use crate::support::stat::StatData;

/// Changes are not left to pile up past this many, or past half the ledger.
const MIN_PILE: usize = 1 << 19;

pub(super) struct Clerk<'a> {
    scrub: &'a Scrub,
    book: &'a Book,
    roots: &'a Roots,
    /// For each root, whether it may be a bare mount point. Empty if none may.
    doubtful: Vec<bool>,
    marks: Arc<Marks>,
    pile: usize,
    later: Changes,
    /// The waiting files whose records are right as they are.
    chosen: Vec<u32>,
    fates: Vec<(u32, Mark)>,
}

impl<'a> Clerk<'a> {
    pub(super) fn new(
        scrub: &'a Scrub,
        book: &'a Arc<Book>,
        roots: &'a Roots,
        started: i64,
    ) -> Self {
        let (marks, pile) =
            (scrub.ledger.start_marking(book, started), MIN_PILE.max(book.records.len() / 2));
        let (doubtful, later, chosen, fates) = Default::default();
        Self { scrub, book, roots, doubtful, marks, pile, later, chosen, fates }
    }

    /// Nothing under these roots is saved as the scrub goes, nor at its end if they are still in doubt.
    pub(super) fn doubt(&mut self, roots: Vec<bool>) {
        self.doubtful = if roots.contains(&true) { roots } else { Vec::new() };
    }

    pub(super) fn is_in_doubt(&self, name: &[u8]) -> bool {
        !self.doubtful.is_empty()
            && self.roots.locate(&self.book.path_for(name)).any(|at| self.doubtful[at.root])
    }

    /// The record for a file that was read at `time`, and the time of that finding.
    fn record_for(&self, file: &Sighting<'_>, outcome: &Outcome, time: i64) -> (Baseline, i64) {
        let own_time = file.own.map_or(0, |own| self.book.records.baseline(own).time);
        let time = time.max(own_time.saturating_add(1));
        (
            file.baseline(time, outcome.before.as_ref().filter(|_| outcome.condition.is_damage())),
            time,
        )
    }

    pub(super) fn note_verified(&self, number: usize) {
        if !self.scrub.is_dry {
            self.marks.set(number, Mark::Verified);
        }
    }

    /// For a file that was judged at sight, and so against no record but its own.
    pub(super) fn note(&mut self, file: &Sighting<'_>, outcome: &Outcome, time: i64) -> Result<()> {
        let (own, ledger) = (outcome.before.filter(|_| file.own.is_some()), &self.scrub.ledger);
        if self.scrub.is_dry {
            return Ok(());
        }
        let (next, found_at) = self.record_for(file, outcome, time);
        let but_for = |stat_data: StatData| {
            own.is_some_and(|own| own == Baseline { time: own.time, stat_data, ..next })
        };
        if but_for(next.stat_data) {
            file.own
                .filter(|_| outcome.condition == Condition::Ok)
                .inspect(|own| self.note_verified(*own));
            return Ok(());
        }
        let is_needed = !own.is_some_and(|own| but_for(own.stat_data));
        let put = |changes: &mut Changes| {
            changes.is_needed |= is_needed;
            changes.put(file.name, &next, found_at).map(|()| changes.len())
        };
        let loses_nothing = own.is_none_or(|own| {
            own.stat_data.mtime == next.stat_data.mtime
                && (own.damage == 0 || next.damage != 0)
                && !matches!(outcome.condition, Condition::Edited | Condition::Accepted)
        });
        if !loses_nothing || self.is_in_doubt(file.name) {
            return put(&mut self.later).map(drop);
        }
        if ledger.change(put)? >= self.pile {
            // A failure leaves the changes waiting, and the last save reports it.
            self.pile = ledger
                .save_counting()
                .map_or(usize::MAX, |count| self.pile.max(count.unwrap_or(0) / 2));
        }
        Ok(())
    }

    /// For the file that has waited as record `number` of `waiting`.
    pub(super) fn note_late(
        &mut self,
        file: &Sighting<'_>,
        outcome: &Outcome,
        waiting: &Records,
        number: usize,
    ) -> Result<()> {
        let read = waiting.baseline(number);
        let (next, found_at) = self.record_for(file, outcome, read.time);
        if next == read {
            self.chosen.push(number as u32);
            return Ok(());
        }
        self.later.is_needed = true;
        // Another scrub may have taken the damaged file for a new one meanwhile.
        self.later.put(file.name, &next, if next.damage == 0 { found_at } else { i64::MAX })
    }

    pub(super) fn note_fate(&mut self, number: usize, fate: Fate) -> Result<()> {
        let (name, known) = (self.book.records.name(number), self.book.records.baseline(number));
        let missing = Baseline { is_missing: true, ..known };
        match fate {
            Fate::Moved => self.fates.push((number as u32, Mark::Moved)),
            Fate::Copied => {
                self.note_fate(number, Fate::Moved)?;
                self.note_fate(number, Fate::Displaced)?;
            }
            Fate::Missing if known.is_missing => {}
            Fate::Missing => self.fates.push((number as u32, Mark::Missing)),
            Fate::Displaced => {
                self.later.put(&displaced_name(name, known.digest), &missing, known.time)?
            }
            Fate::Mended => self.later.put(&scar_name(name, known.damage), &missing, known.time)?,
        }
        Ok(())
    }

    /// Hands over what has waited, now that everything is reported.
    pub(super) fn finish(mut self, waiting: Records) {
        if self.scrub.is_dry {
            return;
        }
        let mut later = std::mem::take(&mut self.later);
        later.retain(|name| !self.is_in_doubt(name));
        later.append(Changes::among(waiting, &self.chosen));
        later.is_needed |= !self.fates.is_empty();
        self.scrub.ledger.change_at_once(|changes| {
            changes.append(later);
            self.fates.iter().for_each(|(number, mark)| self.marks.set(*number as usize, *mark));
        });
    }
}
