//! The file that holds incremental saves, and how it is tied to one main file.

use std::fs::File;
use std::path::{Path, PathBuf};

use super::content::Content;
use super::layer::Layer;
use super::search;
use crate::Key;
use crate::engine::format::change::{Action, Change};
use crate::engine::format::delta::{self, Frame, RECORDS_START, REMOVED, Tie};
use crate::engine::format::records::Records;
use crate::support::publish;
use crate::support::stat::{Stat, StatData};

pub(crate) fn path_beside(table: &Path) -> PathBuf {
    publish::with_suffix(table, ".mtac-delta")
}

/// Sorted records, each with its mark. In version 1 there are no marks, which is as if all were 0.
#[derive(Clone, Copy)]
pub(crate) struct Marked<'a> {
    pub(crate) records: Records<'a>,
    pub(crate) marks: &'a [u8],
}

impl<'a> Marked<'a> {
    pub(crate) const EMPTY: Self = Self { records: Records::EMPTY, marks: &[] };

    #[inline]
    pub(crate) fn change(self, position: usize) -> Change<'a> {
        let is_removed = self.marks.get(position).is_some_and(|mark| mark & REMOVED != 0);
        let action = if is_removed { Action::Remove } else { Action::Put };
        Change { action, record: self.records.slice(position..position + 1) }
    }

    pub(crate) fn skip(self, count: usize) -> Self {
        Self { records: self.records.skip(count), marks: self.marks.get(count..).unwrap_or(&[]) }
    }

    /// From the first key that is not below `start`.
    pub(crate) fn from(self, start: &Key) -> Self {
        self.skip(search::bisect(self.records, 0..self.records.len(), start))
    }

    pub(crate) fn changes(self) -> impl Iterator<Item = Change<'a>> {
        (0..self.records.len()).map(move |position| self.change(position))
    }
}

/// What a main file is to a delta.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Bond {
    /// The delta was written on top of it, or of a file with the same content.
    Base,
    /// The delta's fold made it, and it has this SHA-1.
    Successor([u8; 20]),
}

pub(crate) struct Delta {
    pub(crate) frame: Frame,
    pub(crate) layer: Layer,
    mark_count: usize,
}

impl Delta {
    /// `None` if the file is damaged.
    pub(crate) fn parse(stat: Stat, content: Content) -> Option<Self> {
        let (frame, count, mark_count) = Frame::parse(content.bytes())?;
        let layer = Layer::new(stat, content, frame.header, RECORDS_START, count);
        Some(Self { frame, layer, mark_count })
    }

    /// Only mtac writes a delta, and under a checksum, so its order needs no check.
    #[inline]
    pub(crate) fn marked(&self) -> Marked<'_> {
        Marked { records: self.layer.records(), marks: &self.layer.trailer()[..self.mark_count] }
    }

    pub(crate) fn peek(&self, key: &Key) -> Option<Change<'_>> {
        self.layer.find(key).map(|position| self.marked().change(position))
    }

    #[inline(always)]
    pub(crate) fn get(&self, key: &Key) -> Option<Change<'_>> {
        self.layer.find_rare(key).map(|position| self.marked().change(position))
    }

    /// `None` if the delta does not belong to `main`, which is open as `file`.
    pub(crate) fn bond_with(&self, main: &Layer, file: &File) -> Option<Bond> {
        let (frame, stat_data) = (&self.frame, main.stat.data);
        if frame.header != main.header {
            return None;
        }
        if stat_data == frame.main_stat_data {
            return Some(Bond::Base);
        }
        let whole = frame.fold.as_ref().filter(|fold| fold.place.is_none());
        // The rename has moved the ctime.
        let successor = whole.filter(|fold| {
            StatData { ctime: fold.file.ctime, ..stat_data } == fold.file
                || (stat_data.size == fold.file.size && main.digest(Some(file)) == fold.hashed)
        });
        let is_copy = || match frame.tie {
            Tie::Digest(digest) => main.digest(Some(file)) == digest,
            Tie::Spots(sum) => self.spots_of(main) == sum,
        };
        let successor = successor.map(|fold| Bond::Successor(fold.hashed));
        successor.or_else(|| {
            (stat_data.size == frame.main_stat_data.size && is_copy()).then_some(Bond::Base)
        })
    }

    fn spots_of(&self, main: &Layer) -> u128 {
        main.expect_peeks(self.layer.records().len());
        let keys = self.marked().changes().map(Change::key);
        let hidden = keys.filter_map(|key| Some((key, main.peek(&key)?)));
        let spots = delta::samples(main.records()).chain(hidden);
        spots.fold(0, |sum, (key, value)| sum.wrapping_add(delta::spot(&key, value)))
    }
}
