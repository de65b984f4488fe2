//! One handle's view of a log. It keeps up with appends by itself, and is replaced when files come or go.

use std::io;
use std::ops::RangeInclusive;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use super::segment::{Purpose, Reader};
use super::segments::Segments;
use crate::store::format::names::Name;
use crate::store::format::record::{
    Address, Begin, Cleaned, Header, Kind, RecordKey, SAMPLE_SPACING,
};
use crate::store::index::merge::NewEntries;
use crate::store::index::recent::RecentIndex;
use crate::store::index::table::IndexTable;
use crate::store::index::{Entry, sort_and_deduplicate};
use crate::store::limits::{self, LastUse};
use crate::store::retry::{Attempt, Failure};
use crate::store::uses::{RecordRange, Uses};

/// A writer makes a checkpoint after so many records.
pub(in crate::store) const CHECKPOINT_RECORDS: u32 = 128 << 10;

/// The most bytes that an index table takes for a record.
const INDEX_BYTES_PER_RECORD: u64 = 23;

/// A place between two records of the head.
#[derive(Clone, Copy, Debug)]
pub(in crate::store) struct Position {
    pub(in crate::store) offset: usize,
    /// The number of the record that starts there.
    pub(in crate::store) number: u32,
}

impl Position {
    #[inline]
    pub(in crate::store) fn after(self, header: &Header) -> Self {
        Self { offset: self.offset + header.len(), number: header.number.wrapping_add(1) }
    }

    /// Later positions have higher bits.
    #[inline]
    fn to_bits(self) -> u64 {
        (self.offset as u64) << 32 | u64::from(self.number)
    }
}

/// The last record of a key.
pub(in crate::store) struct Record<'a> {
    pub(in crate::store) address: Address,
    pub(in crate::store) header: Header,
    pub(in crate::store) reader: Reader<'a>,
}

pub(in crate::store) struct View {
    pub(in crate::store) segments: Segments,
    /// Oldest first.
    pub(in crate::store) tables: Vec<Arc<IndexTable>>,
    recent: RecentIndex,
    /// The entries that `recent` started with, and the end of the log then.
    loaded: (usize, Position),
    /// The [`Position`] up to which the head is indexed.
    end: CacheLine<AtomicU64>,
    /// The end of a whole record that this view had no room for, or 0.
    unindexed_end: AtomicU64,
    has_clears: AtomicBool,
    /// A power cut has left part of a record at the end, so the head takes no more.
    pub(in crate::store) is_torn: bool,
    /// Where damage has cost all older records.
    pub(in crate::store) lost: Option<Address>,
    /// The address up to which the log is known to be on the disk.
    pub(in crate::store) synced: AtomicU64,
    oldest_begin: OnceLock<Begin>,
    bytes_beside_segments: OnceLock<(u64, u64)>,
    /// `None` if the file cannot be opened.
    uses: OnceLock<Option<Uses>>,
}

/// Keeps a value that writers change away from those that lookups only read.
#[repr(align(128))]
struct CacheLine<T>(T);

impl View {
    /// `expected_entries` is how many the view before this one came to hold in memory.
    pub(super) fn new(
        segments: Segments,
        tables: Vec<Arc<IndexTable>>,
        new: &NewEntries,
        end: Position,
        expected_entries: usize,
    ) -> io::Result<Self> {
        // When `recent` is full, the records are read again into a new view with a larger one.
        let room = (3 * new.entries.len()).max(expected_entries + expected_entries / 4);
        let room = room.clamp(64, CHECKPOINT_RECORDS as usize * 5 / 4);
        let recent = RecentIndex::with_capacity(new.entries.len() + room)?;
        new.entries.iter().for_each(|entry| recent.insert(*entry));
        Ok(Self {
            has_clears: (new.has_clears || tables.iter().any(|table| table.summary.has_clears))
                .into(),
            segments,
            tables,
            recent,
            loaded: (new.entries.len(), end),
            end: CacheLine(end.to_bits().into()),
            unindexed_end: 0.into(),
            is_torn: false,
            lost: None,
            synced: 0.into(),
            oldest_begin: OnceLock::new(),
            bytes_beside_segments: OnceLock::new(),
            uses: OnceLock::new(),
        })
    }

    /// The log's random id.
    #[inline]
    pub(in crate::store) fn id(&self) -> u64 {
        self.segments.head.begin.log
    }

    #[inline]
    pub(in crate::store) fn end(&self) -> Position {
        let bits = self.end.0.load(Ordering::Acquire);
        Position { offset: (bits >> 32) as usize, number: bits as u32 }
    }

    #[inline]
    pub(in crate::store) fn address_of(&self, position: Position) -> Address {
        Address::new(self.segments.head.number, position.offset)
    }

