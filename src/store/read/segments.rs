//! The segments of a log, as one sequence of records.

use std::sync::Arc;

use super::head::Head;
use super::segment::{Purpose, Reader, SealedSegment};
use crate::store::directory::Directory;
use crate::store::format::record::{Address, Begin, FIRST_RECORD, Header};
use crate::store::retry::{Attempt, Failure};

pub(in crate::store) struct Segments {
    pub(in crate::store) directory: Directory,
    /// In order. Only damage leaves a gap in their numbers.
    pub(in crate::store) sealed: Vec<Arc<SealedSegment>>,
    pub(in crate::store) head: Arc<Head>,
}

impl Segments {
    #[inline]
    pub(in crate::store) fn oldest(&self) -> u32 {
        self.sealed.first().map_or(self.head.number, |segment| segment.number)
    }

    /// The address below which all records are gone.
    #[inline]
    pub(in crate::store) fn floor(&self) -> Address {
        Address::new(self.oldest(), 0)
    }

    pub(in crate::store) fn numbers(&self) -> impl Iterator<Item = u32> {
        self.sealed.iter().map(|segment| segment.number).chain([self.head.number])
    }

    #[inline]
    pub(in crate::store) fn find_sealed(&self, number: u32) -> Option<&Arc<SealedSegment>> {
        let usual = self.sealed.get(number.wrapping_sub(self.oldest()) as usize);
        usual.filter(|segment| segment.number == number).or_else(|| {
            let position = self.sealed.binary_search_by_key(&number, |segment| segment.number);
            self.sealed.get(position.ok()?)
        })
    }

    /// `None` for a segment that was not listed.
    #[inline]
    pub(in crate::store) fn reader(
        &self,
        number: u32,
        purpose: Purpose,
    ) -> Attempt<Option<Reader<'_>>> {
        if number == self.head.number {
            return Ok(Some(self.head.reader()));
        }
        let Some(segment) = self.find_sealed(number) else { return Ok(None) };
        let reader = segment.reader(&self.directory, self.head.begin.log, purpose);
        reader.map(Some).map_err(Failure::unless_gone)
    }

    /// `None` if the segment is missing, damaged there, or of another log.
    pub(in crate::store) fn begin_of(&self, number: u32) -> Attempt<Option<Begin>> {
        if number == self.head.number {
            return Ok(Some(self.head.begin));
        }
        let begin =
            self.reader(number, Purpose::OneRecord)?.map(|reader| reader.begin()).transpose()?;
        Ok(begin.flatten().filter(|begin| begin.log == self.head.begin.log))
    }

    /// The offset at which a sealed segment ends, unless damage hides it.
    pub(in crate::store) fn end_of(&self, number: u32) -> Attempt<Option<usize>> {
        Ok(self.begin_of(number + 1)?.map(|next| next.previous_end as usize))
    }

    /// As [`Segments::end_of`], for any segment of a log whose head ends at `end_of_head`.
    pub(in crate::store) fn end_of_any(
        &self,
        number: u32,
        end_of_head: usize,
    ) -> Attempt<Option<usize>> {
        if number == self.head.number { Ok(Some(end_of_head)) } else { self.end_of(number) }
    }

    /// Calls `visit` with each record from `start` up to `end`, which lie in one segment. Returns the
    /// address of the first that cannot be read, if there is one.
    pub(in crate::store) fn scan(
        &self,
        start: Address,
        end: usize,
        mut visit: impl FnMut(&Reader<'_>, Address, &Header) -> Attempt<()>,
    ) -> Attempt<Option<Address>> {
        let (number, mut offset) = (start.segment(), start.offset().max(FIRST_RECORD));
        if offset < end {
            let Some(reader) = self.reader(number, Purpose::Scan)? else { return Ok(Some(start)) };
            while let Some(header) = if offset < end { reader.header(offset)? } else { None } {
                visit(&reader, Address::new(number, offset), &header)?;
                offset += header.len();
            }
        }
        Ok((offset != end).then(|| Address::new(number, offset)))
    }

    /// As [`Segments::scan`] for a whole segment, but it goes on after damage, and returns where that
    /// was. This suits a caller that asks the index whether a record still counts.
    pub(in crate::store) fn scan_past_damage(
        &self,
        number: u32,
        end_of_head: usize,
        mut visit: impl FnMut(&Reader<'_>, Address, &Header) -> Attempt<()>,
    ) -> Attempt<Vec<Address>> {
        let (mut start, mut damage) = (Address::new(number, 0), Vec::new());
        let Some(reader) = self.reader(number, Purpose::Scan)? else { return Ok(vec![start]) };
        let end = self.end_of_any(number, end_of_head)?.map_or_else(|| reader.file_len(), Ok)?;
        while let Some(damaged) = self.scan(start, end, &mut visit)? {
            damage.push(damaged);
            start = Address::new(number, reader.skip_damage(damaged.offset(), end)?);
            if start.offset() >= end {
                break;
            }
        }
        Ok(damage)
    }
}
