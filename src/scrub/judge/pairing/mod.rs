//! Pairing the files that could not be judged at sight with the records that they are of.

mod passes;
mod standing;
mod verdicts;

use self::passes::{BY_CONTENT, BY_IDENTITY, BY_SIZE, BY_TIME, Clue, Pass, Pool, is_timed};
use self::standing::{Standing, Weigher};
use super::times::{is_fine, may_be_same_time};
use super::{Case, Disk, Judge, Place, Sighting, Surroundings, Verdict};
use crate::scrub::ledger::Baseline;

#[derive(Clone, Copy)]
struct Pair {
    record: u32,
    standing: Standing,
    /// The file has taken the record, and no other can.
    has_claim: bool,
}

/// How a file has taken a record.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Claim {
    None,
    Likeness,
    Inode,
    InodeAndContent,
}

pub(super) struct Pairing<'a> {
    judge: &'a Judge<'a>,
    case: &'a Case,
    weigher: Weigher<'a>,
    /// The waiting files in the order of their names. Links and roots can lead to one twice.
    order: Vec<u32>,
    /// The first file of each name, while it has no pair.
    unpaired: Vec<u32>,
    pairs: Vec<Option<Pair>>,
    claims: Vec<Claim>,
}

impl<'a> Pairing<'a> {
    pub(super) fn new(judge: &'a Judge<'a>, case: &'a Case, around: &'a dyn Surroundings) -> Self {
        let name = |file: &u32| case.waiting.name(*file as usize);
        let mut order = Vec::from_iter(0..case.waiting.len() as u32);
        order.sort_unstable_by_key(|file| (name(file), *file));
        let mut unpaired = order.clone();
        unpaired.dedup_by_key(|file| name(file));
        let (pairs, claims) = (vec![None; order.len()], vec![Claim::None; case.places.len()]);
        let weigher = Weigher { records: judge.records, around };
        Self { judge, case, weigher, order, unpaired, pairs, claims }
    }

    pub(super) fn verdicts(mut self) -> Vec<Verdict> {
        self.claim_renamed();
        BY_CONTENT.into_iter().for_each(|pass| self.claim_by(pass));
        self.take_back_lookalikes();
        self.refer_by(Self::healthy_link);
        BY_IDENTITY.into_iter().for_each(|pass| self.claim_by(pass));
        self.refer_by(Self::damaged_link);
        self.refer_by(Self::own_record_of_its_size);
        self.refer_by(Self::same_damage);
        BY_SIZE.into_iter().for_each(|pass| self.claim_by(pass));
        self.refer_by(Self::own_record);
        BY_TIME.into_iter().for_each(|pass| self.claim_by(pass));
        self.refer_by(Self::original_of_copy);
        self.conclude()
    }

    fn known(&self, record: usize) -> Baseline {
        self.judge.records.baseline(record)
    }

    fn pair(&mut self, file: u32, record: usize, standing: Standing, claim: Claim) {
        let has_claim = claim != Claim::None;
        self.pairs[file as usize] = Some(Pair { record: record as u32, standing, has_claim });
        if has_claim {
            self.claims[record] = claim;
        }
    }

    /// The plainest pairs of the first pass, for which a large folder then needs no pool.
    fn claim_renamed(&mut self) {
        self.try_each(|this, number, file| {
            let is_it = |(record, known): &(usize, Baseline)| {
                (this.case.places[*record], this.claims[*record]) == (Place::Gone, Claim::None)
                    && !known.is_missing
                    && file.stat_data.size > 0
                    && file.holds(known)
            };
            let renamed = this.judge.indexes.with_inode_of(file).find(is_it);
            if let Some((record, _)) = renamed {
                this.pair(number, record, Standing::Sure, Claim::InodeAndContent);
            }
        });
    }

    /// Gives each file the best free record that has the clues of `pass` in common with it.
    fn claim_by(&mut self, pass: Pass) {
        if self.unpaired.is_empty() {
            return;
        }
        let places = self.case.places.iter().copied().enumerate();
        let free =
            places.filter(|(at, place)| place.is_vacated() && self.claims[*at] == Claim::None);
        let mut pool = Pool::new(pass, self.judge.records, free);
        let claim = match (pass.contains(&Clue::Inode), pass.contains(&Clue::Content)) {
            (true, true) => Claim::InodeAndContent,
            (true, false) => Claim::Inode,
            (false, _) => Claim::Likeness,
        };
        self.try_each(|this, number, file| {
            let weigh = |entry: (_, _, _, u32)| Some((entry, this.weigh(pass, entry.3, file)?));
            let best = (!pool.is_empty()).then(|| pool.candidates(file).find_map(weigh)).flatten();
            if let Some((entry, standing)) = best {
                pool.remove(entry);
                this.pair(number, entry.3 as usize, standing, claim);
            }
        });
    }

    /// What the clues of `pass` are worth for this record and file.
    fn weigh(&self, pass: Pass, record: u32, file: &Sighting<'_>) -> Option<Standing> {
        let (record, is_empty) = (record as usize, file.stat_data.size == 0);
        let has = |clue| pass.contains(&clue);
        if has(Clue::Content) != file.holds(&self.known(record)) {
            None
        } else if has(Clue::Inode) && (is_empty || !has(Clue::Content)) {
            self.weigher.by_inode(record, file)
        } else if has(Clue::Content) {
            (!self.judge.is_superseded(record, file) && (!is_empty || has(Clue::Name)))
                .then_some(Standing::Sure)
        } else if has(Clue::Damage) {
            (!is_empty || is_timed(pass)).then_some(Standing::Sure)
        } else {
            let (indexes, time) = (&self.judge.indexes, file.stat_data.mtime);
            let is_telling = pass.len() > 1 || is_fine(time) && indexes.is_time_unique(time);
            (is_telling && !indexes.knows_as_good(file))
                .then(|| self.weigher.by_likeness(record, file))?
        }
    }

