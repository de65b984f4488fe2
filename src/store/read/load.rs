//! Making a view of the log from a listing: at first use, and whenever files have come or gone.
//!
//! This is also all the recovery that there is after a crash, a power cut or damage.

use std::sync::Arc;

use super::head::{Field, Head};
use super::segment::SealedSegment;
use super::segments::Segments;
use super::view::{Position, View};
use crate::store::directory::{Directory, Listing};
use crate::store::format::names::{Name, Span};
use crate::store::format::record::{Address, FIRST_RECORD};
use crate::store::index::merge::{NewEntries, add_table};
use crate::store::index::table::IndexTable;
use crate::store::retry::{Attempt, Failure};

/// Only a log that has lost its index has so many records that no table covers.
const ENTRIES_OF_A_LOST_INDEX: usize = 256 << 10;

pub(in crate::store) struct ViewLoader<'a> {
    pub(in crate::store) directory: &'a Directory,
    pub(in crate::store) listing: &'a Listing,
    /// Its mappings are used again.
    pub(in crate::store) previous: Option<&'a View>,
    /// The id of a log that this handle has read, and how far. That log cannot end earlier.
    pub(in crate::store) reached: Option<(u64, Address)>,
    pub(in crate::store) damaged_tables: &'a [Span],
    pub(in crate::store) may_write: bool,
}

pub(in crate::store) enum Loaded {
    View(Box<View>),
    NoLog,
    /// Records are lost from this address in the head. Nothing says of which keys, so no value counts.
    Damaged(Address),
}

