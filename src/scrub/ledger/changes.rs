//! What waits to be saved, and merging it into the newest ledger.

use std::io::{self, Write};
use std::mem;
use std::sync::Arc;

use super::format::{Baseline, Reader, Writer, name_of, time_in};
use super::records::Records;
use super::snapshot::Snapshot;
use crate::Result;

#[derive(Default)]
pub(crate) struct Changes {
    records: Records,
    /// Which of the records are to be written, each with the time of its finding. Of two scrubs'
    /// findings, the later stands.
    entries: Vec<(usize, i64)>,
    /// One set for each scrub that has finished.
    pub(crate) flags: Vec<Flags>,
    /// More than stat data and times has changed, so a failure to save is an error.
    pub(crate) is_needed: bool,
}

impl Changes {
    pub(super) fn is_empty(&self) -> bool {
        self.entries.is_empty() && self.flags.is_empty()
    }

    pub(crate) fn put(&mut self, name: &[u8], baseline: &Baseline, found_at: i64) -> Result<()> {
        self.records.push(name, baseline)?;
        self.entries.push((self.records.len() - 1, found_at));
        Ok(())
    }

    /// The `chosen` ones of `records`, which are not copied.
    pub(crate) fn among(records: Records, chosen: &[u32]) -> Self {
        let entry = |&at: &u32| (at as usize, records.baseline(at as usize).verified_at);
        let (entries, is_needed) = (chosen.iter().map(entry).collect(), !chosen.is_empty());
        Self { entries, records, flags: Vec::new(), is_needed }
    }

    pub(crate) fn retain(&mut self, keep: impl Fn(&[u8]) -> bool) {
        self.entries.retain(|(number, _)| keep(self.records.name(*number)));
        self.is_needed &= !self.entries.is_empty();
    }

    pub(crate) fn append(&mut self, mut other: Self) {
        if other.entries.len() > self.entries.len() {
            mem::swap(self, &mut other);
        }
        for (number, found_at) in other.entries {
            self.entries.push((self.records.len(), found_at));
            self.records.push_encoded(other.records.encoded(number));
        }
        self.flags.extend(other.flags);
        self.is_needed |= other.is_needed;
    }

    /// Writes the records of `old` with these changes applied.
    pub(super) fn merge(
        &mut self,
        mut old: Option<Reader>,
        out: &mut Writer<impl Write>,
    ) -> io::Result<()> {
        let Self { records, entries, flags, .. } = self;
        entries
            .sort_unstable_by_key(|&(number, found_at)| (records.name(number), found_at, number));
        let mut changes = entries
            .chunk_by(|a, b| records.name(a.0) == records.name(b.0))
            .filter_map(<[_]>::last)
            .map(|&(number, found_at)| (records.encoded(number), found_at))
            .peekable();

        let mut flagged = Vec::new();
        let mut cursors = Vec::from_iter(flags.iter().map(|flags| (flags, 0)));
        while let Some(record) = old.as_mut().map(Reader::next).transpose()?.flatten() {
            let name = name_of(record);
            while let Some((change, _)) = changes.next_if(|(change, _)| name_of(change) < name) {
                out.write(change)?;
            }
            match changes.next_if(|(change, _)| name_of(change) == name) {
                Some((change, found_at)) if found_at >= time_of(record) => out.write(change)?,
                _ => {
                    record.clone_into(&mut flagged);
                    if cursors.iter_mut().all(|(flags, next)| flags.apply(next, &mut flagged)) {
                        out.write(&flagged)?;
                    }
                }
            }
        }
        changes.try_for_each(|(change, _)| out.write(change))
    }
}

/// A change to a record of the snapshot. It takes one byte, where a copy of the record takes a hundred.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Flag {
    /// Its file was read, and is unchanged.
    Verified,
    Missing,
    /// The record goes, because its digest is saved under another name.
    Moved,
}

/// One scrub's flags. Each holds only for a record that no other scrub has changed since.
pub(crate) struct Flags {
    pub(crate) snapshot: Arc<Snapshot>,
    pub(crate) by_record: Vec<Option<Flag>>,
    /// When the scrub started.
    pub(crate) started: i64,
}

impl Flags {
    /// Applies the flag for `record`, and says whether the record stays. Records come in order, and
    /// `next` keeps the place in the snapshot.
    fn apply(&self, next: &mut usize, record: &mut [u8]) -> bool {
        let (records, time) = (&self.snapshot.records, time_in(record));
        while *next < records.len() && records.name(*next) < name_of(record) {
            *next += 1;
        }
        let Some(&Some(flag)) = self.by_record.get(*next) else { return true };
        let seen = records.encoded(*next);
        let is_unchanged = seen.len() == record.len()
            && seen[..time.start] == record[..time.start]
            && seen[time.end..] == record[time.end..];
        let was_verified_since = time_of(record) > self.started.max(time_of(seen));
        match flag {
            _ if !is_unchanged || was_verified_since => {}
            Flag::Verified => record[time].copy_from_slice(&self.started.to_be_bytes()),
            Flag::Missing => record[time.start - 1] = 1,
            Flag::Moved => return false,
        }
        true
    }
}

fn time_of(record: &[u8]) -> i64 {
    record[time_in(record)].try_into().map_or(0, i64::from_be_bytes)
}