    /// Pairs each file with the record that `find` gives, which others may be paired with too.
    fn refer_by(&mut self, find: fn(&Self, &Sighting<'_>) -> Option<(usize, Standing)>) {
        self.try_each(|this, number, file| {
            if let Some((record, standing)) = find(this, file) {
                let is_own = file.own == Some(record) && this.claims[record] == Claim::None;
                this.pair(
                    number,
                    record,
                    standing,
                    if is_own { Claim::Likeness } else { Claim::None },
                );
            }
        });
    }

    fn try_each(&mut self, mut attempt: impl FnMut(&mut Self, u32, &Sighting<'_>)) {
        let (case, mut unpaired) = (self.case, std::mem::take(&mut self.unpaired));
        unpaired.retain(|&number| {
            attempt(self, number, &case.file(number as usize));
            self.pairs[number as usize].is_none()
        });
        unpaired.shrink_to_fit();
        self.unpaired = unpaired;
    }

    /// Rot can give a file the content of another, as when both are zeros. It has not moved if its
    /// own record fits it better, and no other file accounts for that.
    fn take_back_lookalikes(&mut self) {
        for at in 0..self.order.len() {
            let number = self.order[at];
            let (file, Some(pair)) = (self.case.file(number as usize), self.pairs[number as usize])
            else {
                continue;
            };
            let (other, now) = (pair.record as usize, file.stat_data);
            let fits_better = |own: usize| {
                !may_be_same_time(self.known(other).stat_data.mtime, now.mtime)
                    || self.weigher.by_inode(own, &file).is_some()
            };
            if self.claims[other] == Claim::Likeness
                && self.own_record(&file).is_some_and(|(own, _)| fits_better(own))
            {
                (self.pairs[number as usize], self.claims[other]) = (None, Claim::None);
                self.unpaired.push(number);
            }
        }
    }

    /// The record of this very file under another name, which it agrees with.
    fn healthy_link(&self, file: &Sighting<'_>) -> Option<(usize, Standing)> {
        let mut links = self.judge.indexes.with_inode_of(file);
        Some((links.find(|(_, known)| file.holds(known))?.0, Standing::Sure))
    }

    /// The same, which it does not. If the good content was read from that inode, this is another.
    fn damaged_link(&self, file: &Sighting<'_>) -> Option<(usize, Standing)> {
        let is_whole = |record: usize| {
            self.case.places[record] == Place::Intact
                || self.claims[record] == Claim::InodeAndContent
        };
        let links = self.judge.indexes.with_inode_of(file).map(|(record, _)| record);
        let weigh = |record| Some((record, self.weigher.by_inode(record, file)?));
        links.filter(|record| !is_whole(*record)).find_map(weigh)
    }

    /// The record of the file's name, if it is free and has the file's mtime.
    fn own_record(&self, file: &Sighting<'_>) -> Option<(usize, Standing)> {
        let own = file.own.filter(|own| self.claims[*own] == Claim::None)?;
        let is_damaged = self.judge.compare(&self.known(own), file).is_damage();
        (is_damaged && !self.is_copy_over(own, file)).then_some((own, Standing::Sure))
    }

    fn own_record_of_its_size(&self, file: &Sighting<'_>) -> Option<(usize, Standing)> {
        self.own_record(file)
            .filter(|(own, _)| self.known(*own).stat_data.size == file.stat_data.size)
    }

    /// Whether the file is a true copy of another, and a new one in the place of record `own`.
    fn is_copy_over(&self, own: usize, file: &Sighting<'_>) -> bool {
        let mut originals = self.judge.indexes.with_content_of(file);
        originals.any(|original| may_be_same_time(original.stat_data.mtime, file.stat_data.mtime))
            && self.known(own).damage != file.damage_for(&self.known(own))
            && self.weigher.by_inode(own, file).is_none()
    }

    /// A damaged file that this is a copy of, or the scar of one.
    fn same_damage(&self, file: &Sighting<'_>) -> Option<(usize, Standing)> {
        let indexes = &self.judge.indexes;
        let record = indexes.with_damage_of(file)?;
        let is_good = indexes.knows_as_good(file)
            || indexes.outsiders_like(file).any(|(_, known)| file.holds(&known));
        (!is_good).then_some((record, Standing::Sure))
    }

    /// A file outside the scrub that this is a copy of, or that has gone from there.
    fn original_of_copy(&self, file: &Sighting<'_>) -> Option<(usize, Standing)> {
        let indexes = &self.judge.indexes;
        if indexes.knows_as_good(file) {
            return None;
        }
        if let Some((record, _)) = indexes.outsiders_like(file).find(|(_, known)| file.holds(known))
        {
            return Some((record, Standing::Sure));
        }
        let around = self.weigher.around;
        let (record, _) =
            indexes.outsiders_like(file).find(|(record, _)| around.has_left(*record, file))?;
        let standing = match around.disk_of(record, file) {
            Disk::Same if indexes.only_peer_of(file).is_some() => Standing::Sure,
            Disk::Same => Standing::UnlessCommon,
            Disk::Other | Disk::Unknown => Standing::IfBorneOut,
        };
        Some((record, standing))
    }
}
