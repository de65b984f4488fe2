//! Merging the delta into a large table, a slice in each save, so that no save takes long.
//!
//! The slices are appended to a file that at the end becomes the main file. The delta records how
//! far they have come, so a slice counts only if its save took effect. A file that is not exactly
//! as that save left it is removed, and the compaction starts again.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use byteorder::{BigEndian, ByteOrder};

use super::attempt::Attempt;
use super::blocks::{BLOCK_LEN, Blocks};
use super::delta_builder::DeltaBuilder;
use super::merge;
use crate::Key;
use crate::engine::format::delta::{COMPACTED, Compaction, Cursor};
use crate::engine::format::records::Records;
use crate::engine::read::layer::Layer;
use crate::engine::read::search;
use crate::support::faults::{self, Step};
use crate::support::stat::Stat;
use crate::support::{publish, sys};

fn path_beside(table: &Path) -> PathBuf {
    publish::with_suffix(table, ".mtac-fold")
}

/// Removes the file of a compaction, if there is one.
pub(super) fn abandon(table: &Path) {
    let _ = fs::remove_file(path_beside(table));
}

/// Writes the next `block_count` blocks, and flags the records of `delta` that went into them.
/// `None` if the main file turns out to be out of order, or another writer has removed our file.
pub(super) fn write_slice(
    attempt: &Attempt<'_>,
    main: &Layer,
    so_far: Option<Compaction>,
    delta: &mut DeltaBuilder,
    block_count: usize,
) -> io::Result<Option<Compaction>> {
    let (table, stride) = (&attempt.found.path, attempt.header.stride());
    let (mut file, so_far) = open(table, main, so_far)?;
    // The counts are of the records of each file that earlier slices have dealt with.
    let (mut hash, partial, main_done, delta_done) = match so_far {
        Some(Compaction { file, sha1_state, cursor: Some(cursor) }) => {
            let delta_done = count_up_to(delta.records().records, &cursor.last_key);
            let hash = ResumableSha1::resume(sha1_state, file.size);
            (hash, cursor.unwritten, cursor.main_done as usize, delta_done)
        }
        Some(finished) => return Ok(Some(finished)),
        None => {
            delta.flags.iter_mut().for_each(|flags| *flags &= !COMPACTED);
            (ResumableSha1::new(), attempt.header.to_bytes().to_vec(), 0, 0)
        }
    };
    let main_left = main.records().skip(main_done);
    let mut wanted = block_count * BLOCK_LEN - partial.len();
    let (offset, read_len) = (main.start + main_done * stride, wanted.min(main_left.bytes().len()));
    main.content.map().inspect(|map| sys::will_need(map, offset..offset + read_len));

    let write = |block: &[u8]| {
        faults::before(Step::Write)?;
        file.write_all(block)?;
        if attempt.options.fsync {
            sys::start_writeback(&file, hash.len, block.len() as u64);
        }
        hash.add(block);
        Ok(())
    };
    // The key stays `None` if the records run out before the slice is full, which ends the compaction.
    let (mut blocks, mut last_key) = (Blocks { partial, write }, None);
    blocks.partial.reserve(BLOCK_LEN);
    for run in merge::runs(delta.records().skip(delta_done).changes(), main_left) {
        let taken = &run[..run.len().min(wanted.next_multiple_of(stride))];
        blocks.add(taken)?;
        if taken.len() >= wanted {
            last_key = Some(Key::split(&taken[taken.len() - stride..]).0);
            break;
        }
        wanted -= taken.len();
    }
    let unwritten = std::mem::take(&mut blocks.partial);
    if last_key.is_none() {
        (blocks.write)(&unwritten)?;
    }

    let count_done = |all: Records<'_>| last_key.map_or(all.len(), |key| count_up_to(all, &key));
    let (main_in_slice, delta_end) = (count_done(main_left), count_done(delta.records().records));
    if !main_left.is_ascending_in(0..main_in_slice) {
        return Ok(None);
    }
    delta.flags.iter_mut().take(delta_end).skip(delta_done).for_each(|flags| *flags |= COMPACTED);
    if attempt.options.fsync {
        faults::before(Step::Sync)?;
        sys::sync_file(&file)?;
    }
    let main_done = (main_done + main_in_slice) as u64;
    let cursor = last_key.map(|last_key| Cursor { main_done, last_key, unwritten });
    let sha1_state = if cursor.is_some() { hash.state() } else { hash.finish() };
    // Windows settles a file's times when it is closed.
    drop(file);
    match sys::lstat(&path_beside(table)) {
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(None),
        stat => Ok(Some(Compaction { file: stat?.data, sha1_state, cursor })),
    }
}

