//! Reading the records that have been appended, and taking each in.

use byteorder::{BigEndian, ByteOrder};

use super::{Floor, Head, Log, Sealed, id_in};
use crate::store::format::names::Name;
use crate::store::format::record::{
    self, Address, FLOOR, HEADER_LEN, Header, Kind, LANDMARK_SPACING, Subject, start_of,
};
use crate::store::format::scan::{self, Next};
use crate::store::snag::{Attempt, Snag};
use crate::support::sys;

/// A record that would start this far into a file is void, so that every address fits.
const MAX_OFFSET: usize = 1 << 31;

impl Log {
    /// Reads what other processes have appended up to this moment.
    pub(in crate::store) fn catch_up(&mut self) -> Attempt<()> {
        self.read_on(None)?;
        // A file that has not begun may be long gone, with the log far ahead.
        if record::offset_of(self.known.end) == 0 { self.look() } else { Ok(()) }
    }

    /// Reads to the end of the log. Returns whether it met the `awaited` header at its address.
    pub(super) fn read_on(&mut self, awaited: Option<(Address, &[u8])>) -> Attempt<bool> {
        let mut has_met = false;
        loop {
            if self.known.head.is_none() {
                self.open_head()?;
            }
            let number = self.head_number();
            let Some(head) = &mut self.known.head else { return Ok(has_met) };
            let len = sys::mappable_len(&head.file)?;
            if len < record::offset_of(self.known.end) as u64 {
                head.view = Default::default();
                return Err(Snag::BadData(number));
            }
            if head.unfinished.is_some() && len == head.view.bytes().len() as u64 {
                return Ok(has_met);
            }
            head.view.extend(&head.file, len, true)?;
            (head.len, head.unfinished) = (len, None);
            let view = head.view.clone();
            while self.head_number() == number {
                let (address, offset) = (self.known.end, record::offset_of(self.known.end));
                let bytes = &view.bytes()[offset..];
                let next = scan::next(bytes, address);
                if offset == 0 && matches!(next, Next::Record(_) | Next::Rotten(_)) {
                    self.begin(bytes)?;
                }
                match next {
                    Next::Seal => self.pass_seal(),
                    Next::Record(header) => {
                        has_met |= awaited
                            .is_some_and(|(at, own)| at == address && bytes.starts_with(own));
                        self.apply(&header, Some(bytes))?;
                        self.bound_the_tail()?;
                    }
                    Next::Rotten(header) => self.apply(&header, None)?,
                    Next::Void(len) if len > 0 && offset + len < MAX_OFFSET => {
                        self.known.end += len as u64
                    }
                    Next::Void(_) | Next::Damaged => return Err(Snag::BadData(number)),
                    Next::Unfinished(rest) => {
                        self.known.head.iter_mut().for_each(|head| head.unfinished = Some(rest));
                        return Ok(has_met);
                    }
                    Next::End => return Ok(has_met),
                }
                if record::offset_of(self.known.end) >= MAX_OFFSET {
                    self.pass_seal();
                }
            }
        }
    }

    /// Checks that a file is of the same store as those before it.
    fn begin(&mut self, file: &[u8]) -> Attempt<()> {
        let id = id_in(file).ok_or(Snag::BadData(self.head_number()))?;
        if *self.known.id.get_or_insert(id) != id {
            return Err(Snag::BadData(self.head_number().saturating_sub(1)));
        }
        Ok(())
    }

    fn pass_seal(&mut self) {
        let (number, known) = (self.head_number(), &mut self.known);
        known.end = start_of(number + 1);
        let Some(Head { len, view, .. }) = known.head.take() else { return };
        known.sealed.push(Sealed::new(number, len, view.into()));
        known.listing.put(Name::Data(number), len);
        self.take_up_listing();
    }

    /// Takes in the record at the end, whose `bytes` are given if they are sound.
    #[inline]
    pub(super) fn apply(&mut self, header: &Header, bytes: Option<&[u8]>) -> Attempt<()> {
        let (subject, address, len) = (&header.subject, self.known.end, header.len() as u64);
        let seen = bytes.and_then(|bytes| bytes[HEADER_LEN..header.len()].last_chunk::<8>());
        let seen = seen.map(|seen| BigEndian::read_u64(seen));
        let counts = match (subject.kind, seen) {
            (Kind::Moved, Some(seen)) => !self.has_changed(subject, seen)?,
            (Kind::Control, Some(seen)) => {
                subject.is_control(FLOOR) && !self.has_changed(subject, seen)?
            }
            // A copy that is not sound replaces nothing.
            (kind, _) => !matches!(kind, Kind::Moved | Kind::Control),
        };
        if counts && subject.kind == Kind::Control {
            self.raise_floor(subject);
        }
        if counts {
            self.known.index.insert(subject.hash(), address);
        }
        self.epoch += u64::from(subject.kind == Kind::Clear);
        let landmarks = address.next_multiple_of(LANDMARK_SPACING)..address + len;
        for landmark in landmarks.step_by(LANDMARK_SPACING as usize) {
            self.known.index.insert(Subject::landmark(landmark).hash(), address);
        }
        self.known.end += len;
        self.known.tail_bytes += len;
        Ok(())
    }

    /// Whether a key has a record, its map was cleared or the floor has risen, at `seen` or later.
    /// A change to a key that is below the floor may leave no record.
    fn has_changed(&self, subject: &Subject, seen: Address) -> Attempt<bool> {
        let index = &self.known.index;
        let last = |subject: &Subject| {
            if seen >= index.tail_start() {
                return Ok(index.find_in_tail(subject.hash()));
            }
            index.find(&self.dir, subject.hash())
        };
        let (clear, floor) =
            (Subject::whole_map(Kind::Clear, subject.map), Subject::control(FLOOR, 0));
        Ok(last(subject)?.max(last(&clear)?).max(last(&floor)?) >= Some(seen))
    }

    pub(super) fn raise_floor(&mut self, record: &Subject) {
        let (floor, before) = (Floor::from(record), self.known.floor.address);
        self.known.recorded_floor = floor.address;
        self.known.floor =
            Floor { address: floor.address.min(self.known.end).max(before), ..floor };
        if record::file_of(self.known.floor.address) > record::file_of(before) {
            self.take_up_listing();
        }
    }
}
