//! Pairing the deferred files with records, by going through the [`RANKING`] once.

use std::collections::HashMap;

use super::classifier::{Classifier, DiskMatch, FileSystem};
use super::evidence::Clue::{BadContent, BaseName, Content, Inode, Size};
use super::evidence::{Among, Evidence, Mtime, RANKING};
use super::file::FoundFile;
use super::index::{Index, MAX_TRIES, base_name};
use super::scan::{Assessment, PathState, Scan};
use super::times::{has_fraction, may_be_same_time};
use crate::scrub::Condition;
use crate::scrub::ledger::{Baseline, is_displaced};

/// How sure it is that a record is of the file's disk. Fresh and cloned disks repeat inode numbers
/// and times, and a record does not name its disk. Rot is rare, so a disk whose files mostly differ
/// from their supposed records is another disk.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Confidence {
    Sure,
    /// As `Possible`, and the pair also stands if the file is the only one of its disk that differs.
    Likely,
    /// The pair stands if at least as many files of the disk agree with their records as differ.
    Possible,
}

#[derive(Clone, Copy)]
struct Pair {
    record: u32,
    confidence: Confidence,
    /// The file has taken the record, and does not only share it.
    is_taken: bool,
}

struct Pairing<'a, 'records> {
    classifier: &'a Classifier<'records>,
    scan: &'a Scan,
    file_system: &'a dyn FileSystem,
    /// By the number of the deferred file.
    pairs: Vec<Option<Pair>>,
    /// For each record, the evidence by which a file has taken it.
    taken_by: Vec<Option<&'static Evidence>>,
}

impl Classifier<'_> {
    /// The assessment of each deferred file, once `scan` says which paths are gone.
    pub(crate) fn assess(&self, scan: &Scan, file_system: &dyn FileSystem) -> Vec<Assessment> {
        let (count, name) = (scan.deferred.len(), |file: &u32| scan.deferred.name(*file as usize));
        if count == 0 {
            return Vec::new();
        }
        // Links and overlapping roots can lead to one name twice. Only its first file is paired.
        let mut order = Vec::from_iter(0..count as u32);
        order.sort_unstable_by_key(|file| (name(file), *file));
        let names = || order.chunk_by(|a, b| name(a) == name(b));
        let mut unpaired = Vec::from_iter(names().map(|same| same[0]));

        let (pairs, taken_by) = (vec![None; count], vec![None; self.records.len()]);
        let mut pairing = Pairing { classifier: self, scan, file_system, pairs, taken_by };
        for evidence in RANKING {
            if !unpaired.is_empty() {
                pairing.pair_by(evidence, &mut unpaired);
            }
        }
        pairing.drop_pairs_of_other_disks();

        let mut assessments = vec![Assessment::NEW; count];
        names().for_each(|same| assessments[same[0] as usize] = pairing.assess(same[0] as usize));
        pairing.find_copies_of_damage(&mut assessments);
        for same in names() {
            let first = assessments[same[0] as usize];
            same.iter().for_each(|file| assessments[*file as usize] = first);
        }
        assessments
    }
}

impl Pairing<'_, '_> {
    fn known(&self, record: usize) -> Baseline {
        self.classifier.records.baseline(record)
    }

    /// The record of the file's path, unless another file has taken it.
    fn free_own(&self, file: &FoundFile<'_>) -> Option<usize> {
        file.own.filter(|own| self.taken_by[*own].is_none())
    }

    /// If a file can take the record, how early it is offered, from 0 to 3. The first are those that
    /// would otherwise be reported missing now.
    fn priority(&self, record: usize) -> Option<usize> {
        let is_replaced = match self.scan.states[record] {
            _ if self.taken_by[record].is_some() => return None,
            PathState::Gone => false,
            PathState::Edited | PathState::Deferred => true,
            PathState::Unseen | PathState::Intact | PathState::Present => return None,
        };
        Some(2 * usize::from(self.known(record).is_missing) + usize::from(is_replaced))
    }

    /// Pairs each file of `unpaired` that has this evidence for some record, and removes it there.
    fn pair_by(&mut self, evidence: &'static Evidence, unpaired: &mut Vec<u32>) {
        let (classifier, Evidence { clues, mtime, among }) = (self.classifier, *evidence);
        let mut offered: [Vec<u32>; 4] = Default::default();
        if matches!(among, Among::Vacated | Among::All) {
            for record in 0..classifier.records.len() {
                self.priority(record).inspect(|priority| offered[*priority].push(record as u32));
            }
        }
        let mut vacated = offered.map(|all| {
            Index::new(classifier.records, clues, all.into_iter().map(|it| it as usize))
        });
        unpaired.retain(|&number| {
            let file = &self.scan.file(number as usize);
            let pair = |record: usize, is_taken| {
                let confidence = self.weigh(evidence, record, file)?;
                Some(Pair { record: record as u32, confidence, is_taken })
            };
            let own = self.free_own(file).filter(|_| among == Among::Own);
            let taken = (own.into_iter())
                .chain(vacated.iter().flat_map(|index| index.matches(file, mtime)))
                .filter(|record| !self.is_copy_of_edited(evidence, *record, file))
                .find_map(|record| pair(record, true));
            let share = |record| pair(record, false);
            let found = taken.or_else(|| match among {
                Among::Own | Among::Vacated => None,
                Among::All => classifier.matches(clues, mtime, file).find_map(share),
                Among::Outside => {
                    classifier.index(clues, false).matches(file, mtime).find_map(share)
                }
            });
            if let Some(record) = taken.map(|pair| pair.record as usize) {
                self.priority(record).inspect(|priority| vacated[*priority].remove(record));
                self.taken_by[record] = Some(evidence);
            }
            self.pairs[number as usize] = found;
            found.is_none()
        });
    }

