//! The index of the records that no index table covers yet. It lies in this process's memory.

use std::io;
use std::ops::RangeInclusive;
use std::sync::atomic::{AtomicU64, Ordering};

use memmap2::MmapMut;

use super::Entry;
use crate::store::format::record::Address;
use crate::support::arithmetic::scale;
use crate::support::sys;

/// A hash table with linear probing. Inserting an entry twice or out of order changes nothing, so
/// threads need no lock to index the same records at once.
pub(in crate::store) struct RecentIndex {
    memory: Memory,
    slots: usize,
}

/// A hash and an address. Zeros are an empty slot.
type Slot = [AtomicU64; 2];

enum Memory {
    Heap(Vec<Slot>),
    /// A large table gets huge pages, and zeros that cost nothing until they are touched.
    Mapped(MmapMut),
}

impl RecentIndex {
    pub(in crate::store) fn with_capacity(entries: usize) -> io::Result<Self> {
        let slots = 2 * entries;
        let memory = match slots {
            ..16_384 => Memory::Heap(crate::store::blob::try_vec(slots)?),
            _ => Memory::Mapped(sys::map_zeros(slots * size_of::<Slot>())?),
        };
        Ok(Self { memory, slots })
    }

    /// The caller must not insert more hashes than this.
    #[inline]
    pub(in crate::store) fn capacity(&self) -> usize {
        self.slots / 2
    }

    #[inline]
    fn slots(&self) -> &[Slot] {
        match &self.memory {
            Memory::Heap(slots) => slots,
            // SAFETY: the mapping is private, writable, aligned and long enough, any bits are an
            // atomic, and it is only ever reached through this slice.
            Memory::Mapped(map) => unsafe {
                std::slice::from_raw_parts(map.as_ptr().cast(), self.slots)
            },
        }
    }

    #[inline]
    fn next(&self, position: usize) -> usize {
        if position + 1 == self.slots { 0 } else { position + 1 }
    }

    #[inline]
    pub(in crate::store) fn prefetch(&self, hash: u64) {
        let slot = &self.slots()[scale(hash, self.slots)];
        // SAFETY: the pointer comes from a reference, and the new one covers no bytes.
        sys::prefetch(unsafe { &*std::ptr::from_ref(slot).cast::<()>() });
    }

    #[inline]
    pub(in crate::store) fn insert(&self, entry: Entry) {
        // A hash of 0 would read as an empty slot. The record tells it from a hash of 1.
        let (slots, hash) = (self.slots(), entry.hash.max(1));
        let mut position = scale(hash, self.slots);
        loop {
            let [slot_hash, slot_address] = &slots[position];
            let found = match slot_hash.load(Ordering::Relaxed) {
                0 => {
                    slot_hash.compare_exchange(0, hash, Ordering::Relaxed, Ordering::Relaxed).err()
                }
                other => Some(other),
            };
            if found.is_none_or(|found| found == hash) {
                slot_address.fetch_max(entry.address.0, Ordering::Release);
                return;
            }
            position = self.next(position);
        }
    }

    #[inline]
    pub(in crate::store) fn find(&self, hash: u64) -> Option<Address> {
        let (slots, hash) = (self.slots(), hash.max(1));
        let mut position = scale(hash, self.slots);
        loop {
            match slots[position][0].load(Ordering::Relaxed) {
                0 => return None,
                found if found == hash => return address_in(&slots[position]),
                _ => position = self.next(position),
            }
        }
    }

    pub(in crate::store) fn entries(
        &self,
        hashes: &RangeInclusive<u64>,
    ) -> impl Iterator<Item = Entry> {
        self.slots().iter().filter_map(|slot| {
            let (address, hash) = (address_in(slot)?, slot[0].load(Ordering::Relaxed));
            hashes.contains(&hash).then_some(Entry { hash, address })
        })
    }
}

/// `None` also for a slot that another thread has claimed and not yet filled.
#[inline]
fn address_in(slot: &Slot) -> Option<Address> {
    Some(Address(slot[1].load(Ordering::Acquire))).filter(|address| address.0 != 0)
}