impl ViewLoader<'_> {
    pub(in crate::store) fn load(&self) -> Attempt<Loaded> {
        let Some(number) = self.listing.segments().next_back() else { return Ok(Loaded::NoLog) };
        let Some(head) = self.open_head(number)? else {
            return Ok(Loaded::Damaged(Address::new(number, 0)));
        };
        // Read before the directory is asked for the next segment, which is made first.
        let had_next = head.get(Field::HasNext)? == u32::MAX;
        let loaded = match had_next {
            true => Loaded::Damaged(Address::new(number + 1, 0)),
            false => self.load_from(&head)?,
        };
        // A listing that another process's work ran through can look like damage.
        let is_current = match loaded {
            Loaded::Damaged(_) => {
                !self.directory.has(Name::Segment(number + 1))? && head.is_in_place()?
            }
            _ => head.get(Field::Sealed)? == 0 || head.is_last(self.directory)?,
        };
        if is_current { Ok(loaded) } else { Err(Failure::Retry) }
    }

    fn open_head(&self, number: u32) -> Attempt<Option<Arc<Head>>> {
        if let Some(head) = self.previous.map(|view| &view.segments.head) {
            let has_access = !self.may_write || head.is_writable();
            if head.number == number && has_access && !head.is_inherited() && head.is_in_place()? {
                return Ok(Some(Arc::clone(head)));
            }
        }
        let head =
            Head::open(self.directory, number, self.may_write).map_err(Failure::unless_gone)?;
        Ok(head.map(Arc::new))
    }

    fn load_from(&self, head: &Arc<Head>) -> Attempt<Loaded> {
        let log = head.begin.log;
        let previous = self.previous.filter(|view| view.id() == log);
        let first = head.begin.first_segment.max(previous.map_or(0, |view| view.segments.oldest()));
        let sealed = self.listing.segments().filter(|number| (first..head.number).contains(number));
        let sealed = sealed.map(|number| {
            let known = previous.and_then(|view| view.segments.find_sealed(number));
            known.map_or_else(|| Arc::new(SealedSegment::new(number)), Arc::clone)
        });
        let (directory, head) = (self.directory.clone(), Arc::clone(head));
        let mut segments = Segments { directory, sealed: sealed.collect(), head };

        let mut lost = None;
        let (mut tables, mut new) = loop {
            let (mut tables, mut new) =
                (self.open_tables(&segments, previous)?, NewEntries::default());
            match self.index_sealed(&segments, &mut tables, &mut new)? {
                None => break (tables, new),
                // The lost records may have replaced any older value.
                Some(damaged) => {
                    segments.sealed.retain(|segment| segment.number > damaged.segment());
                    lost = Some(damaged);
                }
            }
        };

        let synced =
            self.listing.names.iter().filter_map(|name| name.synced()).filter(|(id, _)| *id == log);
        let synced = synced.max().unwrap_or_default().1;
        let reached =
            self.reached.filter(|(id, _)| *id == log).map_or(synced, |(_, end)| end.max(synced));
        let (end, is_torn) = match index_head(&segments, &tables, reached, &mut new)? {
            Ok(end) => end,
            Err(damaged) => return Ok(Loaded::Damaged(damaged)),
        };
        // A cleaner may have yet to remove these.
        segments.sealed.retain(|segment| segment.number >= new.oldest_segment);
        tables.retain(|table| table.span.end > segments.floor());
        let recent_before = previous.map_or(0, View::recent_entries);
        let mut view = View::new(segments, tables, &new, end, recent_before)?;
        (view.is_torn, view.lost, *view.synced.get_mut()) = (is_torn, lost, synced.0);
        Ok(Loaded::View(Box::new(view)))
    }

    /// The tables that cover the log from its start without a gap, as far as any do.
    fn open_tables(
        &self,
        segments: &Segments,
        previous: Option<&View>,
    ) -> Attempt<Vec<Arc<IndexTable>>> {
        let spans = self.listing.names.iter().filter_map(|name| match name {
            Name::Index(span) if span.log == segments.head.begin.log => Some(*span),
            _ => None,
        });
        let spans = spans.filter(|span| !self.damaged_tables.contains(span));
        let (mut tables, mut covered) = (Vec::new(), segments.floor());
        let continues = |span: &Span, covered| (span.start..span.end).contains(&covered);
        while let Some(span) =
            spans.clone().filter(|span| continues(span, covered)).max_by_key(|span| span.end)
        {
            let known =
                previous.and_then(|view| view.tables.iter().find(|table| table.span == span));
            tables.push(match known {
                Some(table) => Arc::clone(table),
                None => Arc::new(IndexTable::open(self.directory, span)?),
            });
            covered = span.end;
        }
        Ok(tables)
    }

    /// Collects the entries of the sealed segments' records that follow `tables`. Returns the address
    /// of any damage there.
    fn index_sealed(
        &self,
        segments: &Segments,
        tables: &mut Vec<Arc<IndexTable>>,
        new: &mut NewEntries,
    ) -> Attempt<Option<Address>> {
        let mut start = tables.last().map_or(segments.floor(), |table| table.span.end);
        for number in start.segment()..segments.head.number {
            let from = start.max(Address::new(number, 0));
            let Some(end) = segments.end_of(number)? else { return Ok(Some(from)) };
            if let Some(damaged) =
                segments.scan(from, end, |_, address, header| Ok(new.add(address, header)?))?
            {
                return Ok(Some(damaged));
            }
            if self.may_write && new.entries.len() >= ENTRIES_OF_A_LOST_INDEX {
                let span =
                    Span { log: segments.head.begin.log, start, end: Address::new(number, end) };
                match add_table(self.directory, tables, new, span, segments.floor()) {
                    Ok(()) => (start, new.entries) = (span.end, Vec::new()),
                    // The entries stay in memory.
                    Err(Failure::Io(_)) => {}
                    Err(other) => return Err(other),
                }
            }
        }
        Ok(None)
    }
}

/// Collects the entries of the head's records that follow `tables`. The log was whole up to `reached`.
/// Returns its end and whether a torn record stands there, or else the address of damage.
fn index_head(
    segments: &Segments,
    tables: &[Arc<IndexTable>],
    reached: Address,
    new: &mut NewEntries,
) -> Attempt<Result<(Position, bool), Address>> {
    let (head, reader) = (&segments.head, segments.head.reader());
    let mut end = match tables.last().filter(|table| table.span.end.segment() == head.number) {
        Some(table) => {
            Position { offset: table.span.end.offset(), number: table.summary.next_record }
        }
        None => Position { offset: FIRST_RECORD, number: head.begin.first_record },
    };
    let address_of = |end: Position| Address::new(head.number, end.offset);
    let mut is_torn = false;
    while reader.shared_byte(end.offset)? != 0 {
        let header = reader.header(end.offset)?;
        is_torn = address_of(end) >= reached && reader.is_torn(end.offset, header.as_ref())?;
        match header {
            _ if is_torn => break,
            Some(header) => {
                new.add(address_of(end), &header)?;
                end = end.after(&header);
            }
            None => return Ok(Err(address_of(end))),
        }
    }
    let is_whole = address_of(end) >= reached && reader.bytes(end.offset - 1, 1)?.is_some();
    Ok(if is_whole { Ok((end, is_torn)) } else { Err(address_of(end)) })
}
