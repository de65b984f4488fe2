//! Changes in memory, by key.

use std::hash::BuildHasher;
use std::io;
use std::sync::Arc;

use hashbrown::{DefaultHashBuilder, HashTable};

use crate::Key;
use crate::engine::format::change::{Action, Change};
use crate::support::sys;

/// Entries lie in one allocation, each a record and an action byte; the hash table holds their
/// numbers. A 5-byte slot keeps far more of the table in the processor's cache than a key would.
pub(crate) struct Overlay {
    entries: Vec<u8>,
    entry_len: usize,
    numbers: HashTable<u32>,
    hasher: DefaultHashBuilder,
}

impl Overlay {
    pub(crate) fn new(width: usize) -> Self {
        Self {
            entries: Vec::new(),
            entry_len: Key::LEN + width + 1,
            numbers: HashTable::new(),
            hasher: DefaultHashBuilder::default(),
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.numbers.len()
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.numbers.is_empty()
    }

    pub(crate) fn width(&self) -> usize {
        self.entry_len - Key::LEN - 1
    }

    #[inline]
    fn change(&self, number: u32) -> Change<'_> {
        let entry = &self.entries[number as usize * self.entry_len..][..self.entry_len];
        let (record, action) = entry.split_at(self.entry_len - 1);
        let action = match action[0] {
            0 => Action::Put,
            1 => Action::Remove,
            _ => Action::RemoveValue,
        };
        Change { action, record }
    }

    #[inline]
    fn hash(&self, key: &Key) -> u64 {
        self.hasher.hash_one(key.rank())
    }

    #[inline]
    fn find(&self, hash: u64, key: &Key) -> Option<u32> {
        self.numbers.find(hash, |&number| self.change(number).key() == *key).copied()
    }

    /// Kept out of the lookups of keys that are not pending.
    #[inline(never)]
    pub(crate) fn get(&self, key: &Key) -> Option<Change<'_>> {
        self.find(self.hash(key), key).map(|number| self.change(number))
    }

    /// `value` has the overlay's width, or is empty for [`Action::Remove`].
    #[inline]
    pub(crate) fn set(&mut self, key: &Key, action: Action, value: &[u8]) {
        let hash = self.hash(key);
        let Some(number) = self.find(hash, key) else {
            return self.append(hash, key, action, value);
        };
        let entry = &mut self.entries[number as usize * self.entry_len..][..self.entry_len];
        entry[Key::LEN..][..value.len()].copy_from_slice(value);
        entry[self.entry_len - 1] = action as u8;
    }

    #[inline]
    fn append(&mut self, hash: u64, key: &Key, action: Action, value: &[u8]) {
        self.try_make_room().expect("no room for more unsaved changes");
        let end = self.entries.len() + self.entry_len;
        self.entries.extend_from_slice(key.as_bytes());
        self.entries.extend_from_slice(value);
        self.entries.resize(end - 1, 0);
        self.entries.push(action as u8);
        self.numbers.insert_unique(hash, self.len() as u32, room_was_made);
    }

    /// Makes sure that one more key can be set without an allocation, which could abort.
    #[inline]
    pub(crate) fn try_make_room(&mut self) -> io::Result<()> {
        self.entries.try_reserve(self.entry_len)?;
        if self.len() == self.numbers.capacity() { self.try_grow() } else { Ok(()) }
    }

    /// Rebuilds the table by reading the entries in order; its own rehash would jump among them.
    #[cold]
    fn try_grow(&mut self) -> io::Result<()> {
        let (mut numbers, capacity) = (HashTable::new(), (self.len() * 2).max(14));
        if u32::try_from(capacity).is_err() || numbers.try_reserve(capacity, room_was_made).is_err()
        {
            return Err(io::ErrorKind::OutOfMemory.into());
        }
        // Hashing a batch first leaves a loop so short that its cache misses overlap.
        let (mut hashes, mut next) = ([0; 64], 0);
        for batch in self.entries.chunks(hashes.len() * self.entry_len) {
            let entries = batch.chunks_exact(self.entry_len);
            let hashes = &mut hashes[..entries.len()];
            for (hash, entry) in hashes.iter_mut().zip(entries) {
                *hash = self.hash(&Key::split(entry).0);
            }
            for &hash in &*hashes {
                numbers.insert_unique(hash, next, room_was_made);
                next += 1;
            }
        }
        self.numbers = numbers;
        Ok(())
    }

    /// The changes in the order in which their keys were first set.
    pub(crate) fn iter(&self) -> impl Iterator<Item = Change<'_>> {
        (0..self.len() as u32).map(|number| self.change(number))
    }

    /// The changes in key order. The order takes 8 bytes a change, and clones share it.
    pub(crate) fn sorted(&self) -> impl Iterator<Item = Change<'_>> + Clone {
        // Sorting plain integers, each 4 bytes of key and a number, is several times faster than
        // comparing keys. The few ties are then settled in full.
        let leading =
            |(number, change): (u64, Change<'_>)| change.key().head() >> 32 << 32 | number;
        let mut order: Vec<u64> = (0..).zip(self.iter()).map(leading).collect();
        order.sort_unstable();
        for ties in order.chunk_by_mut(|a, b| a >> 32 == b >> 32).filter(|ties| ties.len() > 1) {
            ties.sort_unstable_by_key(|&item| self.change(item as u32).key().rank());
        }
        let order = Arc::new(order);
        (0..order.len()).map(move |position| {
            if let Some(&ahead) = order.get(position + 16) {
                // The action byte is read first, and often lies in another cache line than the key.
                let start = ahead as u32 as usize * self.entry_len;
                sys::prefetch(&self.entries[start]);
                sys::prefetch(&self.entries[start + self.entry_len - 1]);
            }
            self.change(order[position] as u32)
        })
    }

    /// The changes that put nothing.
    pub(crate) fn removals(&self) -> Self {
        self.filtered(|change| change.action != Action::Put)
    }

    /// The changes that `keep` accepts.
    pub(crate) fn filtered(&self, mut keep: impl FnMut(Change<'_>) -> bool) -> Self {
        let mut kept = Self::new(self.width());
        for change in self.iter().filter(|change| keep(*change)) {
            kept.set(&change.key(), change.action, change.value());
        }
        kept
    }
}

fn room_was_made(_: &u32) -> u64 {
    unreachable!("the table is grown before it is full")
}
