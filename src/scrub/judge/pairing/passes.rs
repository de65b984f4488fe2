//! The kinds of evidence that pair a file with a record whose name was vacated, strongest first.

use std::collections::BTreeSet;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::iter;
use std::ops::RangeInclusive;

use crate::hash::Digest;
use crate::scrub::judge::index::{MAX_TRIES, last_component};
use crate::scrub::judge::times::{origins_of, rounded_to};
use crate::scrub::judge::{Place, Sighting};
use crate::scrub::ledger::{Baseline, Records, head_of};
use crate::support::stat::StatData;

/// Something that a file and a record have in common.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Clue {
    Content,
    /// The bad content that the record's file last had.
    Damage,
    Inode,
    Size,
    /// The last component.
    Name,
    /// The mtime, to the nanosecond.
    ExactTime,
    /// The mtime, but for rounding. Files of one size are often written whole hours apart.
    RoundedTime,
    /// The mtime, but for rounding and time zones.
    Time,
}

pub(super) type Pass = &'static [Clue];

pub(super) const BY_CONTENT: [Pass; 4] = [
    &[Clue::Content, Clue::Inode, Clue::ExactTime],
    &[Clue::Content, Clue::Name, Clue::Time],
    &[Clue::Content, Clue::Time],
    &[Clue::Content],
];

pub(super) const BY_IDENTITY: [Pass; 3] =
    [&[Clue::Inode, Clue::Time], &[Clue::Damage, Clue::Time], &[Clue::Damage]];

/// For a copy, which has neither the inodes nor, where it has rotted, the content.
pub(super) const BY_SIZE: [Pass; 2] =
    [&[Clue::Name, Clue::Size, Clue::Time], &[Clue::Size, Clue::RoundedTime]];

/// For a copy that was also cut short.
pub(super) const BY_TIME: [Pass; 2] = [&[Clue::Name, Clue::Time], &[Clue::ExactTime]];

/// The key, the mtime, the rank and the number of a record.
pub(super) type Entry = (u64, i64, u8, u32);

/// The records that one pass has yet to pair.
pub(super) struct Pool {
    pass: Pass,
    entries: BTreeSet<Entry>,
}

impl Pool {
    pub(super) fn new(
        pass: Pass,
        records: &Records,
        free: impl Iterator<Item = (usize, Place)>,
    ) -> Self {
        let entry = |(number, place): (usize, Place)| {
            let known: Baseline = records.baseline(number);
            let key =
                key_of(pass, records.name(number), known.stat_data, known.digest, known.damage);
            // Of equals, the one that would otherwise be reported missing now.
            let rank = 2 * u8::from(known.is_missing) + u8::from(place != Place::Gone);
            let time = if is_timed(pass) { known.stat_data.mtime } else { 0 };
            let has_key = known.damage != 0 || !pass.contains(&Clue::Damage);
            has_key.then_some((key, time, rank, number as u32))
        };
        Self { pass, entries: free.filter_map(entry).collect() }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// The best of the records that have the pass's clues in common with `file`.
    pub(super) fn candidates(&self, file: &Sighting<'_>) -> impl Iterator<Item = Entry> {
        let (pass, now) = (self.pass, file.stat_data.mtime);
        let during = |key, times: RangeInclusive<i64>| {
            self.entries.range((key, *times.start(), 0, 0)..=(key, *times.end(), u8::MAX, u32::MAX))
        };
        let with_key = move |key| {
            let exact = if is_timed(pass) { now..=now } else { 0..=0 };
            let rounded = pass.contains(&Clue::RoundedTime).then(|| rounded_to(now));
            let shifted = iter::once_with(move || {
                let is_worth_it =
                    pass.contains(&Clue::Time) && during(key, i64::MIN..=i64::MAX).next().is_some();
                origins_of(now).take(if is_worth_it { usize::MAX } else { 0 })
            });
            let times = iter::once(exact).chain(rounded).chain(shifted.flatten());
            times.flat_map(move |times| during(key, times))
        };
        let key = move |digest| key_of(pass, file.name, file.stat_data, digest, head_of(digest));
        file.digests().map(key).flat_map(with_key).copied().take(MAX_TRIES)
    }

    pub(super) fn remove(&mut self, entry: Entry) {
        self.entries.remove(&entry);
    }
}

pub(super) fn is_timed(pass: Pass) -> bool {
    matches!(pass.last(), Some(Clue::ExactTime | Clue::RoundedTime | Clue::Time))
}

fn key_of(pass: Pass, name: &[u8], stat_data: StatData, digest: Digest, damage: u64) -> u64 {
    let mut key = DefaultHasher::new();
    for clue in pass {
        match clue {
            Clue::Content => digest.as_bytes().hash(&mut key),
            Clue::Damage => damage.hash(&mut key),
            Clue::Inode => stat_data.inode.hash(&mut key),
            Clue::Size => stat_data.size.hash(&mut key),
            Clue::Name => last_component(name).hash(&mut key),
            Clue::ExactTime | Clue::RoundedTime | Clue::Time => {}
        }
    }
    key.finish()
}
