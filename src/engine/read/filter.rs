//! Telling in a few instructions that a key is not among the recent changes.

use crate::Key;
use crate::support::arithmetic::mix;
use crate::support::sys;

/// 32 bits a key let about one absent key in 200 through.
const KEYS_PER_WORD: usize = 2;

/// A Bloom filter with two bits in one word. The default one holds no key.
#[derive(Default)]
pub(crate) struct Filter {
    /// None, or a power of two.
    words: Box<[u64]>,
}

impl Filter {
    /// With room for at least `count` keys.
    pub(crate) fn new(count: usize, keys: impl Iterator<Item = Key>) -> Self {
        let mut filter =
            Self { words: vec![0; (count / KEYS_PER_WORD).next_power_of_two()].into() };
        keys.for_each(|key| filter.add(&key));
        filter
    }

    /// Lets every key through.
    pub(crate) fn saturated() -> Self {
        Self { words: [u64::MAX].into() }
    }

    pub(crate) fn capacity(&self) -> usize {
        self.words.len() * KEYS_PER_WORD
    }

    #[inline]
    pub(crate) fn add(&mut self, key: &Key) {
        if let Some((word, hash)) = self.locate(key) {
            self.words[word] |= 1 << (hash & 63) | 1 << (hash >> 58);
        }
    }

    #[inline(always)]
    fn locate(&self, key: &Key) -> Option<(usize, u64)> {
        let word = |at: usize| bytemuck::pod_read_unaligned::<u64>(&key.as_bytes()[at..at + 8]);
        let mask = self.words.len().checked_sub(1)?;
        let hash = mix(word(0) ^ word(12));
        Some(((hash >> 32) as usize & mask, hash))
    }

    #[inline(always)]
    pub(crate) fn may_hold(&self, key: &Key) -> bool {
        self.locate(key).is_some_and(|(word, hash)| {
            let word = self.words[word];
            word >> (hash & 63) & 1 != 0 && word >> (hash >> 58) & 1 != 0
        })
    }

    #[inline]
    pub(crate) fn prefetch(&self, key: &Key) {
        self.locate(key).inspect(|(word, _)| sys::prefetch(&self.words[*word]));
    }
}
