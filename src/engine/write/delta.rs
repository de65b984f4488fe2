//! A save that writes a new delta, and with it a slice of the fold if one is due.

use std::io::{self, Write};

use super::blocks::BLOCK_LEN;
use super::save::{Outcome, Save, directory_of};
use super::{fold, merge};
use crate::Key;
use crate::engine::format::change::{Action, Change};
use crate::engine::format::delta::{self, FOLDED, Frame, RECORDS_START, REMOVED, Tie};
use crate::engine::format::records::Records;
use crate::engine::read::delta::{Bond, Marked, path_beside};
use crate::engine::read::layer::Layer;
use crate::engine::read::search;
use crate::engine::read::snapshot::Snapshot;
use crate::support::publish::TempFile;
use crate::support::stat::{Stat, StatData};
use crate::support::sys;

/// Writing this much costs about as much as writing nothing, so a delta may always grow to it.
const FREE_DELTA_LEN: u64 = 64 << 10;

/// Opening a table checks its whole delta, so this bounds the cost of an open.
pub(super) const MAX_DELTA_LEN: u64 = 8 << 20;

/// One small save may read or write all of a table up to this size, in a few milliseconds.
pub(super) const SMALL_TABLE_LEN: u64 = 8 << 20;

/// The records and marks of a delta that is being made.
pub(super) struct Entries {
    /// The records, after room for what stands before them.
    file: Vec<u8>,
    pub(super) marks: Vec<u8>,
    stride: usize,
}

impl Entries {
    pub(super) fn new(stride: usize) -> Self {
        Self { file: vec![0; RECORDS_START], marks: Vec::new(), stride }
    }

    pub(super) fn marked(&self) -> Marked<'_> {
        let records = Records::counted(&self.file[RECORDS_START..], self.stride, self.marks.len());
        Marked { records, marks: &self.marks }
    }

    /// Copies the first `count` of `older`.
    pub(super) fn extend(&mut self, older: Marked<'_>, count: usize) {
        self.file.extend_from_slice(older.records.slice(0..count));
        match older.marks.get(..count) {
            Some(marks) => self.marks.extend_from_slice(marks),
            None => self.marks.resize(self.marks.len() + count, 0),
        }
    }

    fn push(&mut self, key: &Key, value: Option<&[u8]>) {
        let end = self.file.len() + self.stride;
        self.file.extend_from_slice(key.as_bytes());
        self.file.extend_from_slice(value.unwrap_or_default());
        self.file.resize(end, 0);
        self.marks.push(if value.is_some() { 0 } else { REMOVED });
    }

    /// Those of `older` that a finished fold's file lacks.
    fn unfolded(older: Marked<'_>, stride: usize) -> Self {
        let mut kept = Self::new(stride);
        let unfolded = older.changes().zip(older.marks).filter(|(_, mark)| *mark & FOLDED == 0);
        unfolded.for_each(|(change, _)| kept.push(&change.key(), change.apply(|| None)));
        kept
    }
}

