//! Finding the records that bear on a file. Each index is built when it is first needed, so a scrub
//! in which nothing has changed builds none.

use std::hash::{BuildHasher, Hash};
use std::sync::OnceLock;

use hashbrown::DefaultHashBuilder;

use super::Sighting;
use super::times::{is_fine, origins_of, rounded_to};
use crate::scrub::ledger::{Baseline, Records, file_name_in, head_of};
use crate::support::clock::DAY;
use crate::support::stat::{NANOS_PER_SECOND, StatData};

/// How many records that fit a file equally well are tried. Thousands can, as hard links do, and
/// trying each for each would take quadratic time.
pub(super) const MAX_TRIES: usize = 16;

/// Record numbers in the order of a hash of something about them.
type Index = OnceLock<Vec<(u32, u32)>>;

pub(super) struct Indexes<'a> {
    records: &'a Records,
    pub(super) covered: &'a [bool],
    hasher: DefaultHashBuilder,
    times: OnceLock<Vec<i64>>,
    by_content: Index,
    by_damage: Index,
    by_inode: Index,
    by_name: Index,
    by_time: Index,
}

pub(super) fn last_component(name: &[u8]) -> &[u8] {
    file_name_in(name).rsplit(|byte| *byte == b'/').next().unwrap_or(name)
}

impl<'a> Indexes<'a> {
    pub(super) fn new(records: &'a Records, covered: &'a [bool]) -> Self {
        let (hasher, times, by_content, by_damage, by_inode, by_name, by_time) = Default::default();
        Self { records, covered, hasher, times, by_content, by_damage, by_inode, by_name, by_time }
    }

    /// Some of the records whose key is `wanted`. One without a key is not in the index.
    fn find<K: Hash + Eq>(
        &self,
        index: &'a Index,
        wanted: K,
        key_of: impl Fn(usize, &Baseline) -> Option<K>,
    ) -> impl Iterator<Item = (usize, Baseline)> {
        let hash = |key: &K| self.hasher.hash_one(key) as u32;
        let index = index.get_or_init(|| {
            let entry = |(number, known)| Some((hash(&key_of(number, &known)?), number as u32));
            let mut index = Vec::from_iter(self.records.baselines().filter_map(entry));
            index.sort_unstable();
            index
        });
        let wanted_hash = hash(&wanted);
        index[index.partition_point(|(hash, _)| *hash < wanted_hash)..]
            .iter()
            .take_while(move |(hash, _)| *hash == wanted_hash)
            .map(|(_, number)| (*number as usize, self.records.baseline(*number as usize)))
            .filter(move |(number, known)| key_of(*number, known).as_ref() == Some(&wanted))
            .take(MAX_TRIES)
    }

    /// Records in the scrub with the file's content. That a file is empty says nothing.
    pub(super) fn with_content_of(&self, file: &Sighting<'_>) -> impl Iterator<Item = Baseline> {
        let key_of = |number: usize, known: &Baseline| self.covered[number].then_some(known.digest);
        let digests = file.digests().filter(|_| file.stat_data.size > 0);
        digests
            .flat_map(move |own| self.find(&self.by_content, own, key_of))
            .map(|(_, known)| known)
    }

    pub(super) fn knows_as_good(&self, file: &Sighting<'_>) -> bool {
        self.with_content_of(file).next().is_some()
    }

    /// A record whose file was last found with this very content, and damaged.
    pub(super) fn with_damage_of(&self, file: &Sighting<'_>) -> Option<usize> {
        let key_of = |_, known: &Baseline| Some(known.damage).filter(|damage| *damage != 0);
        let find = |own| Some(self.find(&self.by_damage, head_of(own), key_of).next()?.0);
        file.digests().filter(|_| file.stat_data.size > 0).find_map(find)
    }

    /// Records with the file's inode number and mtime, on whatever disk.
    pub(super) fn with_inode_of(
        &self,
        file: &Sighting<'_>,
    ) -> impl Iterator<Item = (usize, Baseline)> {
        let key = |stat_data: StatData| (stat_data.inode, stat_data.mtime);
        self.find(&self.by_inode, key(file.stat_data), move |number, known| {
            (!self.records.is_scar(number)).then(|| key(known.stat_data))
        })
    }

    fn is_outsider(&self, number: usize) -> bool {
        !self.covered[number] && !self.records.is_scar(number)
    }

    /// The record outside the scrub with the file's size and mtime, if that has a fraction and no
    /// other there has both.
    pub(super) fn only_peer_of(&self, file: &Sighting<'_>) -> Option<(usize, Baseline)> {
        let key = |stat_data: StatData| {
            is_fine(stat_data.mtime).then_some((stat_data.size, stat_data.mtime))
        };
        let mut peers = self.find(&self.by_time, key(file.stat_data)?, move |number, known| {
            key(known.stat_data).filter(|_| self.is_outsider(number))
        });
        peers.next().filter(|_| peers.next().is_none())
    }

    /// That record, and those outside the scrub with the file's size, last name and mtime. That may
    /// since have lost its fraction, as in a tar file.
    pub(super) fn outsiders_like<'b>(
        &'b self,
        file: &Sighting<'b>,
    ) -> impl Iterator<Item = (usize, Baseline)> {
        let key = |name, stat_data: StatData| {
            (last_component(name), stat_data.size, stat_data.mtime.div_euclid(NANOS_PER_SECOND))
        };
        let times = rounded_to(file.stat_data.mtime);
        let namesakes =
            self.find(&self.by_name, key(file.name, file.stat_data), move |number, known| {
                self.is_outsider(number).then(|| key(self.records.name(number), known.stat_data))
            });
        let namesakes = namesakes.filter(move |(_, known)| times.contains(&known.stat_data.mtime));
        self.only_peer_of(file).into_iter().chain(namesakes)
    }

    /// The mtimes of the records in the scrub from `first` to `last`.
    fn times(&self, first: i64, last: i64) -> &[i64] {
        let times = self.times.get_or_init(|| {
            let numbers = (0..self.records.len()).filter(|number| self.covered[*number]);
            let time_of = |number| self.records.baseline(number).stat_data.mtime;
            let mut times = Vec::from_iter(numbers.map(time_of));
            times.sort_unstable();
            times
        });
        between(times, first, last)
    }

    /// Whether a record in the scrub has an mtime that may have become `now`.
    pub(super) fn has_time_like(&self, now: i64) -> bool {
        let near = self.times(now.saturating_sub(DAY), now.saturating_add(DAY));
        !near.is_empty()
            && origins_of(now).any(|times| !between(near, *times.start(), *times.end()).is_empty())
    }

    pub(super) fn is_time_unique(&self, time: i64) -> bool {
        self.times(time, time).len() == 1
    }
}

fn between(sorted: &[i64], first: i64, last: i64) -> &[i64] {
    let rest = &sorted[sorted.partition_point(|time| *time < first)..];
    match rest.first() {
        Some(time) if *time <= last => &rest[..rest.partition_point(|time| *time <= last)],
        _ => &[],
    }
}