    /// Whether the file is a backup that was made before the record's file was edited. That has not moved.
    fn is_copy_of_edited(&self, evidence: &Evidence, record: usize, file: &FoundFile<'_>) -> bool {
        self.scan.states[record] == PathState::Edited
            && file.own.is_none()
            && evidence.has(Content)
            && !evidence.has(Inode)
    }

    /// What the evidence is worth for this record and file. `None` if it does not pair them.
    fn weigh(
        &self,
        evidence: &Evidence,
        record: usize,
        file: &FoundFile<'_>,
    ) -> Option<Confidence> {
        let (known, now) = (self.known(record), file.stat_data);
        let (condition, is_empty) = (file.compare(&known), now.size == 0);
        let has_same_time = || may_be_same_time(known.stat_data.mtime, now.mtime);
        let sure_if = |holds: bool| holds.then_some(Confidence::Sure);
        if evidence.has(Content) != (condition == Condition::Ok) || condition == Condition::Edited {
            None
        } else if evidence.has(Inode) {
            sure_if(evidence.has(Content) && !is_empty).or_else(|| self.weigh_inode(record, file))
        } else if is_empty && (evidence.has(Content) || evidence.has(BadContent)) {
            // All empty files have one content, so it only helps to recognise one that has left its path.
            let is_telling = evidence.has(BaseName) || evidence.has(BadContent);
            sure_if(is_telling && evidence.among == Among::Vacated && has_same_time())
        } else if evidence.has(Content) {
            // Without the mtime, content counts neither from outside, nor against a sign of rot in place.
            let looks_damaged = |own| file.compare(&self.known(own)).is_damage();
            let counts_alone = || {
                self.classifier.covered[record] && !self.free_own(file).is_some_and(looks_damaged)
            };
            sure_if((has_same_time() || counts_alone()) && !self.is_superseded(record, file))
        } else if evidence.has(BadContent) {
            Some(Confidence::Sure)
        } else if evidence.among == Among::Own {
            sure_if(!evidence.has(Size) || known.stat_data.size == now.size)
        } else {
            self.weigh_likeness(evidence, record, file)
        }
    }

    /// Whether the record is displaced, and one whose file is not missing has the same content.
    fn is_superseded(&self, record: usize, file: &FoundFile<'_>) -> bool {
        let same_content = || self.classifier.index(&[Content], true).matches(file, Mtime::Any);
        is_displaced(self.classifier.records.name(record))
            && same_content().any(|other| !self.known(other).is_missing)
    }

    /// `None` unless the file is in the very inode that the record was made from.
    fn weigh_inode(&self, record: usize, file: &FoundFile<'_>) -> Option<Confidence> {
        let (known, now) = (self.known(record), file.stat_data);
        // If the good content was just read from that inode, a file with other content is elsewhere.
        let was_read_intact = self.scan.states[record] == PathState::Intact
            || self.taken_by[record].is_some_and(|it| it.has(Content) && it.has(Inode));
        // A deleted file's number goes to the next new one.
        let is_reused = || match self.file_system.birth_time(file) {
            Some(birth) => birth > known.stat_data.ctime,
            None => known.stat_data.size != now.size,
        };
        if known.stat_data.inode != now.inode
            || was_read_intact && !file.holds(&known)
            || is_reused()
        {
            return None;
        }
        match self.file_system.disk_of(record, file) {
            DiskMatch::Same => Some(Confidence::Sure),
            DiskMatch::Unknown => Some(Confidence::Likely),
            DiskMatch::Other => None,
        }
    }