impl Save<'_> {
    /// `None` if the table is to be rewritten instead.
    pub(super) fn add_to_delta(
        &self,
        newest: &Snapshot,
        main: &Layer,
    ) -> io::Result<Option<Outcome>> {
        let (main_len, stride) = (main.stat.data.size, self.header.stride());
        let (mut older, mut frame) =
            (newest.marked_delta(), newest.delta.as_ref().map(|delta| delta.frame.clone()));
        let unfolded;
        if let Bond::Successor(digest) = newest.bond {
            unfolded = Entries::unfolded(older, stride);
            (older, frame) = (unfolded.marked(), Some(self.frame(&main.stat, Tie::Digest(digest))));
        }
        let added = (self.changes.len() * stride) as u64;
        let len = (RECORDS_START + older.records.bytes().len()) as u64 + added;
        let limit = (main_len / 8).clamp(FREE_DELTA_LEN, MAX_DELTA_LEN);
        // A fold is due once the writes to the delta add up to one rewrite, which keeps the total
        // within twice the best schedule.
        let written = frame.as_ref().map_or(0, |frame| frame.written).saturating_add(len);
        let (is_small, is_due) = (main_len <= SMALL_TABLE_LEN, written > main_len.max(limit));
        if len > limit || (is_small && is_due) {
            return Ok(None);
        }
        let Some(mut frame) = frame.or_else(|| Some(self.frame(&main.stat, first_tie(main)?)))
        else {
            return Ok(None);
        };
        if std::mem::replace(&mut frame.main_stat_data, main.stat.data) != main.stat.data {
            // Spots do not prove that a fold would go on over the very same records.
            fold::abandon(&newest.path);
        }
        let mut entries = self.merged(older, main, &mut frame.tie);
        if is_small && merge::changes_nothing(entries.marked().changes(), |key| main.peek(key)) {
            return Ok(None);
        }

        if frame.fold.is_some() || (!is_small && (is_due || len > limit / 2)) {
            // Saves like this one must finish the fold before they fill the delta.
            let left =
                main_len.saturating_sub(frame.fold.as_ref().map_or(0, |fold| fold.file.size));
            let share = left / ((limit - len) / added.max(1) + 1);
            let blocks = share.div_ceil(BLOCK_LEN as u64).max(1) as usize;
            frame.fold = self.fold_slice(newest, main, frame.fold.take(), &mut entries, blocks)?;
            if frame.fold.is_none() {
                return Ok(None);
            }
        } else {
            fold::abandon(&newest.path);
        }
        let whole = frame.fold.clone().filter(|fold| fold.place.is_none());
        let next = whole.map(|fold| (fold, Entries::unfolded(entries.marked(), stride)));
        // A writer without the lock may have replaced the main file in the instant before the rename.
        let is_saved = self
            .write_delta(newest, &main.stat, &frame, entries, || newest.is_current())?
            && newest.main_is_current();
        if let Some((fold, unfolded)) = next.filter(|_| is_saved) {
            if let Some(written) = self.install_fold(newest, &fold)? {
                self.first_delta(newest, &written, fold.hashed, unfolded)?;
            }
        }
        Ok(Some(Outcome::saved_if(is_saved)))
    }

    fn frame(&self, main: &Stat, tie: Tie) -> Frame {
        Frame { header: self.header, tie, main_stat_data: main.data, written: 0, fold: None }
    }

    /// The pending changes over `older`. `tie` comes to cover the records that they newly hide.
    fn merged(&self, mut older: Marked<'_>, main: &Layer, tie: &mut Tie) -> Entries {
        let mut entries = Entries::new(self.header.stride());
        let most = older.records.len() + self.changes.len();
        entries.file.reserve(most * (entries.stride + 1) + 128);
        for change in self.changes.sorted().iter() {
            let key = change.key();
            let before = search::gallop(older.records, &key);
            entries.extend(older, before);
            older = older.skip(before);
            if older.records.value_if(0, &key).is_some() {
                // Even one that restores the main file's value stays, since a fold may have passed it.
                entries.push(&key, change.after(older.change(0)).apply(|| None));
                older = older.skip(1);
            } else {
                add_first_change(&mut entries, change, main, tie);
            }
        }
        entries.extend(older, older.records.len());
        entries
    }

    /// Writes the delta of the main file that this save has just renamed into place, and which was
    /// `written` before that. It is left out if another writer has replaced that file already.
    pub(super) fn first_delta(
        &self,
        newest: &Snapshot,
        written: &Stat,
        digest: [u8; 20],
        entries: Entries,
    ) -> io::Result<()> {
        let ours = || {
            let now = sys::stat(&newest.path).ok()?;
            (StatData { ctime: written.data.ctime, ..now.data } == written.data).then_some(now)
        };
        let Some(main) = ours() else { return Ok(()) };
        let frame = self.frame(&main, Tie::Digest(digest));
        self.write_delta(newest, &main, &frame, entries, || ours().is_some()).map(drop)
    }

    pub(super) fn write_delta(
        &self,
        newest: &Snapshot,
        main: &Stat,
        frame: &Frame,
        Entries { mut file, marks, .. }: Entries,
        goes_ahead: impl FnOnce() -> bool,
    ) -> io::Result<bool> {
        let mut temp_file = TempFile::create(directory_of(&newest.path), Some(main))?;
        frame.seal(&mut file, &marks, sys::fstat(temp_file.file())?.data.inode);
        temp_file.write_all(&file)?;
        self.publish(temp_file, newest, &path_beside(&newest.path), goes_ahead)
    }
}

/// Adds a change whose key the delta does not have yet, unless it is a removal that removes nothing.
fn add_first_change(entries: &mut Entries, change: Change<'_>, main: &Layer, tie: &mut Tie) {
    let (key, is_put) = (change.key(), change.action == Action::Put);
    let is_wanted = !is_put || matches!(tie, Tie::Spots(_));
    let hidden = is_wanted.then(|| main.peek(&key)).flatten();
    let value = change.apply(|| hidden);
    if is_put || value != hidden {
        entries.push(&key, value);
        if let (Tie::Spots(sum), Some(hidden)) = (tie, hidden) {
            *sum = sum.wrapping_add(delta::spot(&key, hidden));
        }
    }
}

/// `None` if the file is seen to need mending.
fn first_tie(main: &Layer) -> Option<Tie> {
    if main.stat.data.size <= SMALL_TABLE_LEN {
        return main.is_canonical().then(|| Tie::Digest(main.digest(None)));
    }
    let samples = || delta::samples(main.records());
    let sum = samples().map(|(key, value)| delta::spot(&key, value)).fold(0, u128::wrapping_add);
    (main.trailer().is_empty() && samples().is_sorted_by(|a, b| a.0 < b.0))
        .then_some(Tie::Spots(sum))
}
