//! An in-memory aid to searching, built only once a file has had enough lookups to repay it.

use memmap2::MmapMut;

use super::search;
use crate::Key;
use crate::engine::format::records::Records;
use crate::support::sys;

/// The tags of the bucket's first records, then the position of its first.
type Bucket = [u8; 16];

const TAGS: usize = 12;

/// One bucket in 50 then has no tag to spare, and the index takes 2.7 bytes a record.
const RECORDS_PER_BUCKET: usize = 6;

/// For each equal slice of the key range, where it starts in the file and a byte of each of its keys.
pub(crate) struct Index {
    scale: Scale,
    /// With an empty one at the end. Mapped, so that they can have huge pages.
    buckets: MmapMut,
}

/// Maps a key to its bucket.
#[derive(Clone, Copy)]
struct Scale {
    /// The leading bytes that all keys share, which say nothing about position.
    shared: usize,
    lowest: u64,
    /// Buckets for each step of a key, as a fraction of 2^64.
    density: u64,
}

impl Scale {
    /// For a key outside the range, the bucket may not exist.
    #[inline(always)]
    fn bucket_of(self, key: &Key) -> usize {
        let word = key.word_at(self.shared);
        usize::try_from(
            (u128::from(word.wrapping_sub(self.lowest)) * u128::from(self.density)) >> 64,
        )
        .unwrap_or(usize::MAX)
    }
}

/// The byte that stands for a key in its bucket. Never 0, which marks an unused place.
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

/// An index that is being built, a piece at a time: records are counted, and then the counts summed.
pub(crate) struct Indexing {
    index: Index,
    /// Without the empty one, and those that only fill a page.
    bucket_count: usize,
    counted: usize,
    summed: usize,
    sum: usize,
}

impl Indexing {
    pub(crate) fn start(records: Records<'_>) -> Option<Self> {
        let last = u32::try_from(records.len()).ok()?.checked_sub(1)?;
        let (first, last) = (records.key(0), records.key(last as usize));
        let shared =
            first.as_bytes().iter().zip(last.as_bytes()).take_while(|(a, b)| a == b).count();
        let (lowest, count) = (first.word_at(shared), records.len().div_ceil(RECORDS_PER_BUCKET));
        let range = u128::from(last.word_at(shared).wrapping_sub(lowest)) + 1;
        let density = u64::try_from(((count as u128) << 64) / range).unwrap_or(u64::MAX);
        // Keys that fill nearly all of their range are taken to fill it, which is simpler to scale.
        let is_even = shared == 0 && range >= 15 << 60;
        let scale = if is_even {
            Scale { shared, lowest: 0, density: count as u64 }
        } else {
            Scale { shared, lowest, density }
        };
        let buckets = sys::map_zeros((count + 1) * size_of::<Bucket>()).ok()?;
        let index = Index { scale, buckets };
        Some(Self { index, bucket_count: count, counted: 0, summed: 0, sum: 0 })
    }

    /// Deals with up to `count` more records or buckets, and gives itself back unless it is done.
    pub(crate) fn advance(mut self, records: Records<'_>, count: usize) -> Result<Index, Self> {
        let scale = self.index.scale;
        let buckets: &mut [Bucket] = bytemuck::cast_slice_mut(&mut self.index.buckets);
        let piece = records.skip(self.counted).iter().take(count);
        let spare = count - piece.len();
        self.counted += piece.len();
        // Counting keeps the starts ascending and in bounds even if the file is not sorted.
        for record in piece {
            let key = Key::split(record).0;
            let bucket = &mut buckets[scale.bucket_of(&key).min(self.bucket_count - 1)];
            let held = start_of(bucket);
            bucket[held.min(TAGS)] = tag_of(&key);
            set_start(bucket, held + 1);
        }
        for bucket in buckets[self.summed..].iter_mut().take(spare) {
            let held = start_of(bucket);
            set_start(bucket, self.sum);
            (self.summed, self.sum) = (self.summed + 1, self.sum + held);
        }
        if self.summed == buckets.len() { Ok(self.index) } else { Err(self) }
    }
}

impl Index {
    /// `records` are those that it was built from.
    pub(crate) fn over<'a>(&'a self, records: Records<'a>) -> Indexed<'a> {
        Indexed { scale: self.scale, buckets: bytemuck::cast_slice(&self.buckets), records }
    }
}

/// Records with their index, which is all that a lookup reads.
#[derive(Clone, Copy)]
pub(crate) struct Indexed<'a> {
    scale: Scale,
    buckets: &'a [Bucket],
    records: Records<'a>,
}

impl<'a> Indexed<'a> {
    /// The position of the first record with the key's tag. `None` if the key is certainly absent.
    #[inline(always)]
    pub(crate) fn guess(&self, key: &Key) -> Option<usize> {
        self.guess_in(self.scale.bucket_of(key), key)
    }

    pub(crate) fn is_even(&self) -> bool {
        (self.scale.shared, self.scale.lowest) == (0, 0)
    }

    /// As [`Indexed::guess`], for an index that [is even](Indexed::is_even).
    #[inline(always)]
    pub(crate) fn guess_even(&self, key: &Key) -> Option<usize> {
        self.guess_in(Scale { shared: 0, lowest: 0, ..self.scale }.bucket_of(key), key)
    }

    #[inline(always)]
    fn guess_in(&self, bucket: usize, key: &Key) -> Option<usize> {
        let bucket = self.buckets.get(bucket)?;
        let first = sys::position_of(bucket, tag_of(key));
        if first < TAGS {
            Some(start_of(bucket) + first)
        } else {
            (bucket[TAGS - 1] != 0).then(|| start_of(bucket) + TAGS)
        }
    }

    /// The key's value, given its guess. `width` is the table's; where it is a constant, the usual
    /// case is so short that the processor starts on the next lookups while this one waits.
    #[inline(always)]
    pub(crate) fn confirm(&self, guess: usize, key: &Key, width: usize) -> Option<&'a [u8]> {
        match self.records.with_stride(Key::LEN + width).value_if(guess, key) {
            None => self.search_bucket(key)?.get(..width),
            found => found,
        }
    }

    #[cold]
    #[inline(never)]
    fn search_bucket(&self, key: &Key) -> Option<&'a [u8]> {
        let [bucket, next, ..] = self.buckets.get(self.scale.bucket_of(key)..)? else {
            return None;
        };
        let (start, end, records) = (start_of(bucket), start_of(next), self.records);
        if end - start > TAGS {
            return records.value_if(search::bisect(records, start..end, key), key);
        }
        let mut tagged = (start..end).zip(bucket).filter(|(_, tag)| **tag == tag_of(key));
        tagged.find_map(|(position, _)| records.value_if(position, key))
    }

    #[inline(always)]
    pub(crate) fn prefetch_bucket(&self, key: &Key) {
        self.buckets.get(self.scale.bucket_of(key)).inspect(|bucket| sys::prefetch(&bucket[0]));
    }

    #[inline(always)]
    pub(crate) fn prefetch_record(&self, position: usize, width: usize) {
        self.records.with_stride(Key::LEN + width).prefetch(position);
    }
}
