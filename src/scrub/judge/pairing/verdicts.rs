//! From pairs to verdicts.

use std::collections::HashMap;

use super::standing::Standing;
use super::{Claim, Pair, Pairing};
use crate::scrub::Condition;
use crate::scrub::judge::index::{MAX_TRIES, last_component};
use crate::scrub::judge::{Disk, Place, Sighting, Verdict};

impl Pairing<'_> {
    pub(super) fn conclude(mut self) -> Vec<Verdict> {
        self.drop_what_is_not_borne_out();
        let (case, mut verdicts) = (self.case, vec![Verdict::NEW; self.order.len()]);
        let name = |file: &u32| case.waiting.name(*file as usize);
        let mut is_still_there = Vec::from_iter(case.places.iter().map(|at| *at == Place::Edited));
        for same in self.order.chunk_by(|a, b| name(a) == name(b)) {
            let verdict = self.verdict(same[0] as usize);
            if let Some(record) = verdict.against().filter(|_| !verdict.has_moved) {
                is_still_there[record] = true;
            }
            same.iter().for_each(|file| verdicts[*file as usize] = verdict);
        }
        // What was copied before its original changed has not moved.
        for (file, verdict) in verdicts.iter_mut().enumerate() {
            let is_copy = |record: usize| {
                is_still_there[record]
                    && case.places[record] != Place::Gone
                    && self.claims[record] == Claim::Likeness
                    && case.file(file).own.is_none()
            };
            if verdict.condition == Condition::Moved && verdict.against().is_some_and(is_copy) {
                *verdict = Verdict::NEW;
            }
        }
        self.convict_copies(&mut verdicts);
        verdicts
    }

    /// Damage may have been copied or linked before this scrub, the first to see it.
    fn convict_copies(&self, verdicts: &mut [Verdict]) {
        let late = verdicts.iter().enumerate().filter(|(_, verdict)| verdict.condition.is_damage());
        let late =
            late.filter_map(|(at, verdict)| Some((self.case.file(at).digest, verdict.against()?)));
        let mut damaged = HashMap::<_, Vec<_>>::new();
        for (digest, record) in self.case.damaged.iter().copied().chain(late) {
            damaged.entry(digest).or_default().push(record);
        }
        for (number, verdict) in verdicts.iter_mut().enumerate().filter(|_| !damaged.is_empty()) {
            let file = self.case.file(number);
            let Some(originals) = damaged.get(&file.digest) else { continue };
            let is_whole = |pair: Pair| file.holds(&self.known(pair.record as usize));
            if verdict.condition.is_damage()
                || file.stat_data.size == 0
                || self.pairs[number].is_some_and(is_whole)
                || self.judge.indexes.knows_as_good(&file)
            {
                continue;
            }
            let against = |record: &usize| {
                Verdict::of(self.judge.compare(&self.known(*record), &file), *record)
            };
            let mut tried = originals.iter().take(MAX_TRIES).map(against);
            *verdict = tried.find(|verdict| verdict.condition.is_damage()).unwrap_or(*verdict);
        }
    }

    /// Rot is rare. A disk whose files mostly differ from their supposed records is another disk.
    fn drop_what_is_not_borne_out(&mut self) {
        let (mut witnesses, mut accused) = (self.case.witnesses.clone(), HashMap::new());
        for (number, pair) in self.pairs.iter().enumerate() {
            let (Some(pair), file) = (pair, self.case.file(number)) else { continue };
            if file.holds(&self.known(pair.record as usize)) {
                *witnesses.entry(file.device).or_default() += 1;
            } else if pair.standing != Standing::Sure {
                *accused.entry(file.device).or_insert(0_usize) += 1;
            }
        }
        for (number, slot) in self.pairs.iter_mut().enumerate() {
            let Some(pair) = slot.filter(|pair| pair.standing != Standing::Sure) else { continue };
            let device = self.case.file(number).device;
            let allowed = witnesses.get(&device).copied().unwrap_or(0);
            let allowed = allowed.max((pair.standing == Standing::UnlessCommon).into());
            if accused.get(&device).is_some_and(|count| *count > allowed) {
                *slot = None;
                if pair.has_claim {
                    self.claims[pair.record as usize] = Claim::None;
                }
            }
        }
    }

    /// Whether a healthy file has come from where the scrub has not looked, and taken another's name.
    /// That is no edit: the other may have gone the opposite way, and needs its digest.
    fn has_moved_in(&self, record: usize, file: &Sighting<'_>) -> bool {
        let (around, name) = (self.weigher.around, self.judge.records.name(record));
        // A mirror gets new versions from its source's files of the same names.
        let is_mirrored = self.known(record).stat_data.inode != file.stat_data.inode
            && last_component(name) == last_component(file.name);
        file.own.is_some()
            && self.case.places[record] == Place::Unseen
            && !is_mirrored
            && around.has_left(record, file)
            && around.disk_of(record, file) == Disk::Same
    }

    fn verdict(&self, number: usize) -> Verdict {
        let (file, pair) = (self.case.file(number), self.pairs[number]);
        if let Some(Pair { record, has_claim, .. }) = pair {
            let (record, has_moved) =
                (record as usize, has_claim && file.own != Some(record as usize));
            match self.judge.compare(&self.known(record), &file) {
                Condition::Ok if self.has_moved_in(record, &file) => {
                    return Verdict { has_moved: true, ..Verdict::of(Condition::Moved, record) };
                }
                Condition::Ok if has_moved => {
                    return Verdict { has_moved, ..Verdict::of(Condition::Moved, record) };
                }
                Condition::Ok => {}
                damage => return Verdict { has_moved, ..Verdict::of(damage, record) },
            }
        }
        let Some(own) = file.own else { return Verdict::NEW };
        let (known, claim) = (self.known(own), self.claims[own]);
        let condition = self.judge.compare(&known, &file);
        let has_left = matches!(claim, Claim::Inode | Claim::InodeAndContent);
        let is_another_file = pair.is_some()
            || self.is_copy_over(own, &file)
            || has_left && known.stat_data.size != file.stat_data.size
            || claim != Claim::None && self.judge.indexes.knows_as_good(&file);
        match (condition.is_damage() && is_another_file, claim) {
            (false, _) => Verdict::of(condition, own),
            (true, Claim::None) => Verdict::of(Condition::Edited, own),
            (true, _) => Verdict::NEW,
        }
    }
}
