//! From the remembered files and the found ones to findings. Nothing here touches a disk or a clock.
//!
//! A [`Case`] hears each found file, and then decides. A file is paired with a record by content
//! first, then by inode, then by size, mtime and name. One that only its own record bears on, as most
//! are, gets its verdict [at sight](Judge::at_sight), so that a scrub can report and save as it goes.
//!
//! **A good digest leaves the ledger only through a finding that says so.** Each record stays, or is
//! what a [`Verdict`] was reached against, or has a [`Fate`] that keeps its digest.

mod case;
mod index;
#[cfg(test)]
mod model;
mod pairing;
mod times;

use std::iter;
use std::num::NonZero;

pub(super) use self::case::{Case, Fate, Place};
use self::index::Indexes;
use self::times::{may_be_same_time, rounded_to};
use super::Condition;
use super::ledger::{Baseline, Records, head_of, is_displaced};
use crate::hash::{Algorithm, Digest, Trust};
use crate::support::stat::StatData;

/// A file that has been read.
#[derive(Clone, Copy)]
pub(super) struct Sighting<'a> {
    pub(super) name: &'a [u8],
    /// The record of that name.
    pub(super) own: Option<usize>,
    pub(super) stat_data: StatData,
    pub(super) device: u64,
    pub(super) digest: Digest,
    /// Its digests under the algorithms of records that may be of this file.
    pub(super) others: &'a [Digest],
}

impl Sighting<'_> {
    fn digests(&self) -> impl Iterator<Item = Digest> {
        iter::once(self.digest).chain(self.others.iter().copied())
    }

    fn digest_as(&self, algorithm: Algorithm) -> Digest {
        self.digests().find(|digest| digest.algorithm() == algorithm).unwrap_or(self.digest)
    }

    pub(super) fn holds(&self, known: &Baseline) -> bool {
        self.digest_as(known.digest.algorithm()) == known.digest
    }

    /// What `known` would have as its damage, if this were its file.
    fn damage_for(&self, known: &Baseline) -> u64 {
        head_of(self.digest_as(known.digest.algorithm()))
    }

    /// What the ledger should hold under the file's name, if it was read at `time` and was found
    /// damaged against `damaged`.
    pub(super) fn baseline(&self, time: i64, damaged: Option<&Baseline>) -> Baseline {
        let Some(good) = damaged else { return Baseline::new(self.digest, self.stat_data, time) };
        let mut stat_data = good.stat_data;
        if stat_data != self.stat_data {
            // It follows the file into a copy, and yet never says that nothing has changed.
            (stat_data.inode, stat_data.ctime) =
                (self.stat_data.inode, self.stat_data.ctime.saturating_add(1));
        }
        Baseline { stat_data, is_missing: false, damage: self.damage_for(good), ..*good }
    }
}

/// A record's number. With or without one it takes four bytes, as a million files may wait.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Number(NonZero<u32>);

impl Number {
    fn new(number: usize) -> Self {
        Self(NonZero::<u32>::MIN.saturating_add(number as u32))
    }

