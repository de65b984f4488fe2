//! A dense copy of an index file in memory, in which a lookup reads one cache line.

use memmap2::MmapMut;

use super::node::{Entry, scale};
use crate::store::format::record::{self, Address};
use crate::support::sys;

/// A slot has 20 bits of the hash, 12 that count back from the last data file, and an offset.
type Bucket = [u64; SLOTS];
const SLOTS: usize = 8;
const TAG_SHIFT: u32 = 44;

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
fn tag_of(hash: u64) -> u64 {
    (hash & u64::MAX >> TAG_SHIFT).max(1)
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
        let slots = &mut bytemuck::cast_slice_mut::<u8, u64>(&mut map)[..(count + 7) * SLOTS];
        let mut free = 0;
        for entry in entries {
            let (fraction, (hash, address)) = entry?;
            let age =
                last_file.checked_sub(record::file_of(address)).filter(|age| *age < 1 << 12)?;
            free = free.max(scale(fraction, count) * SLOTS) + 1;
            *slots.get_mut(free - 1)? = tag_of(hash) << TAG_SHIFT
                | record::start_of(age)
                | record::offset_of(address) as u64;
        }
        Some(Self { buckets: map, count, last_file })
    }

    #[inline]
    pub(super) fn get(&self, fraction: u64, hash: u64) -> Hint {
        let buckets: &[Bucket] = bytemuck::cast_slice(&self.buckets);
        let tag = tag_of(hash);
        for bucket in &buckets[scale(fraction, self.count)..] {
            // Without a branch for each slot, which would wait for the memory.
            let tagged =
                bucket.iter().map(|slot| slot & u64::from(slot >> TAG_SHIFT == tag).wrapping_neg());
            match tagged.fold(0, u64::max) {
                0 if bucket[SLOTS - 1] == 0 => break,
                0 => {}
                slot => {
                    let file = self.last_file - (record::file_of(slot) & 0xfff);
                    return Hint::Likely(record::start_of(file) | record::offset_of(slot) as u64);
                }
            }
        }
        Hint::Absent
    }
}