    /// For a file that has only its mtime, and perhaps its size or name, in common with the record.
    fn weigh_likeness(
        &self,
        evidence: &Evidence,
        record: usize,
        file: &FoundFile<'_>,
    ) -> Option<Confidence> {
        let (now, is_inside) = (file.stat_data, evidence.among != Among::Outside);
        let is_unique = || {
            let mut peers =
                self.classifier.index(evidence.clues, is_inside).matches(file, Mtime::Exact);
            has_fraction(now.mtime) && peers.all(|peer| peer == record)
        };
        let needs_unique = evidence.mtime == Mtime::Unique;
        if needs_unique && !is_unique() || !is_inside && !self.file_system.has_left(record, file) {
            return None;
        }
        let was_copied_since = now.ctime > self.known(record).verified_at && now.ctime != now.mtime;
        match (is_inside, self.file_system.disk_of(record, file)) {
            (true, DiskMatch::Same) => Some(Confidence::Sure),
            (true, _) if was_copied_since => Some(Confidence::Sure),
            (true, DiskMatch::Other) => None,
            (false, DiskMatch::Same) if needs_unique => Some(Confidence::Sure),
            (false, DiskMatch::Same) => Some(Confidence::Likely),
            _ => Some(Confidence::Possible),
        }
    }

    /// Keeps or drops the pairs that are not [sure](Confidence), by how the other files of their disks compare.
    fn drop_pairs_of_other_disks(&mut self) {
        let (mut agreeing, mut differing) = (self.scan.copies.clone(), HashMap::new());
        for (number, pair) in self.pairs.iter().enumerate() {
            let (Some(pair), file) = (pair, self.scan.file(number)) else { continue };
            if file.holds(&self.known(pair.record as usize)) {
                *agreeing.entry(file.device).or_default() += 1;
            } else if pair.confidence != Confidence::Sure {
                *differing.entry(file.device).or_insert(0) += 1;
            }
        }
        for (number, slot) in self.pairs.iter_mut().enumerate() {
            let Some(pair) = slot.filter(|it| it.confidence != Confidence::Sure) else { continue };
            let device = self.scan.file(number).device;
            let allowed = agreeing.get(&device).copied().unwrap_or(0);
            let allowed = allowed.max((pair.confidence == Confidence::Likely).into());
            if differing.get(&device).is_some_and(|count| *count > allowed) {
                *slot = None;
                self.taken_by[pair.record as usize].take_if(|_| pair.is_taken);
            }
        }
    }

    fn assess(&self, number: usize) -> Assessment {
        let (file, pair) = (self.scan.file(number), self.pairs[number]);
        if let Some(Pair { record, is_taken, .. }) = pair {
            let record = record as usize;
            let has_moved = is_taken && file.own != Some(record);
            let condition = file.compare(&self.known(record));
            if condition.is_damage() {
                return Assessment::of(condition, record, has_moved);
            } else if has_moved || self.has_moved_in(record, &file) {
                return Assessment::of(Condition::Moved, record, true);
            }
        }
        // What is left is compared with the record of its path, but is not called damaged if it is
        // known to be another file: a healthy copy, or one whose predecessor was renamed.
        let Some(own) = file.own else { return Assessment::NEW };
        let (known, was_renamed) =
            (self.known(own), self.taken_by[own].is_some_and(|it| it.has(Inode)));
        let is_another =
            pair.is_some() || was_renamed && known.stat_data.size != file.stat_data.size;
        match file.compare(&known) {
            condition if condition.is_damage() && is_another => Assessment::NEW,
            condition => Assessment::of(condition, own, false),
        }
    }

    /// Whether a healthy file has come from outside the scrubbed paths, and taken another's name.
    /// That is no edit: the other may have gone the opposite way, and needs its digest.
    fn has_moved_in(&self, record: usize, file: &FoundFile<'_>) -> bool {
        // A mirror gets new versions from its source's files of the same names.
        let is_mirrored = self.known(record).stat_data.inode != file.stat_data.inode
            && base_name(self.classifier.records.name(record)) == base_name(file.name);
        file.own.is_some()
            && self.scan.states[record] == PathState::Unseen
            && !is_mirrored
            && self.file_system.has_left(record, file)
            && self.file_system.disk_of(record, file) == DiskMatch::Same
    }

    /// Damage may have been copied before this scrub, the first to see it. No record has that bad
    /// content yet, so the ranking cannot find such copies.
    fn find_copies_of_damage(&self, assessments: &mut [Assessment]) {
        let deferred = assessments.iter().enumerate().filter(|(_, it)| it.condition.is_damage());
        let deferred =
            deferred.filter_map(|(at, it)| Some((self.scan.file(at).digest, it.against()?)));
        let mut damaged = HashMap::<_, Vec<_>>::new();
        for (digest, record) in self.scan.damaged.iter().copied().chain(deferred) {
            damaged.entry(digest).or_default().push(record);
        }
        for (number, assessment) in assessments.iter_mut().enumerate() {
            if self.pairs[number].is_some() || assessment.condition.is_damage() {
                continue;
            }
            let file = self.scan.file(number);
            let originals = damaged.get(&file.digest).filter(|_| file.stat_data.size > 0);
            let against =
                |&record| Assessment::of(file.compare(&self.known(record)), record, false);
            let mut tried = originals.into_iter().flatten().take(MAX_TRIES).map(against);
            *assessment = tried.find(|it| it.condition.is_damage()).unwrap_or(*assessment);
        }
    }
}
