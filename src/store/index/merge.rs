//! Writing new entries into an index table, together with the smaller tables before them.

use std::io;
use std::ops::RangeInclusive;
use std::sync::Arc;

use super::table::{IndexTable, TableWriter};
use super::{Entry, sort_and_deduplicate};
use crate::store::directory::Directory;
use crate::store::format::names::{Name, Span};
use crate::store::format::record::{Address, Cleaned, Header, Kind};
use crate::store::retry::{Attempt, Failure};

/// A table is merged into the next unless it has this many times as many entries. Each table costs
/// every lookup a probe, and each merge costs the writer time.
const GROWTH_FACTOR: usize = 3;

/// A table that is smaller than this costs more to open than to merge.
const ALWAYS_MERGED: usize = 16_384;

/// No merge makes a larger table, so that no call takes time in proportion to the whole store.
const MAX_ENTRIES: usize = 4 << 20;

/// The entries of the records that follow the last index table.
#[derive(Default)]
pub(in crate::store) struct NewEntries {
    pub(in crate::store) entries: Vec<Entry>,
    pub(in crate::store) has_clears: bool,
    /// The number of the record after the last of them.
    pub(in crate::store) next_record: u32,
    /// Cleaning has given up the segments before this one.
    pub(in crate::store) oldest_segment: u32,
}

impl NewEntries {
    #[inline]
    pub(in crate::store) fn add(&mut self, address: Address, header: &Header) -> io::Result<()> {
        for hash in header.hashes(address) {
            self.entries.try_reserve(1)?;
            self.entries.push(Entry { hash, address });
        }
        match header.record_key.kind {
            Kind::Clear => self.has_clears = true,
            Kind::Cleaned => self.oldest_segment = Cleaned::of(header).oldest_segment,
            _ => {}
        }
        self.next_record = header.number.wrapping_add(1);
        Ok(())
    }
}

/// Cuts the range of all hashes into slices that each have about `per_slice` of `entries`.
pub(in crate::store) fn slices(
    entries: usize,
    per_slice: usize,
) -> impl Iterator<Item = RangeInclusive<u64>> {
    let count = (entries / per_slice + 1) as u128;
    let start_of = move |slice: u128| (slice << 64) / count;
    (0..count).map(move |slice| start_of(slice) as u64..=(start_of(slice + 1) - 1) as u64)
}

/// Adds a table of `new`, which are the entries of `span`, to `tables`. Those that it takes in leave
/// the list and the disk. Entries below `floor` are of removed segments, and are dropped.
pub(in crate::store) fn add_table(
    directory: &Directory,
    tables: &mut Vec<Arc<IndexTable>>,
    new: &mut NewEntries,
    span: Span,
    floor: Address,
) -> Attempt<()> {
    sort_and_deduplicate(&mut new.entries);
    let (mut total, mut kept) = (new.entries.len(), tables.len());
    for entries in tables.iter().rev().map(|table| table.summary.entries as usize) {
        if entries > ALWAYS_MERGED.max(GROWTH_FACTOR * total) || total + entries > MAX_ENTRIES {
            break;
        }
        (total, kept) = (total + entries, kept - 1);
    }
    let merged = &tables[kept..];
    let start = merged.first().map_or(span.start, |table| table.span.start).max(floor);
    let span = Span { start, ..span };

    let (mut slice, mut older, mut spare) = (Vec::new(), Vec::new(), Vec::new());
    let mut for_each_entry =
        |slices: &mut dyn Iterator<Item = RangeInclusive<u64>>,
         visit: &mut dyn FnMut(&[Entry]) -> Attempt<()>| {
            for hashes in slices {
                let from = new.entries.partition_point(|entry| entry.hash < *hashes.start());
                let to = new.entries.partition_point(|entry| entry.hash <= *hashes.end());
                slice.clear();
                slice.extend_from_slice(&new.entries[from..to]);
                for table in merged.iter().rev() {
                    older.clear();
                    table.read_range(&hashes, &mut older)?;
                    merge(&slice, &older, &mut spare);
                    std::mem::swap(&mut slice, &mut spare);
                }
                slice.retain(|entry| entry.address >= floor);
                visit(&slice)?;
            }
            Ok::<(), Failure>(())
        };

    // Replaced and removed records make the table smaller than its parts. Hashes are spread evenly,
    // so the first slices tell its size to about 1%.
    let all_slices = || slices(total, 4096);
    let (slice_count, mut counted) = (all_slices().count(), 0);
    let counted_slices = slice_count.min(16);
    for_each_entry(&mut all_slices().take(counted_slices), &mut |entries| {
        counted += entries.len();
        Ok(())
    })?;

    let file = directory.new_file().map_err(Failure::unless_gone)?;
    let mut writer = TableWriter::new(file.file(), span, counted * slice_count / counted_slices)?;
    for_each_entry(&mut all_slices(), &mut |entries| {
        Ok(entries.iter().try_for_each(|entry| writer.push(*entry))?)
    })?;
    let has_clears = new.has_clears || merged.iter().any(|table| table.summary.has_clears);
    writer.finish(new.next_record, has_clears)?;
    // It is not synced. If a power cut takes its content, it is made again from the log.
    directory.publish(file, Name::Index(span)).map_err(Failure::unless_gone)?;

    let table = Arc::new(IndexTable::open(directory, span)?);
    for replaced in tables.drain(kept..) {
        let _ = directory.remove(Name::Index(replaced.span));
    }
    tables.push(table);
    Ok(())
}

/// Merges two sorted lists into `merged`. Where both have a hash, the newer entry stays.
fn merge(newer: &[Entry], older: &[Entry], merged: &mut Vec<Entry>) {
    merged.clear();
    let (mut next_newer, mut next_older) = (0, 0);
    while let (Some(new), Some(old)) = (newer.get(next_newer), older.get(next_older)) {
        // Written without branches, which random hashes would mispredict half of the time.
        merged.push(*if new.hash <= old.hash { new } else { old });
        next_newer += usize::from(new.hash <= old.hash);
        next_older += usize::from(old.hash <= new.hash);
    }
    merged.extend_from_slice(&newer[next_newer..]);
    merged.extend_from_slice(&older[next_older..]);
}
