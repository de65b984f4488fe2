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
const MAX_MARGIN: usize = 64 << 10;

/// Reading this many bytes in large pieces takes as long as one small read. Until there has been a
/// lookup for every this many bytes, each reads only the pages it needs. The time that this saves
/// over a B-tree then covers reading the rest.
const BYTES_PER_SMALL_READ: usize = 96 << 10;

/// Each later lookup brings in this much more. With more, lookups would for a while be
/// slower than a B-tree's.
const BYTES_PER_LOOKUP: usize = 48 << 10;
const PIECE_LEN: usize = 2 << 20;

/// Remembers, for each slice of the key range, how far a key was found from where an even spread
/// would put it. Its neighbours are off by about as much, so each lookup narrows the later ones.
pub(crate) struct Prefetcher {
    drifts: Box<[AtomicI32]>,
    /// The pieces that have been asked for.
    pieces: AtomicUsize,
}

impl Prefetcher {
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

    /// Starts one read of all within `margin` bytes of `offset`, and one of the next piece if it is due.
    pub(crate) fn read_around(&self, map: &Mmap, offset: usize, margin: usize, lookups: usize) {
        let (margin, asked) =
            (margin.min(MAX_MARGIN), self.pieces.load(Ordering::Relaxed) * PIECE_LEN);
        sys::will_need(
            map,
            offset.saturating_sub(margin).max(asked)..(offset + margin + 1).min(map.len()),
        );
        let lookups_without_read_ahead = (map.len() / BYTES_PER_SMALL_READ).max(128);
        if lookups.saturating_sub(lookups_without_read_ahead).saturating_mul(BYTES_PER_LOOKUP)
            > asked
        {
            self.pieces.fetch_add(1, Ordering::Relaxed);
            sys::will_need(map, asked..(asked + PIECE_LEN).min(map.len()));
        }
    }
}
