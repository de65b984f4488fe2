//! What waits to be saved, and merging it into the newest ledger.

use std::io::{self, Write};
use std::mem;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU8, Ordering};

use super::format::{Baseline, Reader, Writer, name_of, time_in};
use super::records::Records;
use super::snapshot::Snapshot;
use crate::Result;

/// Records to write.
#[derive(Default)]
pub(crate) struct Changes {
    records: Records,
    /// Those of the records that count, each with the time of its finding. Of two scrubs' findings,
    /// the later stands.
    entries: Vec<(usize, i64)>,
    /// More than stat data and times has changed, so a failure to save is an error.
    pub(crate) is_needed: bool,
}

impl Changes {
    pub(crate) fn len(&self) -> usize {
        self.entries.len()
    }

    pub(crate) fn put(&mut self, name: &[u8], baseline: &Baseline, found_at: i64) -> Result<()> {
        self.records.push(name, baseline)?;
        self.entries.push((self.records.len() - 1, found_at));
        Ok(())
    }

    /// The `chosen` ones of `records`, which are not copied.
    pub(crate) fn among(records: Records, chosen: &[u32]) -> Self {
        let entries =
            chosen.iter().map(|&at| (at as usize, records.baseline(at as usize).verified_at));
        Self { entries: entries.collect(), records, is_needed: !chosen.is_empty() }
    }

    pub(crate) fn retain(&mut self, keep: impl Fn(&[u8]) -> bool) {
        self.entries.retain(|(number, _)| keep(self.records.name(*number)));
        self.is_needed &= !self.entries.is_empty();
    }

    pub(crate) fn append(&mut self, mut other: Self) {
        if other.len() > self.len() {
            mem::swap(self, &mut other);
        }
        for (number, found_at) in other.entries {
            self.entries.push((self.records.len(), found_at));
            self.records.push_encoded(other.records.encoded(number));
        }
        self.is_needed |= other.is_needed;
    }
}

/// A change to a record of the snapshot. It takes one byte, where a copy of the record takes a hundred.
#[derive(Clone, Copy)]
pub(crate) enum Flag {
    /// Its file was read, and is unchanged.
    Verified = 1,
    Missing,
    /// The record goes, because its digest is saved under another name.
    Moved,
}

/// One scrub's flags. Each holds only for a record that no other scrub has changed since.
pub(crate) struct Flags {
    snapshot: Arc<Snapshot>,
    flags: Vec<AtomicU8>,
    started: i64,
    is_unsaved: AtomicBool,
}

impl Flags {
    pub(super) fn new(snapshot: Arc<Snapshot>, started: i64) -> Self {
        let flags = (0..snapshot.records.len()).map(|_| AtomicU8::new(0)).collect();
        Self { snapshot, flags, started, is_unsaved: AtomicBool::new(false) }
    }

    pub(crate) fn set(&self, number: usize, flag: Flag) {
        self.flags[number].store(flag as u8, Ordering::Relaxed);
        self.is_unsaved.store(true, Ordering::Release);
    }

    /// Applies the flag for `record`, and says whether the record stays. Records come in order, and
    /// `next` keeps the place in the snapshot.
    fn apply(&self, next: &mut usize, record: &mut [u8]) -> bool {
        let (records, time) = (&self.snapshot.records, time_in(record));
        while *next < records.len() && records.name(*next) < name_of(record) {
            *next += 1;
        }
        let is_unchanged = |seen: &[u8]| {
            seen.len() == record.len()
                && seen[..time.start] == record[..time.start]
                && seen[time.end..] == record[time.end..]
        };
        if *next == records.len() || !is_unchanged(records.encoded(*next)) {
            return true;
        }
        let (flag, seen) = (self.flags[*next].load(Ordering::Relaxed), records.encoded(*next));
        *next += 1;
        if time_of(record) > self.started.max(time_of(seen)) {
            // A later scrub has found the file in its place.
        } else if flag == Flag::Verified as u8 {
            record[time].copy_from_slice(&self.started.to_be_bytes());
        } else if flag == Flag::Missing as u8 {
            record[time.start - 1] = 1;
        } else if flag == Flag::Moved as u8 {
            return false;
        }
        true
    }
}

fn time_of(record: &[u8]) -> i64 {
    record[time_in(record)].try_into().map_or(0, i64::from_be_bytes)
}

#[derive(Default)]
pub(super) struct Pending {
    pub(super) changes: Changes,
    pub(super) flags: Vec<Arc<Flags>>,
}

impl Pending {
    /// What there is to save. The flags of a scrub that is still running stay here too.
    pub(super) fn take(&mut self) -> Option<Self> {
        let mut flags = Vec::new();
        self.flags.retain(|own| {
            let is_running = Arc::strong_count(own) > 1;
            flags.extend(own.is_unsaved.swap(false, Ordering::Acquire).then(|| Arc::clone(own)));
            is_running
        });
        (self.changes.len() > 0 || !flags.is_empty())
            .then(|| Self { changes: mem::take(&mut self.changes), flags })
    }

    /// Undoes [`Pending::take`], after a save that failed.
    pub(super) fn put_back(&mut self, taken: Self) {
        self.changes.append(taken.changes);
        for flags in taken.flags {
            flags.is_unsaved.store(true, Ordering::Release);
            self.flags.retain(|kept| !Arc::ptr_eq(kept, &flags));
            self.flags.push(flags);
        }
    }

    /// Writes the records of `old` with these changes applied.
    pub(super) fn merge(
        &mut self,
        mut old: Option<Reader>,
        out: &mut Writer<impl Write>,
    ) -> io::Result<()> {
        let Changes { records, entries, .. } = &mut self.changes;
        entries
            .sort_unstable_by_key(|&(number, found_at)| (records.name(number), found_at, number));
        let mut changes = entries
            .chunk_by(|a, b| records.name(a.0) == records.name(b.0))
            .filter_map(<[_]>::last)
            .map(|&(number, found_at)| (records.encoded(number), found_at))
            .peekable();

        let mut flagged = Vec::new();
        let mut cursors = Vec::from_iter(self.flags.iter().map(|flags| (flags, 0)));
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
