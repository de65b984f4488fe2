//! Folding the delta of a large table a slice at a time, in a file that then becomes the main one.
//!
//! The delta says how far the fold has come, so a slice counts only if its save took effect. A file
//! that is not exactly as that save left it is removed, and the fold starts again.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use byteorder::{BigEndian, ByteOrder};

use super::blocks::{BLOCK_LEN, Blocks};
use super::delta::Entries;
use super::merge;
use super::save::{Save, directory_of};
use crate::Key;
use crate::engine::format::delta::{FOLDED, Fold, Place};
use crate::engine::format::records::Records;
use crate::engine::read::layer::Layer;
use crate::engine::read::search;
use crate::engine::read::snapshot::Snapshot;
use crate::support::faults::{self, Step};
use crate::support::stat::Stat;
use crate::support::{publish, sys};

fn path_beside(table: &Path) -> PathBuf {
    publish::with_suffix(table, ".mtac-fold")
}

/// Removes the file of a fold, if there is one.
pub(super) fn abandon(table: &Path) {
    let _ = fs::remove_file(path_beside(table));
}

impl Save<'_> {
    /// Writes the next `block_count` blocks, and marks the entries that went into them. `None` if the
    /// main file turns out to be out of order.
    pub(super) fn fold_slice(
        &self,
        newest: &Snapshot,
        main: &Layer,
        so_far: Option<Fold>,
        entries: &mut Entries,
        block_count: usize,
    ) -> io::Result<Option<Fold>> {
        let (records, stride) = (main.records(), self.header.stride());
        let (mut file, so_far) = open(&newest.path, main, so_far)?;
        let (mut hash, partial, passed, behind) = match so_far {
            Some(Fold { file, hashed, place: Some(place) }) => {
                let behind = count_up_to(entries.marked().records, &place.last);
                (Hash::resume(hashed, file.size), place.rest, place.passed as usize, behind)
            }
            Some(whole) => return Ok(Some(whole)),
            None => {
                entries.marks.iter_mut().for_each(|mark| *mark &= !FOLDED);
                (Hash::new(), self.header.to_bytes().to_vec(), 0, 0)
            }
        };
        let (ahead, mut wanted) = (records.skip(passed), block_count * BLOCK_LEN - partial.len());
        let read_len = wanted.min(ahead.bytes().len());
        let offset = main.start + passed * stride;
        main.content.map().inspect(|map| sys::will_need(map, offset..offset + read_len));

        let write = |block: &[u8]| {
            faults::before(Step::Write)?;
            file.write_all(block)?;
            if self.options.fsync {
                sys::start_writeback(&file, hash.len, block.len() as u64);
            }
            hash.add(block);
            Ok(())
        };
        let (mut blocks, mut last) = (Blocks { partial, write }, None);
        blocks.partial.reserve(BLOCK_LEN);
        for run in merge::runs(entries.marked().skip(behind).changes(), ahead) {
            let taken = &run[..run.len().min(wanted.next_multiple_of(stride))];
            blocks.add(taken)?;
            if taken.len() >= wanted {
                last = Some(Key::split(&taken[taken.len() - stride..]).0);
                break;
            }
            wanted -= taken.len();
        }
        let rest = std::mem::take(&mut blocks.partial);
        if last.is_none() {
            (blocks.write)(&rest)?;
        }

        let reach = |records: Records<'_>| last.map_or(records.len(), |k| count_up_to(records, &k));
        let (now_passed, now_behind) = (reach(ahead), reach(entries.marked().records));
        // With the next record, so that every pair of neighbours is checked in some slice.
        let checked = ahead.window(0, (now_passed + 1).min(ahead.len()));
        if !checked.is_some_and(Records::is_ascending) {
            return Ok(None);
        }
        entries.marks.iter_mut().take(now_behind).skip(behind).for_each(|mark| *mark |= FOLDED);
        if self.options.fsync {
            faults::before(Step::Sync)?;
            sys::sync_file(&file)?;
        }
        let place = last.map(|last| Place { passed: (passed + now_passed) as u64, last, rest });
        let hashed = if place.is_some() { hash.state() } else { hash.finish() };
        // Windows settles a file's times when it is closed.
        drop(file);
        let file = match sys::lstat(&path_beside(&newest.path)) {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => return Ok(None),
            stat => stat?.data,
        };
        Ok(Some(Fold { file, hashed, place }))
    }

    /// Makes a whole fold's file the main one, and gives what it was before the rename. The delta on
    /// disk must name it, and so holds over either file.
    pub(super) fn install_fold(&self, newest: &Snapshot, fold: &Fold) -> io::Result<Option<Stat>> {
        let path = path_beside(&newest.path);
        faults::before(Step::Rename)?;
        let written = sys::lstat(&path).ok().filter(|stat| stat.data == fold.file);
        if written.is_none() || !newest.main_is_current() {
            return Ok(None);
        }
        match sys::replace_even_if_open(&path, &newest.path) {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(None),
            renamed => {
                renamed.and_then(|()| self.sync_dir(directory_of(&newest.path))).map(|()| written)
            }
        }
    }
}

/// The fold's file, ready to be appended to, and `so_far` if it still holds.
fn open(table: &Path, main: &Layer, so_far: Option<Fold>) -> io::Result<(File, Option<Fold>)> {
    let path = path_beside(table);
    faults::before(Step::Create)?;
    let is_sound = |fold: &Fold| {
        fold.place.as_ref().is_none_or(|place| {
            place.passed <= main.records().len() as u64
                && place.rest.len() < main.header.stride().min(BLOCK_LEN)
        })
    };
    if let Some((fold, Ok(file))) = so_far.filter(is_sound).map(|f| (f, sys::open_to_append(&path)))
    {
        if sys::fstat(&file)?.data == fold.file {
            return Ok((file, Some(fold)));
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
struct Hash {
    words: [u32; 5],
    len: u64,
    /// What followed the last whole block, which only the last piece may leave.
    rest: Vec<u8>,
}

impl Hash {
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
