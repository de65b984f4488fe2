//! A new delta, put together in memory.

use crate::Key;
use crate::engine::format::delta::{COMPACTED, Metadata, RECORDS_START, REMOVED};
use crate::engine::format::records::Records;
use crate::engine::read::delta::DeltaRecords;

/// Records must be added in key order.
pub(super) struct DeltaBuilder {
    /// Room for the metadata, and then the records.
    file: Vec<u8>,
    /// One byte for each record.
    pub(super) flags: Vec<u8>,
    stride: usize,
}

impl DeltaBuilder {
    /// With room for `count` records of `stride` bytes.
    pub(super) fn with_capacity(count: usize, stride: usize) -> Self {
        let mut file = Vec::with_capacity(2 * RECORDS_START + count * (stride + 1));
        file.resize(RECORDS_START, 0);
        Self { file, flags: Vec::with_capacity(count), stride }
    }

    /// The records of `older` that the file of its finished compaction lacks.
    pub(super) fn not_compacted(older: DeltaRecords<'_>, stride: usize) -> Self {
        let mut kept = Self::with_capacity(0, stride);
        let changes = older.changes().zip(older.flags).filter(|(_, flags)| *flags & COMPACTED == 0);
        changes.for_each(|(change, _)| kept.push(&change.key(), change.apply(|| None)));
        kept
    }

    pub(super) fn records(&self) -> DeltaRecords<'_> {
        let records = Records::counted(&self.file[RECORDS_START..], self.stride, self.flags.len());
        DeltaRecords { records, flags: &self.flags }
    }

    /// Copies the first `count` records of `older`.
    pub(super) fn extend(&mut self, older: DeltaRecords<'_>, count: usize) {
        self.file.extend_from_slice(older.records.slice(0..count));
        match older.flags.get(..count) {
            Some(flags) => self.flags.extend_from_slice(flags),
            None => self.flags.resize(self.flags.len() + count, 0),
        }
    }

    /// Adds a record. Without a value it removes its key.
    pub(super) fn push(&mut self, key: &Key, value: Option<&[u8]>) {
        let end = self.file.len() + self.stride;
        self.file.extend_from_slice(key.as_bytes());
        self.file.extend_from_slice(value.unwrap_or_default());
        self.file.resize(end, 0);
        self.flags.push(if value.is_some() { 0 } else { REMOVED });
    }

    /// The bytes of the file.
    pub(super) fn finish(mut self, metadata: &Metadata) -> Vec<u8> {
        metadata.encode_into(&mut self.file, &self.flags);
        self.file
    }
}
