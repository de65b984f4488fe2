//! Finding the records that have some clues and an mtime in common with a file.

use std::collections::BTreeSet;
use std::hash::BuildHasher;
use std::iter;
use std::ops::RangeInclusive;

use hashbrown::DefaultHashBuilder;

use super::evidence::{Clue, Mtime};
use super::file::FoundFile;
use super::times::{origins_of, rounded_to};
use crate::hash::Digest;
use crate::scrub::ledger::{Baseline, Records, digest_prefix, without_suffix};
use crate::support::clock::DAY;

/// How many records that fit a file equally well are tried. Thousands can, as hard links do, and
/// trying each for each would take quadratic time.
pub(super) const MAX_TRIES: usize = 16;

pub(super) fn base_name(name: &[u8]) -> &[u8] {
    without_suffix(name).rsplit(|byte| *byte == b'/').next().unwrap_or(name)
}

pub(super) struct Index<'a> {
    records: &'a Records,
    clues: &'static [Clue],
    hasher: DefaultHashBuilder,
    /// For each record, half of its key, its mtime and its number.
    entries: BTreeSet<(u32, i64, u32)>,
}

impl<'a> Index<'a> {
    pub(super) fn new(
        records: &'a Records,
        clues: &'static [Clue],
        numbers: impl Iterator<Item = usize>,
    ) -> Self {
        let index = Self { records, clues, hasher: Default::default(), entries: BTreeSet::new() };
        let needs_damage = clues.contains(&Clue::BadContent);
        let numbers = numbers.filter(|at| !needs_damage || records.baseline(*at).bad_digest != 0);
        let mut entries = Vec::from_iter(numbers.map(|number| index.entry(number)));
        // The set's own sort would need as much memory again.
        entries.sort_unstable();
        Self { entries: BTreeSet::from_iter(entries), ..index }
    }

    pub(super) fn remove(&mut self, number: usize) {
        self.entries.remove(&self.entry(number));
    }

    fn entry(&self, number: usize) -> (u32, i64, u32) {
        let known = self.records.baseline(number);
        (self.key(self.records.name(number), &known) as u32, known.stat_data.mtime, number as u32)
    }

    /// A hash of the clues.
    fn key(&self, name: &[u8], known: &Baseline) -> u64 {
        self.clues.iter().fold(0, |key, clue| match clue {
            Clue::Content => self.hasher.hash_one((key, known.digest.as_bytes())),
            Clue::BadContent => self.hasher.hash_one((key, known.bad_digest)),
            Clue::Inode => self.hasher.hash_one((key, known.stat_data.inode)),
            Clue::Size => self.hasher.hash_one((key, known.stat_data.size)),
            Clue::BaseName => self.hasher.hash_one((key, base_name(name))),
        })
    }

    /// The records that match `file`, those with the likeliest mtime first. One may come twice.
    pub(super) fn matches(
        &self,
        file: &FoundFile<'_>,
        mtime: Mtime,
    ) -> impl Iterator<Item = usize> {
        let with_digest = move |digest: Digest| {
            let bad_digest = digest_prefix(digest);
            let found = Baseline { bad_digest, ..Baseline::new(digest, file.stat_data, 0) };
            let key = self.key(file.name, &found);
            let has_key = move |number: &usize| {
                self.key(self.records.name(*number), &self.records.baseline(*number)) == key
            };
            self.near(key as u32, file.stat_data.mtime, mtime).filter(has_key)
        };
        let digests = file.digests().filter(|_| !self.entries.is_empty());
        digests.flat_map(with_digest).take(MAX_TRIES)
    }

    fn near(&self, key: u32, now: i64, mtime: Mtime) -> impl Iterator<Item = usize> {
        let during = move |times: RangeInclusive<i64>| {
            self.entries.range((key, *times.start(), 0)..=(key, *times.end(), u32::MAX))
        };
        // There are dozens of possible shifts. Only those that come near a record are looked up.
        let shifted = iter::once_with(move || {
            let mut nearby = during(now.saturating_sub(DAY)..=now.saturating_add(DAY));
            let first = nearby.next()?.1;
            let last = nearby.next_back().map_or(first, |entry| entry.1);
            Some(origins_of(now).filter(move |it| *it.start() <= last && first <= *it.end()))
        });
        let shifted = shifted.take(matches!(mtime, Mtime::Shifted | Mtime::Any).into());
        iter::once(now..=now)
            .chain((mtime == Mtime::Rounded).then(|| rounded_to(now)))
            .chain(shifted.flatten().flatten())
            .chain((mtime == Mtime::Any).then_some(i64::MIN..=i64::MAX))
            .flat_map(during)
            .map(|entry| entry.2 as usize)
    }
}