    /// The address up to which the log was seen to be whole.
    pub(in crate::store) fn reached(&self) -> Address {
        self.address_of(self.end()).max(Address(self.unindexed_end.load(Ordering::Relaxed)))
    }

    pub(in crate::store) fn synced(&self) -> Address {
        Address(self.synced.load(Ordering::Relaxed))
    }

    /// The address up to which the index tables reach.
    pub(in crate::store) fn tables_end(&self) -> Address {
        let floor = self.segments.floor();
        self.tables.last().map_or(floor, |table| table.span.end.max(floor))
    }

    /// At least as many as the index in memory has.
    pub(in crate::store) fn recent_entries(&self) -> usize {
        self.entries_up_to(self.end())
    }

    #[inline]
    fn entries_up_to(&self, end: Position) -> usize {
        let (entries, start) = self.loaded;
        let samples = end.offset.div_ceil(SAMPLE_SPACING) - start.offset.div_ceil(SAMPLE_SPACING);
        entries + end.number.wrapping_sub(start.number) as usize + samples
    }

    /// Indexes the records that have been appended up to this moment.
    #[inline]
    pub(in crate::store) fn catch_up(&self) -> Attempt<()> {
        let end = self.end();
        if self.segments.head.reader().shared_byte(end.offset)? == 0 || self.is_torn {
            return Ok(());
        }
        self.index_from(end)
    }

    #[inline(never)]
    fn index_from(&self, mut end: Position) -> Attempt<()> {
        let reader = self.segments.head.reader();
        loop {
            end = self.index(end, &reader.header(end.offset)?.ok_or(Failure::Retry)?)?;
            if reader.shared_byte(end.offset)? == 0 {
                return Ok(());
            }
        }
    }

    /// Indexes the record at `position`, and returns the position after it.
    #[inline]
    pub(in crate::store) fn index(&self, position: Position, header: &Header) -> Attempt<Position> {
        let (address, end) = (self.address_of(position), position.after(header));
        if header.record_key.kind == Kind::Cleaned
            || self.entries_up_to(end) > self.recent.capacity()
        {
            self.unindexed_end.fetch_max(self.address_of(end).0, Ordering::Relaxed);
            return Err(Failure::Retry);
        }
        if header.record_key.kind == Kind::Clear {
            self.has_clears.store(true, Ordering::Relaxed);
        }
        header.hashes(address).for_each(|hash| self.recent.insert(Entry { hash, address }));
        self.end.0.fetch_max(end.to_bits(), Ordering::AcqRel);
        Ok(end)
    }

    #[inline]
    pub(in crate::store) fn prefetch_for_insert(&self, hash: u64) {
        self.recent.prefetch(hash);
    }

    /// Starts fetching what [`View::find`] will read, so that the waits for memory overlap.
    #[inline]
    pub(in crate::store) fn prefetch(&self, hash: u64) {
        self.recent.prefetch(hash);
        self.tables.iter().for_each(|table| table.prefetch(hash));
    }

    /// The address of the last record with this hash.
    #[inline]
    pub(in crate::store) fn find(&self, hash: u64) -> Attempt<Option<Address>> {
        let mut found = self.recent.find(hash);
        for table in self.tables.iter().rev() {
            if found.is_some() {
                break;
            }
            found = table.find(hash)?;
        }
        Ok(found.filter(|address| *address >= self.segments.floor()))
    }

