//! Lookups in a table that is still on the disk, where each costs the number of its reads.
//!
//! A search touches two or three pages in turn. So before it starts, all the pages that it is likely
//! to touch are asked for in one read.

use std::sync::atomic::{AtomicI32, Ordering};

use memmap2::Mmap;

use super::search;
use crate::Key;
use crate::support::sys;

/// The key range is cut into 4, 16, and so on to 4,096 slices.
const LEVELS: u32 = 6;
const UNKNOWN: i32 = i32::MIN;

/// Reading this much takes about half as long again as reading one page.
const LONGEST_TILE: usize = 64 << 10;
const SHORTEST_TILE: usize = 4 << 10;
const LOOKUPS_PER_DOUBLING: usize = 300;

/// For each slice of the key range, how far a key in it lay from its place in an even spread.
/// Neighbours lie off by about as much, so each lookup narrows the later ones.
pub(crate) struct Guide {
    drifts: Box<[AtomicI32]>,
}

impl Guide {
    /// `None` if most of the file is in memory, or the system does not say.
    pub(crate) fn if_cold(map: &Mmap) -> Option<Self> {
        const SAMPLES: usize = 8;
        let is_absent = |sample: usize| !sys::is_resident(map, map.len() / SAMPLES * sample);
        let unknown = |_| AtomicI32::new(UNKNOWN);
        ((1..SAMPLES).filter(|sample| is_absent(*sample)).count() > SAMPLES / 2)
            .then(|| Self { drifts: (0..2 << (2 * LEVELS)).map(unknown).collect() })
    }

    fn drift(&self, level: u32, key: &Key) -> &AtomicI32 {
        let slices = 1 << (2 * level);
        &self.drifts[slices + search::scale(key.head(), slices)]
    }

    /// Where the key probably lies among `len` records, and by how many that may be off.
    pub(crate) fn predict(&self, key: &Key, len: usize) -> (usize, usize) {
        let known = (1..=LEVELS).rev().find_map(|level| {
            let drift = self.drift(level, key).load(Ordering::Relaxed);
            (drift != UNKNOWN).then_some((level, drift))
        });
        let (level, drift) = known.unwrap_or((0, 0));
        let position = search::scale(key.head(), len).saturating_add_signed(drift as isize);
        // About two standard deviations.
        (position.min(len.saturating_sub(1)), (len >> (2 * level)).isqrt())
    }

    pub(crate) fn learn(&self, key: &Key, position: usize, len: usize) {
        if let Ok(drift) = i32::try_from(position as i64 - search::scale(key.head(), len) as i64) {
            (1..=LEVELS).for_each(|level| self.drift(level, key).store(drift, Ordering::Relaxed));
        }
    }
}

/// Starts one read of the tiles within `doubt` bytes of `offset`. Tiles grow with the number of
/// lookups so far, since ever more of what they bring will be used.
pub(crate) fn read_around(map: &Mmap, offset: usize, doubt: usize, lookups: usize) {
    let tile = (SHORTEST_TILE << (lookups / LOOKUPS_PER_DOUBLING).min(8)).min(LONGEST_TILE);
    let doubt = doubt.min(LONGEST_TILE);
    let start = offset.saturating_sub(doubt) / tile * tile;
    sys::will_need(map, start..(offset + doubt + 1).next_multiple_of(tile).min(map.len()));
}
