//! The entries of the newest records, in memory.
//!
//! It is a table of our own so that a slot can be asked for before a write, and be at hand after it.

use super::node::Entry;
use crate::store::format::record::Address;
use crate::support::sys;

const FREE: Entry = (0, Address::MAX);

/// Linear probing, in slots that are at most half full.
#[derive(Default)]
pub(super) struct Tail {
    /// None, or a power of two.
    slots: Box<[Entry]>,
    len: usize,
}

impl Tail {
    pub(super) fn len(&self) -> usize {
        self.len
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = Entry> {
        self.slots.iter().copied().filter(|slot| slot.1 != FREE.1)
    }

    /// The slot that has `hash`, or the free one that would.
    #[inline]
    fn slot_of(&self, hash: u64) -> Option<usize> {
        let mask = self.slots.len().checked_sub(1)?;
        let mut at = hash as usize & mask;
        while self.slots[at].1 != FREE.1 && self.slots[at].0 != hash {
            at = (at + 1) & mask;
        }
        Some(at)
    }

    #[inline]
    pub(super) fn prefetch(&self, hash: u64) {
        self.slots
            .get(hash as usize & self.slots.len().wrapping_sub(1))
            .inspect(|slot| sys::prefetch(*slot));
    }

    #[inline]
    pub(super) fn find(&self, hash: u64) -> Option<Address> {
        Some(self.slots[self.slot_of(hash)?].1).filter(|address| *address != FREE.1)
    }

    #[inline]
    pub(super) fn insert(&mut self, entry: Entry) {
        if 2 * self.len >= self.slots.len() {
            *self = Self::of(2 * self.len, self.iter());
        }
        if let Some(at) = self.slot_of(entry.0) {
            self.len += usize::from(std::mem::replace(&mut self.slots[at], entry).1 == FREE.1);
        }
    }

    /// Keeps the entries from `start` on, and gives back the memory of the rest.
    pub(super) fn trim(&mut self, start: Address) {
        let older = std::mem::take(self);
        let kept = || older.iter().filter(|entry| entry.1 >= start);
        if let count @ 1.. = kept().count() {
            *self = Self::of(count, kept());
        }
    }

    #[cold]
    fn of(room: usize, entries: impl Iterator<Item = Entry>) -> Self {
        let mut tail =
            Self { slots: vec![FREE; (2 * room).max(64).next_power_of_two()].into(), len: 0 };
        for entry in entries {
            tail.slot_of(entry.0).inspect(|at| tail.slots[*at] = entry);
            tail.len += 1;
        }
        tail
    }
}
