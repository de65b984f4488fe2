//! A dense copy of an index file in memory, in which a lookup reads one cache line.

use bytemuck::{Pod, Zeroable};
use memmap2::MmapMut;

use super::node::Entry;
use crate::store::format::record::{self, Address};
use crate::support::arithmetic::scale;
use crate::support::sys;

const SLOTS: usize = 8;

#[derive(Clone, Copy)]
#[repr(C)]
struct Bucket {
    /// Of the hashes. They lie together, so that one instruction compares them all.
    tags: [u16; SLOTS],
    /// The data files, counted back from the last.
    ages: [u16; SLOTS],
    offsets: [u32; SLOTS],
}

// SAFETY: it is integers, without padding.
unsafe impl Zeroable for Bucket {}
// SAFETY: as above.
unsafe impl Pod for Bucket {}

/// One entry in 30 then spills into the next bucket, and the copy takes 13 bytes an entry.
const ENTRIES_PER_BUCKET: usize = 5;

pub(crate) enum Hint {
    Absent,
    /// The address of the hash's last record, or now and then of another hash's.
    Likely(Address),
    Unknown,
}

pub(super) struct Hints {
    buckets: MmapMut,
    count: usize,
    last_file: u32,
}

/// Never 0, which marks a free slot.
#[inline]
fn tag_of(hash: u64) -> u16 {
    (hash as u16).max(1)
}

impl Hints {
    /// Each entry comes with its hash's place in the file's range, as a fraction of 2^64. `None` if one
    /// is missing or too old.
    pub(super) fn of(
        entries: impl ExactSizeIterator<Item = Option<(u64, Entry)>>,
        last_file: u32,
    ) -> Option<Self> {
        let count = entries.len() / ENTRIES_PER_BUCKET + 1;
        // With a few to spill into, and one that stays free.
        let mut map = sys::map_zeros((count + 8) * size_of::<Bucket>()).ok()?;
        let buckets = &mut bytemuck::cast_slice_mut::<u8, Bucket>(&mut map)[..count + 7];
        let mut free = 0;
        for entry in entries {
            let (fraction, (hash, address)) = entry?;
            let at = free.max(scale(fraction, count) * SLOTS);
            let (bucket, slot) = (buckets.get_mut(at / SLOTS)?, at % SLOTS);
            bucket.tags[slot] = tag_of(hash);
            bucket.ages[slot] = last_file.checked_sub(record::file_of(address))?.try_into().ok()?;
            bucket.offsets[slot] = record::offset_of(address) as u32;
            free = at + 1;
        }
        Some(Self { buckets: map, count, last_file })
    }

    #[inline]
    pub(super) fn get(&self, fraction: u64, hash: u64) -> Hint {
        let buckets: &[Bucket] = bytemuck::cast_slice(&self.buckets);
        let tag = tag_of(hash);
        for bucket in &buckets[scale(fraction, self.count)..] {
            // Without a branch for each slot, which would wait for the memory.
            let matches = (0..SLOTS).map(|slot| u8::from(bucket.tags[slot] == tag) << slot);
            let slot = matches.fold(0, |all, one| all | one).trailing_zeros() as usize;
            if slot < SLOTS {
                let file = self.last_file - u32::from(bucket.ages[slot]);
                return Hint::Likely(record::start_of(file) | u64::from(bucket.offsets[slot]));
            }
            if bucket.tags[SLOTS - 1] == 0 {
                break;
            }
        }
        Hint::Absent
    }
}