    fn get(self) -> usize {
        self.0.get() as usize - 1
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Verdict {
    pub(super) condition: Condition,
    /// The record that the file was judged against.
    against: Option<Number>,
    /// That record has another name, which its file has left.
    pub(super) has_moved: bool,
    /// The file is a healthy twin of one that is remembered outside the scrub.
    is_witness: bool,
}

impl Verdict {
    pub(super) const NEW: Self =
        Self { condition: Condition::New, against: None, has_moved: false, is_witness: false };

    fn of(condition: Condition, against: usize) -> Self {
        Self { condition, against: Some(Number::new(against)), ..Self::NEW }
    }

    pub(super) fn against(&self) -> Option<usize> {
        self.against.map(Number::get)
    }
}

/// Where a record's file is or was, seen from a found file.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Disk {
    Same,
    /// Also if the record's name leads to a twin: another file with the found one's inode number.
    Other,
    /// It is not on the found file's disk now, but that disk may have been mounted there.
    Unknown,
}

/// Facts that are too dear to gather for every file. They are asked for before a file is called
/// damaged on the word of a record with another name.
pub(super) trait Surroundings {
    fn disk_of(&self, record: usize, file: &Sighting<'_>) -> Disk;
    /// Whether the record's name has no file, or plainly another than its own, which may be `file`.
    fn has_left(&self, record: usize, file: &Sighting<'_>) -> bool;
    /// Whether the nearest directory that is left above the record's name is empty, as a mount point is.
    fn is_amid_nothing(&self, record: usize) -> bool;
    /// When the file was made, where that is kept.
    fn birth_of(&self, file: &Sighting<'_>) -> Option<i64>;
}

pub(super) struct Judge<'a> {
    records: &'a Records,
    indexes: Indexes<'a>,
    trust: Trust,
}

impl<'a> Judge<'a> {
    /// `covered` says of each record whether it is under a root of the scrub.
    pub(super) fn new(records: &'a Records, covered: &'a [bool], trust: Trust) -> Self {
        Self { records, indexes: Indexes::new(records, covered), trust }
    }

    /// The condition of a file that is taken to be the one that `known` was made from.
    pub(super) fn compare(&self, known: &Baseline, file: &Sighting<'_>) -> Condition {
        if file.holds(known) {
            Condition::Ok
        } else if self.trust.accepts(known.stat_data, file.stat_data) {
            Condition::Corrupt
        } else if may_be_same_time(known.stat_data.mtime, file.stat_data.mtime)
            // The original of a copy that lost precision. An edit would be later than the reading.
            || file.stat_data.mtime < known.time
                && rounded_to(known.stat_data.mtime).contains(&file.stat_data.mtime)
            || known.damage == file.damage_for(known)
            // A damaged file's record keeps the good mtime, and has a later touch only as its ctime.
            || known.damage != 0 && known.stat_data.ctime == file.stat_data.mtime.saturating_add(1)
        {
            Condition::Suspect
        } else {
            Condition::Edited
        }
    }

    /// Whether the file looks damaged beside `hint`, or a record of its name or its inode.
    pub(super) fn may_be_damaged(&self, file: &Sighting<'_>, hint: Option<&Baseline>) -> bool {
        let own = file.own.map(|own| self.records.baseline(own));
        let links = || self.indexes.with_inode_of(file).map(|(_, known)| known);
        !own.is_some_and(|own| file.holds(&own))
            && own
                .into_iter()
                .chain(hint.copied())
                .chain(links())
                .any(|known| self.compare(&known, file).is_damage())
    }

    /// Whether the record's own file may only be away, while `file` has its good content. A move keeps
    /// the inode, or else the mtime and the damage.
    fn may_return(&self, record: usize, file: &Sighting<'_>, around: &dyn Surroundings) -> bool {
        let (name, known) = (self.records.name(record), self.records.baseline(record));
        let has_same_time = may_be_same_time(known.stat_data.mtime, file.stat_data.mtime);
        !is_displaced(name)
            && known.stat_data.inode != file.stat_data.inode
            && (known.damage != 0 || !has_same_time || around.is_amid_nothing(record))
    }

    /// Whether the record has lost its name, and one that has not has the content of `file` too.
    fn is_superseded(&self, record: usize, file: &Sighting<'_>) -> bool {
        is_displaced(self.records.name(record))
            && self.indexes.with_content_of(file).any(|it| !it.is_missing)
    }

    /// The record whose damage the verdict would end.
    fn mended_by(&self, verdict: Verdict) -> Option<usize> {
        let was_damaged = |record: &usize| self.records.baseline(*record).damage != 0;
        verdict.against().filter(|_| !verdict.condition.is_damage()).filter(was_damaged)
    }

    /// The verdict, unless it depends on what else the scrub finds.
    pub(super) fn at_sight(&self, file: &Sighting<'_>) -> Option<Verdict> {
        let (indexes, mut verdict) = (&self.indexes, Verdict::NEW);
        if let Some(own) = file.own {
            let known = self.records.baseline(own);
            verdict = Verdict::of(self.compare(&known, file), own);
            if known.stat_data == file.stat_data {
                return Some(verdict);
            }
            if verdict.condition == Condition::Ok {
                // A file that was cut to nothing may have been moved over an empty one.
                let was_emptied = file.stat_data.size == 0
                    && known.stat_data.inode != file.stat_data.inode
                    && indexes.with_inode_of(file).any(|(_, other)| !file.holds(&other));
                return (!was_emptied).then_some(verdict);
            }
            if verdict.condition.is_damage() {
                let is_same_file = known.damage == file.damage_for(&known)
                    || (known.stat_data.inode, known.stat_data.size)
                        == (file.stat_data.inode, file.stat_data.size);
                return (is_same_file && !indexes.knows_as_good(file)).then_some(verdict);
            }
        }
        if indexes.with_inode_of(file).any(|(record, _)| indexes.covered[record])
            || indexes.has_time_like(file.stat_data.mtime)
            || indexes.knows_as_good(file)
            || indexes.with_damage_of(file).is_some()
        {
            return None;
        }
        let mut twins = indexes.with_inode_of(file).chain(indexes.outsiders_like(file)).peekable();
        let has_twin = twins.peek().is_some();
        verdict.is_witness = twins.any(|(_, known)| file.holds(&known));
        // A twin under another file's name may have moved there.
        (verdict.is_witness && file.own.is_none() || !has_twin).then_some(verdict)
    }
}
