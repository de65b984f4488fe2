//! Small in-memory aids to searching, built only once a file has had enough lookups to repay them.

use memmap2::MmapMut;

use super::search;
use crate::Key;
use crate::engine::format::records::Records;
use crate::support::sys;

/// The tags of the bucket's first records, then the position of its first.
type Bucket = [u8; 32];

const TAGS: usize = 28;

/// One bucket in 450 then has more records than tags, and the index takes 2 bytes a record.
const RECORDS_PER_BUCKET: usize = 16;

/// For each equal slice of the key range, where it starts in the file and a byte of each of its keys.
pub(crate) struct Index {
    /// The leading bytes that all keys share, which say nothing about position.
    shared: usize,
    lowest: u64,
    /// Buckets for each step of a key, as a fraction of 2^64.
    density: u64,
    /// With an empty one at the end. Mapped, so that they can have huge pages.
    buckets: MmapMut,
}

/// Never 0, which marks an unused place.
#[inline(always)]
fn tag_of(key: &Key) -> u8 {
    key.as_bytes()[Key::LEN - 1].max(1)
}

#[inline(always)]
fn start_of(&[.., a, b, c, d]: &Bucket) -> usize {
    u32::from_ne_bytes([a, b, c, d]) as usize
}

fn set_start(bucket: &mut Bucket, start: usize) {
    bucket[TAGS..].copy_from_slice(&(start as u32).to_ne_bytes());
}

impl Index {
    pub(crate) fn build(records: Records<'_>) -> Option<Self> {
        let last = u32::try_from(records.len()).ok()?.checked_sub(1)?;
        let (first, last) = (records.key(0), records.key(last as usize));
        let shared =
            first.as_bytes().iter().zip(last.as_bytes()).take_while(|(a, b)| a == b).count();
        let (lowest, count) = (first.word_at(shared), records.len().div_ceil(RECORDS_PER_BUCKET));
        let range = u128::from(last.word_at(shared).wrapping_sub(lowest)) + 1;
        let density = u64::try_from(((count as u128) << 64) / range).unwrap_or(u64::MAX);
        let buckets = sys::map_zeros((count + 1) * size_of::<Bucket>()).ok()?;
        let mut index = Self { shared, lowest, density, buckets };
        // Counting keeps the starts ascending and in bounds even if the file is not sorted.
        for record in records.iter() {
            let key = Key::split(record).0;
            let number = index.locate(&key).min(count - 1);
            let bucket = &mut index.buckets_mut()[number];
            let held = start_of(bucket);
            bucket[held.min(TAGS)] = tag_of(&key);
            set_start(bucket, held + 1);
        }
        index.buckets_mut().iter_mut().fold(0, |start, bucket| {
            let held = start_of(bucket);
            set_start(bucket, start);
            start + held
        });
        Some(index)
    }

    #[inline(always)]
    fn buckets(&self) -> &[Bucket] {
        bytemuck::cast_slice(&self.buckets[..self.buckets.len() & !(size_of::<Bucket>() - 1)])
    }

    fn buckets_mut(&mut self) -> &mut [Bucket] {
        bytemuck::cast_slice_mut(&mut self.buckets)
    }

    /// The number of the key's bucket, which for a key outside the range may not exist.
    #[inline(always)]
    fn locate(&self, key: &Key) -> usize {
        let offset = key.word_at(self.shared).wrapping_sub(self.lowest);
        usize::try_from((u128::from(offset) * u128::from(self.density)) >> 64).unwrap_or(usize::MAX)
    }

    /// The position of the first record with the key's tag. `None` if the key is certainly absent.
    #[inline(always)]
    pub(crate) fn guess(&self, key: &Key) -> Option<usize> {
        let bucket = self.buckets().get(self.locate(key))?;
        let first = sys::position_of(bucket, tag_of(key));
        (first < TAGS || bucket[TAGS - 1] != 0).then(|| start_of(bucket) + first)
    }

    /// The usual case is short and has no branch that could go either way, so the processor starts
    /// on the caller's next lookups while it waits for this one's memory.
    #[inline(always)]
    pub(crate) fn get<'a>(&self, records: Records<'a>, key: &Key) -> Option<&'a [u8]> {
        records.value_if(self.guess(key)?, key).or_else(|| self.search_bucket(records, key))
    }

    #[cold]
    #[inline(never)]
    pub(crate) fn search_bucket<'a>(&self, records: Records<'a>, key: &Key) -> Option<&'a [u8]> {
        let [bucket, next, ..] = self.buckets().get(self.locate(key)..)? else { return None };
        let (start, end) = (start_of(bucket), start_of(next));
        if end - start > TAGS {
            return records.value_if(search::bisect(records, start..end, key), key);
        }
        let mut tagged = (start..end).zip(bucket).filter(|(_, tag)| **tag == tag_of(key));
        tagged.find_map(|(position, _)| records.value_if(position, key))
    }

    #[inline(always)]
    pub(crate) fn prefetch_bucket(&self, key: &Key) {
        self.buckets().get(self.locate(key)).inspect(|bucket| sys::prefetch(&bucket[0]));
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
