//! Small in-memory aids to searching, built only once a file has had enough lookups to repay them.

use super::search::{self, WINDOW};
use crate::Key;
use crate::engine::format::records::Records;
use crate::support::sys;

const RECORDS_PER_BUCKET: usize = 4;
const MAX_BUCKET_BITS: u32 = 20;

/// Where each equal slice of the key range starts in the file.
pub(crate) struct Radix {
    /// The leading bytes that all keys share, which say nothing about position.
    shared: usize,
    lowest: u64,
    /// Stretches the keys' range to all 64 bits.
    stretch: u32,
    bits: u32,
    starts: Vec<u32>,
}

impl Radix {
    pub(crate) fn build(records: Records<'_>) -> Option<Self> {
        let last = u32::try_from(records.len()).ok()?.checked_sub(1)?;
        let (first, last) = (records.key(0), records.key(last as usize));
        let shared =
            first.as_bytes().iter().zip(last.as_bytes()).take_while(|(a, b)| a == b).count();
        let lowest = first.word_at(shared);
        let stretch = (last.word_at(shared).wrapping_sub(lowest) | 1).leading_zeros();
        let bits = ((records.len() / RECORDS_PER_BUCKET + 1).ilog2() + 1).min(MAX_BUCKET_BITS);
        let mut radix = Self { shared, lowest, stretch, bits, starts: vec![0; (1 << bits) + 1] };
        // Counting keeps the starts ascending and in bounds even if the file is not sorted.
        for record in records.iter() {
            let (bucket, _) = radix.locate(&Key::split(record).0);
            radix.starts[bucket + 1] += 1;
        }
        let mut total = 0;
        for start in &mut radix.starts {
            total += *start;
            *start = total;
        }
        Some(radix)
    }

    /// The key's bucket, and how far through the bucket it lies as a fraction of 2^64.
    #[inline]
    fn locate(&self, key: &Key) -> (usize, u64) {
        let offset = key.word_at(self.shared).wrapping_sub(self.lowest) << self.stretch;
        ((offset >> (64 - self.bits)) as usize, offset << self.bits)
    }

    /// The start and end of the key's bucket, and its likeliest position between them.
    #[inline]
    fn predict(&self, key: &Key) -> (usize, usize, usize) {
        let (bucket, fraction) = self.locate(key);
        let (start, end) = (self.starts[bucket] as usize, self.starts[bucket + 1] as usize);
        (start, end, start + search::scale(fraction, end - start))
    }

    /// The usual case is short and has no branch that could go either way, so the processor starts
    /// on the caller's next lookups while it waits for this one's memory.
    #[inline(always)]
    pub(crate) fn get<'a>(&self, records: Records<'a>, key: &Key) -> Option<&'a [u8]> {
        let start = self.predict(key).2.saturating_sub(WINDOW / 2);
        if let Some(window) = records.window(start, WINDOW).filter(|_| self.shared == 0) {
            let below = search::count_below(window, key);
            if below < WINDOW {
                if let Some(value) = window.value_if(below, key) {
                    return Some(value);
                }
                if below > 0 && window.key(below).head() != key.head() {
                    return None;
                }
            }
        }
        self.search_bucket(records, key)
    }

    #[inline(never)]
    fn search_bucket<'a>(&self, records: Records<'a>, key: &Key) -> Option<&'a [u8]> {
        let (start, end, _) = self.predict(key);
        records.value_if(search::bisect(records, start..end, key), key)
    }

    #[inline]
    pub(crate) fn prefetch_bucket(&self, key: &Key) {
        sys::prefetch(&self.starts[self.locate(key).0]);
    }

    #[inline]
    pub(crate) fn prefetch_records(&self, records: Records<'_>, key: &Key) {
        let start = self.predict(key).2.saturating_sub(WINDOW / 2);
        for offset in [0, 2, 4, 6, 7] {
            records.prefetch(start + offset);
        }
    }
}

/// A Bloom filter with two bits in one word, so that most lookups skip a delta for one cached load.
pub(crate) struct Filter(Vec<u64>);

impl Filter {
    pub(crate) fn build(records: Records<'_>) -> Self {
        // 16 bits a key let about 2% of absent keys through.
        let mut filter = Self(vec![0; records.len() / 4 + 1]);
        for record in records.iter() {
            let (word, bits) = filter.locate(&Key::split(record).0);
            filter.0[word] |= bits;
        }
        filter
    }

    #[inline]
    fn locate(&self, key: &Key) -> (usize, u64) {
        let (a, b, c) = key.rank();
        let product =
            u128::from(a ^ b.rotate_left(32) ^ u64::from(c).rotate_left(7)) * 0x9e37_79b9_7f4a_7c15;
        let hash = product as u64 ^ (product >> 64) as u64;
        (search::scale(hash, self.0.len()), 1 << (hash & 63) | 1 << (hash >> 6 & 63))
    }

    #[inline]
    pub(crate) fn may_hold(&self, key: &Key) -> bool {
        let (word, bits) = self.locate(key);
        self.0[word] & bits == bits
    }

    #[inline]
    pub(crate) fn prefetch(&self, key: &Key) {
        sys::prefetch(&self.0[self.locate(key).0]);
    }
}
