//! Everything that one scrub has found, and what becomes of the records whose files it has not.

use std::collections::HashMap;

use super::pairing::Pairing;
use super::{Judge, Number, Sighting, Surroundings, Verdict};
use crate::Result;
use crate::hash::Digest;
use crate::scrub::Condition;
use crate::scrub::ledger::Records;

/// What is under a record's name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Place {
    /// Nothing that this scrub has read or knows to be gone.
    Unseen,
    /// The good content, in the same inode.
    Intact,
    /// The good content in another inode, or the same file, damaged.
    Kept,
    /// Other content under another mtime.
    Edited,
    /// A file that awaits its verdict.
    Taken,
    Gone,
}

impl Place {
    /// Whether the record's file may have gone elsewhere.
    pub(crate) fn is_vacated(self) -> bool {
        matches!(self, Self::Edited | Self::Taken | Self::Gone)
    }
}

/// What becomes of a record whose name no longer has its file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fate {
    /// A file under another name was judged against it, and takes it over.
    Moved,
    /// As above, but that file may be a mere copy, so the record also stays as a displaced one does.
    Copied,
    /// It stays, as missing.
    Missing,
    /// It stays as missing, and makes way for another file's record.
    Displaced,
    /// Its damaged file is restored or rewritten. Whatever else becomes of it, it leaves a scar, since
    /// the bad content may only have been put aside.
    Mended,
}

pub(crate) struct Case {
    pub(crate) places: Vec<Place>,
    /// The files that await their verdicts, each as its record would be if it were healthy.
    pub(crate) waiting: Records,
    /// For each of those, its own record.
    owns: Vec<Option<Number>>,
    /// The first file of each run of them that are on one device, and that device.
    devices: Vec<(usize, u64)>,
    others: HashMap<usize, Box<[Digest]>>,
    /// For each device, how many healthy twins of files that are remembered elsewhere it has.
    pub(super) witnesses: HashMap<u64, usize>,
    /// The content of each file that was damaged at sight, and its record.
    pub(super) damaged: Vec<(Digest, usize)>,
    /// The damaged records whose files were healthy at sight.
    mended: Vec<usize>,
}

impl Case {
    pub(crate) fn new(judge: &Judge<'_>) -> Self {
        let (waiting, owns, devices, others, witnesses, damaged, mended) = Default::default();
        let places = vec![Place::Unseen; judge.records.len()];
        Self { places, waiting, owns, devices, others, witnesses, damaged, mended }
    }

    /// Takes in a file that was read at `time`, with its verdict at sight. Without one it waits.
    pub(crate) fn hear(
        &mut self,
        judge: &Judge<'_>,
        file: &Sighting<'_>,
        time: i64,
        verdict: Option<Verdict>,
    ) -> Result<()> {
        match verdict {
            Some(verdict) if verdict.is_witness => {
                *self.witnesses.entry(file.device).or_default() += 1;
            }
            Some(verdict) if verdict.condition.is_damage() => {
                self.damaged.extend(verdict.against().map(|record| (file.digest, record)));
            }
            Some(verdict) => self.mended.extend(judge.mended_by(verdict)),
            None => {
                self.waiting.push(file.name, &file.baseline(time, None))?;
                if !file.others.is_empty() {
                    self.others.insert(self.owns.len(), file.others.into());
                }
                if self.devices.last().is_none_or(|(_, device)| *device != file.device) {
                    self.devices.push((self.owns.len(), file.device));
                }
                self.owns.push(file.own.map(Number::new));
            }
        }
        if let Some(own) = file.own {
            let is_same_inode =
                || judge.records.baseline(own).stat_data.inode == file.stat_data.inode;
            self.places[own] = match verdict.map(|verdict| verdict.condition) {
                None => Place::Taken,
                Some(Condition::Edited) => Place::Edited,
                Some(Condition::Ok) if is_same_inode() => Place::Intact,
                Some(_) => Place::Kept,
            };
        }
        Ok(())
    }

    /// A waiting file.
    pub(crate) fn file(&self, number: usize) -> Sighting<'_> {
        let found = self.waiting.baseline(number);
        let (_, device) =
            self.devices[self.devices.partition_point(|(first, _)| *first <= number) - 1];
        Sighting {
            name: self.waiting.name(number),
            own: self.owns[number].map(Number::get),
            stat_data: found.stat_data,
            device,
            digest: found.digest,
            others: self.others.get(&number).map_or(&[], |others| others),
        }
    }

    /// The verdict on each waiting file, once `places` says which names are gone.
    pub(crate) fn decide(&self, judge: &Judge<'_>, around: &dyn Surroundings) -> Vec<Verdict> {
        if self.owns.is_empty() {
            return Vec::new();
        }
        Pairing::new(judge, self, around).verdicts()
    }

    /// The records that change other than by getting a found file's digest or stat data. A file
    /// that `is_remembered` turns down neither takes over a record nor displaces one.
    pub(crate) fn fates(
        &self,
        judge: &Judge<'_>,
        around: &dyn Surroundings,
        verdicts: &[Verdict],
        is_remembered: &dyn Fn(usize) -> bool,
    ) -> impl Iterator<Item = (usize, Fate)> + use<> {
        let mut fates = Vec::from_iter(self.places.iter().map(|place| match place {
            Place::Gone => Some(Fate::Missing),
            Place::Taken => Some(Fate::Displaced),
            _ => None,
        }));
        let mut mended = self.mended.clone();
        for (number, verdict) in verdicts.iter().enumerate() {
            let is_remembered = is_remembered(number);
            let scar = verdict.against().filter(|record| judge.records.is_scar(*record));
            // Damage that comes back over the restored file takes no digest away.
            let digest_of = |record| judge.records.baseline(record).digest;
            let goes_on = |own: &Number| scar.map(digest_of) == Some(digest_of(own.get()));
            if let Some(own) = self.owns[number].filter(|own| !is_remembered || goes_on(own)) {
                fates[own.get()] = None;
            }
            if is_remembered {
                mended.extend(judge.mended_by(*verdict));
                scar.into_iter().for_each(|scar| fates[scar] = Some(Fate::Moved));
            }
            let is_own = verdict.against == self.owns[number];
            if let Some(record) = verdict.against().filter(|_| verdict.has_moved || is_own) {
                let moves = is_remembered && self.places[record] == Place::Gone;
                let is_copy = moves
                    && verdict.condition == Condition::Moved
                    && judge.may_return(record, &self.file(number), around);
                fates[record] = moves.then_some(if is_copy { Fate::Copied } else { Fate::Moved });
            }
        }
        let fates =
            fates.into_iter().enumerate().filter_map(|(number, fate)| Some((number, fate?)));
        fates.chain(mended.into_iter().map(|record| (record, Fate::Mended)))
    }
}
