//! A run of fixed-width records, addressed by position.

use std::ops::Range;
use std::slice::ChunksExact;

use crate::Key;
use crate::support::sys;

/// Whole records, in the order of the file. Nothing here assumes that they are sorted.
#[derive(Clone, Copy)]
pub(crate) struct Records<'a> {
    bytes: &'a [u8],
    stride: usize,
    len: usize,
}

impl<'a> Records<'a> {
    pub(crate) const EMPTY: Self = Self { bytes: &[], stride: Key::LEN, len: 0 };

    /// The whole records in `bytes`; a partial one at the end is ignored.
    pub(crate) fn new(bytes: &'a [u8], stride: usize) -> Self {
        Self::counted(bytes, stride, bytes.len() / stride)
    }

    /// Spares the division where the count is known.
    #[inline]
    pub(crate) fn counted(bytes: &'a [u8], stride: usize, len: usize) -> Self {
        Self { bytes, stride, len }
    }

    #[inline]
    pub(crate) fn len(self) -> usize {
        self.len
    }

    pub(crate) fn bytes(self) -> &'a [u8] {
        self.slice(0..self.len)
    }

    #[inline]
    pub(crate) fn slice(self, range: Range<usize>) -> &'a [u8] {
        &self.bytes[range.start * self.stride..range.end * self.stride]
    }

    pub(crate) fn skip(self, count: usize) -> Self {
        Self::counted(self.slice(count..self.len), self.stride, self.len - count)
    }

    /// Takes the first `count` records away, and gives their bytes.
    pub(crate) fn split_off(&mut self, count: usize) -> &'a [u8] {
        std::mem::replace(self, self.skip(count)).slice(0..count)
    }

    #[inline]
    pub(crate) fn key(self, position: usize) -> Key {
        Key::split(&self.bytes[position * self.stride..]).0
    }

    /// The value at `position`, if its key is `key`. Every lookup ends here, so none can answer
    /// with another key's value, whatever the order of the file.
    #[inline(always)]
    pub(crate) fn value_if(self, position: usize, key: &Key) -> Option<&'a [u8]> {
        let start = position * self.stride;
        let (found, value) = self
            .bytes
            .get(start..start.checked_add(self.stride)?)?
            .split_first_chunk::<{ Key::LEN }>()?;
        // Words, because a vector comparison leaves more instructions waiting for the record.
        let differs = |at: usize| {
            bytemuck::pod_read_unaligned::<u64>(&found[at..at + 8])
                ^ bytemuck::pod_read_unaligned::<u64>(&key.as_bytes()[at..at + 8])
        };
        (differs(0) | differs(8) | differs(12) == 0).then_some(value)
    }

    /// The same records, for a caller that knows their stride at compile time.
    #[inline(always)]
    pub(crate) fn with_stride(self, stride: usize) -> Self {
        debug_assert_eq!(stride, self.stride);
        Self { stride, ..self }
    }

    /// The `count` records from `start`, if there are so many.
    #[inline(always)]
    pub(crate) fn window(self, start: usize, count: usize) -> Option<Self> {
        let bytes = self.bytes.get(start * self.stride..)?.get(..count * self.stride)?;
        Some(Self::counted(bytes, self.stride, count))
    }

    #[inline]
    pub(crate) fn prefetch(self, position: usize) {
        // A record often lies across two cache lines.
        if let Some([first, .., last]) = self.window(position, 1).map(|record| record.bytes) {
            sys::prefetch(first);
            sys::prefetch(last);
        }
    }

    pub(crate) fn iter(self) -> ChunksExact<'a, u8> {
        self.bytes().chunks_exact(self.stride)
    }

    /// Whether each key is above the one before.
    pub(crate) fn is_ascending(self) -> bool {
        let keys = self.iter().map(|record| Key::split(record).0);
        keys.is_sorted_by(|before, here| before.head() < here.head() || before.rank() < here.rank())
    }

    /// Whether each key in `range` is below the next one. So adjacent ranges together check every pair.
    pub(crate) fn is_ascending_in(self, range: Range<usize>) -> bool {
        let count = (range.end + 1).min(self.len).saturating_sub(range.start);
        self.window(range.start, count).is_none_or(Self::is_ascending)
    }

    /// A sorted copy with each key once. A key listed with different values is left out, because
    /// nothing says which is right.
    pub(crate) fn repaired(self) -> Vec<u8> {
        let mut records: Vec<&[u8]> = self.iter().collect();
        records.sort_unstable();
        let same_key = records.chunk_by(|a, b| a[..Key::LEN] == b[..Key::LEN]);
        let agreeing = same_key.filter(|group| group.first() == group.last());
        agreeing.flat_map(|group| group[0]).copied().collect()
    }
}
