//! Looking up many keys, each some time after its memory was asked for.

use super::delta::Delta;
use super::index::Indexed;
use super::layer::Layer;
use super::snapshot::Snapshot;
use crate::Key;
use crate::support::arithmetic::scale;

/// How many keys ahead records are asked for. The index is asked for twice as far ahead.
const LOOKAHEAD: usize = 16;

/// Gives the saved value of each key, in order.
pub(crate) struct Batch<'a, 'k> {
    snapshot: &'a Snapshot,
    indexed: Option<Indexed<'a>>,
    delta: Option<&'a Delta>,
    keys: &'k [Key],
    /// For the next keys, by their position modulo its length, what the index guessed.
    guesses: [Option<u32>; LOOKAHEAD],
}

impl<'a, 'k> Batch<'a, 'k> {
    #[inline]
    pub(crate) fn new(snapshot: &'a Snapshot, keys: &'k [Key], width: usize) -> Self {
        let (main, delta) = (snapshot.main.as_deref(), snapshot.delta.as_deref());
        main.inspect(|main| main.expect_lookups(keys.len()));
        delta.inspect(|delta| delta.layer.expect_rare_lookups(keys.len()));
        let mut batch = Self {
            snapshot,
            indexed: main.and_then(Layer::indexed),
            delta,
            keys,
            guesses: [None; LOOKAHEAD],
        };
        if let Some(indexed) = &batch.indexed {
            keys.iter().take(2 * LOOKAHEAD).for_each(|key| indexed.prefetch_bucket(key));
            batch
                .guesses
                .iter_mut()
                .zip(keys)
                .for_each(|(slot, key)| *slot = guess(indexed, key, width));
        }
        batch
    }

    /// The value of the key at `position`, which must count up from 0. `width` is the table's.
    #[inline(always)]
    pub(crate) fn get(&mut self, position: usize, width: usize) -> Option<&'a [u8]> {
        let (key, near) = (&self.keys[position], self.keys.get(position + LOOKAHEAD));
        let Some(indexed) = &self.indexed else { return self.get_without_index(key, near) };
        let slot = &mut self.guesses[position % LOOKAHEAD];
        let guessed = *slot;
        if let Some(near) = near {
            *slot = guess(indexed, near, width);
            self.keys.get(position + 2 * LOOKAHEAD).inspect(|far| indexed.prefetch_bucket(far));
        }
        if let Some(delta) = self.delta {
            near.zip(delta.layer.filter()).inspect(|(near, filter)| filter.prefetch(near));
            if let Some(newer) = delta.get(key) {
                return newer.apply(|| None);
            }
        }
        indexed.confirm(guessed? as usize, key, width)
    }

    #[inline(never)]
    fn get_without_index(&self, key: &Key, near: Option<&Key>) -> Option<&'a [u8]> {
        if let Some((main, near)) = self.snapshot.main.as_ref().zip(near) {
            main.records().prefetch(scale(near.head(), main.records().len()));
        }
        match self.delta.and_then(|delta| delta.get(key)) {
            Some(newer) => newer.apply(|| None),
            None => self.snapshot.main.as_ref()?.get_without_index(key),
        }
    }
}

#[inline(always)]
fn guess(indexed: &Indexed<'_>, key: &Key, width: usize) -> Option<u32> {
    let position = indexed.guess(key)?;
    indexed.prefetch_record(position, width);
    Some(position as u32)
}
