//! Lookups in a table that is still on the disk, where each costs the number of its reads.
//!
//! A search touches two or three pages in turn. So before it starts, all the pages that it is likely
//! to touch are asked for in one read. And since many lookups are best served by reading everything,
//! each also brings in a little more of the file, in large pieces from its start.

use std::sync::atomic::{AtomicI32, AtomicUsize, Ordering};

use memmap2::Mmap;

use crate::Key;
use crate::support::arithmetic::scale;
use crate::support::sys;

/// The key range is cut into 4, 16, and so on to 4,096 slices.
const LEVELS: u32 = 6;
const UNKNOWN: i32 = i32::MIN;

/// Keys that are further off than this are not spread evenly, and a guess says little.
const MAX_DOUBT: usize = 64 << 10;

/// Reading a file in large pieces takes as long as one small read for this many bytes. So many lookups
/// read only what they need, and by then have gained enough on a B-tree to pay for the rest.
const BYTES_PER_SMALL_READ: usize = 96 << 10;

/// Each later one brings in this much more. A quicker pace would fall behind the B-tree for a while.
const BYTES_PER_LOOKUP: usize = 48 << 10;
const PIECE_LEN: usize = 2 << 20;

/// For each slice of the key range, how far a key in it lay from its place in an even spread.
/// Neighbours lie off by about as much, so each lookup narrows the later ones.
pub(crate) struct Guide {
    drifts: Box<[AtomicI32]>,
    /// The pieces that have been asked for.
    pieces: AtomicUsize,
}

impl Guide {
    /// `None` if most of the file is in memory, or the system does not say.
    pub(crate) fn if_cold(map: &Mmap) -> Option<Self> {
        const SAMPLES: usize = 8;
        let is_absent = |sample: usize| !sys::is_resident(map, map.len() / SAMPLES * sample);
        let unknown = |_| AtomicI32::new(UNKNOWN);
        ((1..SAMPLES).filter(|sample| is_absent(*sample)).count() > SAMPLES / 2).then(|| Self {
            drifts: (0..2 << (2 * LEVELS)).map(unknown).collect(),
            pieces: 0.into(),
        })
    }

    fn drift(&self, level: u32, key: &Key) -> &AtomicI32 {
        let slices = 1 << (2 * level);
        &self.drifts[slices + scale(key.head(), slices)]
    }

    /// Where the key probably lies among `len` records, and by how many that may be off.
    pub(crate) fn predict(&self, key: &Key, len: usize) -> (usize, usize) {
        let known = (1..=LEVELS).rev().find_map(|level| {
            let drift = self.drift(level, key).load(Ordering::Relaxed);
            (drift != UNKNOWN).then_some((level, drift))
        });
        let (level, drift) = known.unwrap_or((0, 0));
        let position = scale(key.head(), len).saturating_add_signed(drift as isize);
        // About two standard deviations.
        (position.min(len.saturating_sub(1)), (len >> (2 * level)).isqrt())
    }

    pub(crate) fn learn(&self, key: &Key, position: usize, len: usize) {
        if let Ok(drift) = i32::try_from(position as i64 - scale(key.head(), len) as i64) {
            (1..=LEVELS).for_each(|level| self.drift(level, key).store(drift, Ordering::Relaxed));
        }
    }

    /// Starts one read of all within `doubt` bytes of `offset`, and one of the next piece if it is due.
    pub(crate) fn read_around(&self, map: &Mmap, offset: usize, doubt: usize, lookups: usize) {
        let (doubt, asked) =
            (doubt.min(MAX_DOUBT), self.pieces.load(Ordering::Relaxed) * PIECE_LEN);
        sys::will_need(
            map,
            offset.saturating_sub(doubt).max(asked)..(offset + doubt + 1).min(map.len()),
        );
        let frugal = (map.len() / BYTES_PER_SMALL_READ).max(128);
        if lookups.saturating_sub(frugal).saturating_mul(BYTES_PER_LOOKUP) > asked {
            self.pieces.fetch_add(1, Ordering::Relaxed);
            sys::will_need(map, asked..(asked + PIECE_LEN).min(map.len()));
        }
    }
}
