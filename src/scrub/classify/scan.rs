//! What one scrub has found so far.

use std::collections::HashMap;

use super::file::FoundFile;
use crate::Result;
use crate::hash::Digest;
use crate::scrub::Condition;
use crate::scrub::ledger::Records;

/// A file's condition, and the record that gives it that.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Assessment {
    pub(crate) condition: Condition,
    /// A `u32`, because a million files may be deferred.
    pub(super) against: Option<u32>,
    /// That record has another name, which its file has left.
    pub(crate) has_moved: bool,
    /// The file is a healthy copy of one that is remembered outside the scrubbed paths.
    pub(super) is_copy_from_outside: bool,
}

impl Assessment {
    pub(super) const NEW: Self = Self {
        condition: Condition::New,
        against: None,
        has_moved: false,
        is_copy_from_outside: false,
    };

    pub(super) fn of(condition: Condition, against: usize, has_moved: bool) -> Self {
        Self { condition, against: Some(against as u32), has_moved, is_copy_from_outside: false }
    }

    /// The number of the record that the file was compared with.
    pub(crate) fn against(&self) -> Option<usize> {
        self.against.map(|number| number as usize)
    }
}

/// What is at a record's path.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum PathState {
    /// Nothing that this scrub has read or knows to be gone.
    Unseen,
    /// The good content, in the same inode.
    Intact,
    /// The good content in another inode, or the same file, damaged.
    Present,
    /// Other content under another mtime.
    Edited,
    /// A file whose assessment is deferred.
    Deferred,
    Gone,
}

#[derive(Default)]
pub(crate) struct Scan {
    /// By the number of the record.
    pub(crate) states: Vec<PathState>,
    /// The deferred files, each as its record would be if it were healthy.
    pub(crate) deferred: Records,
    /// For each of those, its own record and its device.
    own_and_device: Vec<(Option<u32>, u64)>,
    others: HashMap<usize, Box<[Digest]>>,
    /// For each device, how many of its files are healthy copies of files outside the scrubbed paths.
    pub(super) copies: HashMap<u64, usize>,
    /// The digest and the record of each damaged file that was not deferred.
    pub(super) damaged: Vec<(Digest, usize)>,
    /// The damaged records whose files are healthy again, and were not deferred.
    pub(super) repaired: Vec<usize>,
}

impl Scan {
    pub(crate) fn new(records: &Records) -> Self {
        Self { states: vec![PathState::Unseen; records.len()], ..Self::default() }
    }

    /// Takes in a file that was read at `time`. Without an assessment it is deferred.
    pub(crate) fn add(
        &mut self,
        records: &Records,
        file: &FoundFile<'_>,
        time: i64,
        assessment: Option<Assessment>,
    ) -> Result<()> {
        if assessment.is_none() {
            self.deferred.push(file.name, &file.baseline(time, None))?;
            if !file.others.is_empty() {
                self.others.insert(self.own_and_device.len(), file.others.into());
            }
            self.own_and_device.push((file.own.map(|own| own as u32), file.device));
        } else if assessment.is_some_and(|assessment| assessment.is_copy_from_outside) {
            *self.copies.entry(file.device).or_default() += 1;
        }
        let Some(own) = file.own else { return Ok(()) };
        let (known, condition) = (records.baseline(own), assessment.map(|it| it.condition));
        if condition.is_some_and(Condition::is_damage) {
            self.damaged.push((file.digest, own));
        } else if condition.is_some() && known.bad_digest != 0 {
            self.repaired.push(own);
        }
        self.states[own] = match condition {
            None => PathState::Deferred,
            Some(Condition::Edited) => PathState::Edited,
            Some(Condition::Ok) if known.stat_data.inode == file.stat_data.inode => {
                PathState::Intact
            }
            Some(_) => PathState::Present,
        };
        Ok(())
    }

    /// A deferred file.
    pub(crate) fn file(&self, number: usize) -> FoundFile<'_> {
        let (found, (own, device)) = (self.deferred.baseline(number), self.own_and_device[number]);
        FoundFile {
            name: self.deferred.name(number),
            own: own.map(|own| own as usize),
            stat_data: found.stat_data,
            device,
            digest: found.digest,
            others: self.others.get(&number).map_or(&[], |others| others),
        }
    }
}
