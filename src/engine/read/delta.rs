//! The file that holds incremental saves, and how it recognises its main file.

use std::path::{Path, PathBuf};

use super::content::FileBytes;
use super::layer::Layer;
use super::search;
use crate::Key;
use crate::engine::format::change::{Action, Change};
use crate::engine::format::delta::{self, BaseRef, Metadata, RECORDS_START, REMOVED};
use crate::engine::format::records::Records;
use crate::support::publish;
use crate::support::stat::{Stat, StatData};

pub(crate) fn path_beside(table: &Path) -> PathBuf {
    publish::with_suffix(table, ".mtac-delta")
}

/// Sorted records, each with a byte of flags. Version 1 has none, which is as if all were 0.
#[derive(Clone, Copy)]
pub(crate) struct DeltaRecords<'a> {
    pub(crate) records: Records<'a>,
    pub(crate) flags: &'a [u8],
}

impl<'a> DeltaRecords<'a> {
    pub(crate) const EMPTY: Self = Self { records: Records::EMPTY, flags: &[] };

    #[inline]
    pub(crate) fn change(self, position: usize) -> Change<'a> {
        let is_removed = self.flags.get(position).is_some_and(|flags| flags & REMOVED != 0);
        let action = if is_removed { Action::Remove } else { Action::Put };
        Change { action, record: self.records.slice(position..position + 1) }
    }

    pub(crate) fn skip(self, count: usize) -> Self {
        Self { records: self.records.skip(count), flags: self.flags.get(count..).unwrap_or(&[]) }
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
pub(crate) enum MainRole {
    /// The delta was written on top of it, or of a file with the same content.
    Base,
    /// The delta's compaction wrote it, and it has this SHA-1.
    Compacted([u8; 20]),
}

pub(crate) struct Delta {
    pub(crate) metadata: Metadata,
    pub(crate) layer: Layer,
    flag_count: usize,
}

impl Delta {
    /// `None` if the file is damaged.
    pub(crate) fn parse(stat: Stat, content: FileBytes) -> Option<Self> {
        let (metadata, count, flag_count) = Metadata::parse(content.bytes())?;
        let layer = Layer::new(stat, content, metadata.header, RECORDS_START, count);
        Some(Self { metadata, layer, flag_count })
    }

    /// Only mtac writes a delta, and under a checksum, so its order needs no check.
    #[inline]
    pub(crate) fn records(&self) -> DeltaRecords<'_> {
        DeltaRecords {
            records: self.layer.records(),
            flags: &self.layer.trailer()[..self.flag_count],
        }
    }

    pub(crate) fn peek(&self, key: &Key) -> Option<Change<'_>> {
        self.layer.find(key).map(|position| self.records().change(position))
    }

    #[inline(always)]
    pub(crate) fn get(&self, key: &Key) -> Option<Change<'_>> {
        self.layer.find_rare(key).map(|position| self.records().change(position))
    }

    /// `None` if the delta does not belong to `main`.
    pub(crate) fn role_of(&self, main: &Layer) -> Option<MainRole> {
        let (metadata, stat_data) = (&self.metadata, main.stat.data);
        if metadata.header != main.header {
            return None;
        }
        if stat_data == metadata.main_stat_data {
            return Some(MainRole::Base);
        }
        // Renaming the compacted file into place has changed its ctime.
        let compacted = metadata.finished_compaction().filter(|done| {
            StatData { ctime: done.file.ctime, ..stat_data } == done.file
                || (stat_data.size == done.file.size && main.digest() == done.sha1_state)
        });
        let is_copy = || match metadata.base {
            BaseRef::Digest(digest) => main.digest() == digest,
            BaseRef::SampledChecksum(sum) => self.sampled_checksum_of(main) == sum,
        };
        compacted.map(|done| MainRole::Compacted(done.sha1_state)).or_else(|| {
            (stat_data.size == metadata.main_stat_data.size && is_copy()).then_some(MainRole::Base)
        })
    }

    fn sampled_checksum_of(&self, main: &Layer) -> u128 {
        main.expect_peeks(self.layer.records().len());
        let keys = self.records().changes().map(Change::key);
        let hidden = keys.filter_map(|key| Some((key, main.peek(&key)?)));
        delta::checksum_of(delta::samples(main.records()).chain(hidden))
    }
}
