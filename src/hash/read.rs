//! Reading a file's bytes into a digest, and making sure that they were one version of it.

use std::cell::RefCell;
use std::fs::File;
use std::io::{self, Read};
use std::sync::atomic::Ordering;

use blake3::hazmat::{self, ChainingValue, HasherExt, Mode};

use super::algorithm::State;
use super::cache::writeback::ReadStart;
use super::{Algorithm, Digest, Hasher};
use crate::Result;
use crate::support::stat::{Stat, StatData};
use crate::support::sys;

/// Small enough to be hashed from the processor's cache. A power of two, so a BLAKE3 subtree.
const CHUNK_LEN: usize = 256 << 10;

/// Threads share this much of a file at a time, so that a disk still sees nearly ordered reads.
const CHUNKS_PER_ROUND: u64 = 256;
const ROUND_LEN: u64 = CHUNKS_PER_ROUND * CHUNK_LEN as u64;

const PAGE_LEN: usize = 4096;
const MIN_PARALLEL_LEN: u64 = 4 << 20;

thread_local!(static BUFFER: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) });

fn with_buffer<T>(work: impl FnOnce(&mut [u8]) -> T) -> T {
    // Taken out, because a user's reader might itself hash something.
    let mut buffer = BUFFER.try_with(RefCell::take).unwrap_or_default();
    if buffer.is_empty() {
        buffer = vec![0; CHUNK_LEN + PAGE_LEN];
    }
    // The kernel copies faster between addresses that are aligned alike.
    let start = buffer.as_ptr().addr().wrapping_neg() % PAGE_LEN;
    let result = work(&mut buffer[start..][..CHUNK_LEN]);
    let _ = BUFFER.try_with(|slot| slot.replace(buffer));
    result
}

#[derive(Clone, Copy)]
pub(crate) struct Reading {
    pub(crate) digest: Digest,
    pub(crate) size: u64,
    /// The metadata from before and after. `None` if it says nothing about the content.
    pub(crate) stat: Option<Stat>,
    pub(crate) started: i64,
    /// Whether the file had no dirty pages. Otherwise its content can change under the same stat data.
    pub(crate) is_clean: bool,
}

impl Hasher {
    /// Reads a regular file from its start. `None` if it has changed since `before`.
    pub(crate) fn read_regular(
        &self,
        file: &File,
        before: &Stat,
        start: ReadStart,
    ) -> Result<Option<Reading>> {
        let (stat_data, ReadStart { time: started, is_clean }) = (before.data, start);
        if sys::is_synthetic(file, before) {
            let (digest, size) = self.read_stream(file)?;
            return Ok(Some(Reading { digest, size, stat: None, started, is_clean }));
        }
        let in_parallel = self.algorithm == Algorithm::Blake3
            && stat_data.size >= MIN_PARALLEL_LEN
            && self.workers.count() > 1;
        let whole = if in_parallel { self.blake3_in_parallel(file, stat_data)? } else { None };
        let (digest, size) = match whole {
            Some(digest) => (digest, stat_data.size),
            None => self.read_in_order(file, stat_data)?,
        };
        let unchanged = sys::fstat(file)?.data == stat_data;
        let stat = (size == stat_data.size).then_some(*before);
        Ok(unchanged.then_some(Reading { digest, size, stat, started, is_clean }))
    }

    pub(crate) fn read_stream(&self, mut input: impl Read) -> Result<(Digest, u64)> {
        self.digest_chunks(|buffer, _| input.read(buffer))
    }

    /// Passes the bytes in `range` to `take`, in pieces that cross no multiple of a chunk's length.
    /// `false` if the file ends sooner.
    pub(crate) fn read_range(
        &self,
        file: &File,
        mut range: std::ops::Range<u64>,
        mut take: impl FnMut(&[u8]),
    ) -> Result<bool> {
        with_buffer(|buffer| {
            while !range.is_empty() {
                let len = (CHUNK_LEN as u64 - range.start % CHUNK_LEN as u64)
                    .min(range.end - range.start);
                let piece = &mut buffer[..len as usize];
                match sys::read_exact_at(file, piece, range.start) {
                    Err(cause) if cause.kind() == io::ErrorKind::UnexpectedEof => return Ok(false),
                    read => read?,
                }
                self.after_chunk(piece.len())?;
                take(piece);
                range.start += len;
            }
            Ok(true)
        })
    }