/// Makes the finished file the main one, and returns its stat from before the rename. The delta on
/// disk must already record it as finished, which makes that delta valid over either main file.
pub(super) fn install(attempt: &Attempt<'_>, finished: &Compaction) -> io::Result<Option<Stat>> {
    let path = path_beside(&attempt.found.path);
    faults::before(Step::Rename)?;
    let written = sys::lstat(&path).ok().filter(|stat| stat.data == finished.file);
    if written.is_none() || !attempt.found.main_is_current() {
        return Ok(None);
    }
    match sys::replace_even_if_open(&path, &attempt.found.path) {
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(None),
        renamed => renamed.and_then(|()| attempt.sync_dir()).map(|()| written),
    }
}

/// Opens the file for appending. If it is not as `so_far` says, it is made anew and `so_far` dropped.
fn open(
    table: &Path,
    main: &Layer,
    so_far: Option<Compaction>,
) -> io::Result<(File, Option<Compaction>)> {
    let path = path_beside(table);
    faults::before(Step::Create)?;
    let is_in_bounds = |cursor: &Cursor| {
        cursor.main_done <= main.records().len() as u64
            && cursor.unwritten.len() < main.header.stride().min(BLOCK_LEN)
    };
    let so_far = so_far.filter(|so_far| so_far.cursor.as_ref().is_none_or(is_in_bounds));
    if let Some((so_far, Ok(file))) = so_far.map(|so_far| (so_far, sys::open_to_append(&path))) {
        if sys::fstat(&file)?.data == so_far.file {
            return Ok((file, Some(so_far)));
        }
    }
    abandon(table);
    let file = sys::create_new(&path, true)?;
    sys::copy_access(&file, &main.stat)?;
    Ok((file, None))
}

/// The number of records whose key is not above `key`.
fn count_up_to(records: Records<'_>, key: &Key) -> usize {
    let below = search::gallop(records, key);
    below + usize::from(records.value_if(below, key).is_some())
}

/// SHA-1, with a state that FORMAT.md can specify: the five words after whole blocks.
struct ResumableSha1 {
    words: [u32; 5],
    len: u64,
    /// What followed the last whole block, which only the last piece may leave.
    rest: Vec<u8>,
}

impl ResumableSha1 {
    fn new() -> Self {
        let words = [0x6745_2301, 0xefcd_ab89, 0x98ba_dcfe, 0x1032_5476, 0xc3d2_e1f0];
        Self { words, len: 0, rest: Vec::new() }
    }

    fn resume(state: [u8; 20], len: u64) -> Self {
        let mut hash = Self { len, ..Self::new() };
        BigEndian::read_u32_into(&state, &mut hash.words);
        hash
    }

    fn add(&mut self, piece: &[u8]) {
        let (blocks, rest) = piece.split_at(piece.len() / 64 * 64);
        sha1::block_api::compress(&mut self.words, bytemuck::cast_slice(blocks));
        (self.len, self.rest) = (self.len + piece.len() as u64, rest.to_vec());
    }

    fn state(&self) -> [u8; 20] {
        let mut state = [0; 20];
        BigEndian::write_u32_into(&self.words, &mut state);
        state
    }

    fn finish(mut self) -> [u8; 20] {
        let mut padded = std::mem::take(&mut self.rest);
        padded.push(0x80);
        padded.resize((padded.len() + 8).next_multiple_of(64) - 8, 0);
        padded.extend((self.len * 8).to_be_bytes());
        self.add(&padded);
        self.state()
    }
}