    /// The last record with this hash, if its header can be read.
    #[inline]
    pub(in crate::store) fn record(&self, hash: u64) -> Attempt<Option<Record<'_>>> {
        self.find(hash)?.map_or(Ok(None), |address| self.record_at(address, Purpose::OneRecord))
    }

    #[inline]
    fn record_at(&self, address: Address, purpose: Purpose) -> Attempt<Option<Record<'_>>> {
        let Some(mut reader) = self.segments.reader(address.segment(), purpose)? else {
            return Ok(None);
        };
        reader.prefetch(address.offset())?;
        Ok(reader.header(address.offset())?.map(|header| Record { address, header, reader }))
    }

    /// Whether the last record of a key is a value that has neither been cleared nor expired.
    #[inline]
    pub(in crate::store) fn is_uncleared_and_unexpired(
        &self,
        address: Address,
        header: &Header,
    ) -> Attempt<bool> {
        let is_cleared = self.has_clears.load(Ordering::Relaxed)
            && self.find(RecordKey::of_map(Kind::Clear, header.record_key.map).hash())?
                > Some(address);
        Ok(header.is_value() && !is_cleared && !limits::has_expired(header))
    }

    /// Whether a lookup would find the value at `address`, bounds aside.
    pub(in crate::store) fn is_live(&self, address: Address, header: &Header) -> Attempt<bool> {
        Ok(self.find(header.record_key.hash())? == Some(address)
            && self.is_uncleared_and_unexpired(address, header)?)
    }

    /// The headers of the live values with these hashes.
    pub(in crate::store) fn live_values(
        &self,
        hashes: &RangeInclusive<u64>,
    ) -> Attempt<Vec<Header>> {
        let (mut entries, mut headers) = (Vec::from_iter(self.recent.entries(hashes)), Vec::new());
        self.tables.iter().try_for_each(|table| table.read_range(hashes, &mut entries))?;
        sort_and_deduplicate(&mut entries);
        entries.sort_unstable_by_key(|entry| entry.address);
        for Entry { hash, address } in entries {
            let Some(Record { header, .. }) = self.record_at(address, Purpose::Scan)? else {
                continue;
            };
            // A sample's entry leads to a record of another hash.
            if header.record_key.hash() == hash
                && self.is_uncleared_and_unexpired(address, &header)?
            {
                headers.push(header);
            }
        }
        Ok(headers)
    }

    /// The body of a map's label, unless it is damaged.
    pub(in crate::store) fn label(&self, map: u64) -> Attempt<Option<Vec<u8>>> {
        let Some(record) = self.record(RecordKey::of_map(Kind::Label, map).hash())? else {
            return Ok(None);
        };
        Ok(record.reader.body(record.address.offset(), &record.header)?.map(|body| body.to_vec()))
    }

    /// What the last cleaning recorded, or zeros.
    pub(in crate::store) fn last_cleaning(&self) -> Attempt<Cleaned> {
        let last = self.record(RecordKey::CLEANED.hash())?;
        Ok(last.map(|last| Cleaned::of(&last.header)).unwrap_or_default())
    }

    /// Whether a segment is gone that cleaning did not remove.
    pub(in crate::store) fn lacks_segments(&self) -> Attempt<bool> {
        let head = &self.segments.head;
        let oldest = self.last_cleaning()?.oldest_segment.max(head.begin.first_segment);
        Ok((oldest..head.number).any(|number| self.segments.find_sealed(number).is_none()))
    }

    /// The `Begin` of the oldest segment that has a sound one.
    #[inline]
    fn oldest_begin(&self) -> Attempt<&Begin> {
        if let Some(begin) = self.oldest_begin.get() {
            return Ok(begin);
        }
        let mut begins =
            self.segments.numbers().filter_map(|number| self.segments.begin_of(number).transpose());
        let begin = begins.next().unwrap_or(Ok(self.segments.head.begin))?;
        Ok(self.oldest_begin.get_or_init(|| begin))
    }

    #[inline]
    pub(in crate::store) fn records(&self) -> Attempt<RecordRange> {
        let first = self.oldest_begin()?.first_record;
        Ok(RecordRange { first, count: self.end().number.wrapping_sub(first) })
    }

    /// The length of all segments, up to the end of the log.
    #[inline]
    pub(in crate::store) fn log_len(&self) -> Attempt<u64> {
        let sealed =
            self.segments.head.begin.bytes_before.saturating_sub(self.oldest_begin()?.bytes_before);
        Ok(sealed + self.end().offset as u64)
    }

    /// The size of the log's files, as it will be once all records are in index tables.
    #[inline]
    pub(in crate::store) fn disk_size(&self) -> Attempt<u64> {
        let (tables, ring) = *self.bytes_beside_segments.get_or_init(|| {
            let ring = self.segments.directory.path_of(Name::Uses(self.id())).metadata();
            let tables = self.tables.iter().map(|table| table.file_len() as u64);
            (tables.sum(), ring.map_or(0, |ring| ring.len()))
        });
        let RecordRange { first, count } = self.records()?;
        let ring =
            ring.max(RecordRange { first, count: count.saturating_add(2) }.ring_len() as u64);
        Ok(self.log_len()? + tables + self.recent_entries() as u64 * INDEX_BYTES_PER_RECORD + ring)
    }

    pub(in crate::store) fn last_use(&self, header: &Header, may_write: bool) -> Attempt<LastUse> {
        Ok(self
            .uses(header.number, may_write)?
            .map_or(LastUse::default(), |uses| uses.get(header.number)))
    }

    /// The last-use file, if it has a slot for the record `number`. With `may_write` it is made, and
    /// once the log has outgrown it, a new view makes a larger one.
    #[inline]
    pub(in crate::store) fn uses(&self, number: u32, may_write: bool) -> Attempt<Option<&Uses>> {
        let records = self.records()?;
        if self.uses.get().is_none() {
            // Threads may race to do this, so that none waits for another.
            let uses = Uses::open(&self.segments.directory, self.id(), records, may_write);
            let _ = self.uses.set(uses.ok());
        }
        match self.uses.get().and_then(Option::as_ref) {
            Some(uses) if may_write && uses.file_len() < records.ring_len() => Err(Failure::Retry),
            uses => Ok(uses.filter(|uses| uses.has_slot(records.first, number))),
        }
    }
}