    fn read_in_order(&self, file: &File, stat_data: StatData) -> Result<(Digest, u64)> {
        let mut at_end = false;
        self.digest_chunks(|buffer, offset| {
            // There is no point in finishing a file that has changed, and a growing one may never end.
            let should_stat =
                offset > stat_data.size || (offset > 0 && offset.is_multiple_of(ROUND_LEN));
            if at_end || (should_stat && sys::fstat(file)?.data != stat_data) {
                return Ok(0);
            }
            let len = sys::read_at(file, buffer, offset)?;
            // A short read that ends at the size spares the call that would return nothing.
            at_end = len < buffer.len() && offset + len as u64 == stat_data.size;
            Ok(len)
        })
    }

    fn digest_chunks(
        &self,
        mut read: impl FnMut(&mut [u8], u64) -> io::Result<usize>,
    ) -> Result<(Digest, u64)> {
        let (mut state, mut size) = (State::new(self.algorithm), 0);
        with_buffer(|buffer| {
            loop {
                match read(buffer, size) {
                    Ok(0) => return Ok((state.finish(), size)),
                    Ok(len) => {
                        self.after_chunk(len)?;
                        state.update(&buffer[..len]);
                        size += len as u64;
                    }
                    Err(cause) if cause.kind() == io::ErrorKind::Interrupted => {}
                    Err(cause) => return Err(cause.into()),
                }
            }
        })
    }

    /// `None` if the file does not keep to `stat_data`.
    fn blake3_in_parallel(&self, file: &File, stat_data: StatData) -> Result<Option<Digest>> {
        let size = stat_data.size;
        let subtree = |chunk: u64| {
            let (start, mut state) = (chunk * CHUNK_LEN as u64, blake3::Hasher::new());
            state.set_input_offset(start);
            let range = start..size.min(start + CHUNK_LEN as u64);
            let is_whole = self.read_range(file, range, |bytes| _ = state.update(bytes))?;
            Ok(is_whole.then(|| state.finalize_non_root()))
        };
        let chunks = size.div_ceil(CHUNK_LEN as u64);
        let mut subtrees = Vec::new();
        for first in (0..chunks).step_by(CHUNKS_PER_ROUND as usize) {
            let len = (chunks - first).min(CHUNKS_PER_ROUND) as usize;
            let round = self.workers.share(len, |chunk| subtree(first + chunk as u64));
            match round.collect::<Result<Option<Vec<_>>>>()? {
                Some(round) if sys::fstat(file)?.data == stat_data => subtrees.extend(round),
                _ => return Ok(None),
            }
        }
        let (left, right) = halves(&subtrees);
        let root = hazmat::merge_subtrees_root(&left, &right, Mode::Hash);
        Digest::from_bytes(Algorithm::Blake3, root.as_bytes()).map(Some)
    }

    /// Counts the bytes, and fails if the work was cancelled. The table is saved now and then, so that
    /// earlier digests are not lost if a long reading is cut short.
    fn after_chunk(&self, len: usize) -> Result<()> {
        self.shared.bytes_read.fetch_add(len as u64, Ordering::Relaxed);
        if let Some(table) = self.shared.tables[self.algorithm as usize].get()
            && len >= PAGE_LEN
        {
            table.save_if_due();
        }
        self.check_cancelled()
    }
}

/// The two children of a BLAKE3 node over two or more equal subtrees. The left one covers the largest
/// power of two that leaves something for the right.
fn halves(subtrees: &[ChainingValue]) -> (ChainingValue, ChainingValue) {
    let merged = |subtrees: &[ChainingValue]| match subtrees {
        [only] => *only,
        several => {
            let (left, right) = halves(several);
            hazmat::merge_subtrees_non_root(&left, &right, Mode::Hash)
        }
    };
    let (left, right) = subtrees.split_at(subtrees.len().next_power_of_two() / 2);
    (merged(left), merged(right))
}
