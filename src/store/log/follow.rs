//! Reading what has been appended, and finding the way again when files have gone or are damaged.

use std::io;
use std::sync::OnceLock;

use byteorder::{BigEndian, ByteOrder};

use super::values::Reads;
use super::{Floor, Head, Known, Log, Sealed, id_in};
use crate::store::format::names::{Name, Slice};
use crate::store::format::record::{
    self, Address, FLOOR, HEADER_LEN, Header, Kind, LANDMARK_SPACING, SEAL, Subject, start_of,
};
use crate::store::format::scan::{self, Next};
use crate::store::listing::Listing;
use crate::store::snag::{Attempt, Snag};
use crate::store::view::View;
use crate::support::sys::{self, Links};

/// With a tick of the coarse clock, well within the 100 ms that are promised.
const LOOK_INTERVAL_MILLIS: u64 = 40;

/// A record that would start this far into a file is void, so that every address fits.
const MAX_OFFSET: usize = 1 << 31;

/// Other processes would have to get in the way this often in a row for a call to fail.
const MAX_SNAGS: usize = 100;

impl Log {
    /// Does `work` on a log that is up to date, and again after mending whatever snags it.
    #[inline]
    pub(in crate::store) fn persist<T>(
        &mut self,
        mut work: impl FnMut(&mut Self) -> Attempt<T>,
    ) -> io::Result<T> {
        let (mut snags, mut last) = (0, None);
        loop {
            let is_due = !self.known.is_loaded || sys::coarse_millis() >= self.next_look;
            let snag = match (if is_due { self.look() } else { Ok(()) }).and_then(|()| work(self)) {
                Ok(done) => return Ok(done),
                Err(snag) => snag,
            };
            snags += 1;
            self.mend(snag, &mut last, snags == MAX_SNAGS)?;
        }
    }

    /// A listing that another process's work runs through can look like damage, but only once. So
    /// damage is acted on if it was the `last` snag too.
    #[cold]
    fn mend(&mut self, snag: Snag, last: &mut Option<Snag>, gives_up: bool) -> io::Result<()> {
        self.next_look = 0;
        match (&snag, last.take()) {
            (Snag::Io(_), _) => return Err(snag.into()),
            _ if gives_up => {
                self.known = Known::default();
                return Err(snag.into());
            }
            (Snag::Outdated, _) => {}
            (Snag::BadIndex, Some(Snag::BadIndex)) => self.discard_index(),
            (Snag::BadData(number), Some(Snag::BadData(before))) if *number == before => {
                self.condemn(before);
            }
            _ => (self.known, *last) = (Known::default(), Some(snag)),
        }
        Ok(())
    }

    fn discard_index(&mut self) {
        log::warn!("{}: the index is damaged, and is made again", crate::escaped(&self.dir));
        let listing = std::mem::take(&mut self.known).listing;
        for name in listing.names().filter(|name| matches!(name, Name::Index(..))) {
            if !self.remove(name) {
                self.distrusted = listing.index_of(Slice::ALL).unwrap_or(0);
            }
        }
    }

    /// Gives up all that lies before the end of a data file.
    fn condemn(&mut self, number: u32) {
        let path = self.path(Name::Data(number));
        log::warn!("{}: damaged, so it and all before it are dropped", crate::escaped(&path));
        let listing = std::mem::take(&mut self.known).listing;
        let after_all = || listing.names().map(Name::file).max().unwrap_or(0).max(number) + 1;
        let later = listing.data().map(|(later, _)| later).find(|later| *later > number);
        let next = later.unwrap_or_else(after_all);
        self.condemned = Some(next);
        if self.may_write {
            // First, so that the numbers go on and no writer takes the store for a new one.
            let _ = self.create_data(next, &listing);
            listing
                .names()
                .filter(|name| name.file() < next)
                .for_each(|name| _ = self.remove(name));
        }
    }

    /// Lists the directory, and reads to the end of the log.
    pub(super) fn look(&mut self) -> Attempt<()> {
        let started = sys::coarse_millis();
        let was_loaded = std::mem::take(&mut self.known.is_loaded);
        self.next_look = 0;
        let listing = match self.list() {
            // The head is open, and says what others write even to a host that is out of descriptors.
            Err(cause)
                if was_loaded && self.known.head.is_some() && sys::lacks_descriptors(&cause) =>
            {
                std::mem::take(&mut self.known.listing)
            }
            listing => listing?,
        };
        let last = listing.data().next_back().map(|(number, _)| number);
        let durable = listing.durable();
        self.known.listing = listing;
        let loads = !(was_loaded && self.can_go_on() && self.take_up_listing());
        if loads {
            self.load()?;
        }
        self.read_on(None)?;
        if self.known.end < durable || last.is_some_and(|last| last > self.head_number()) {
            return Err(Snag::BadData(self.head_number()));
        }
        (self.known.is_loaded, self.next_look) = (true, started + LOOK_INTERVAL_MILLIS);
        if loads { self.spare_the_next_open() } else { Ok(()) }
    }

    fn list(&mut self) -> io::Result<Listing> {
        let mut listing = Listing::of(&self.dir)?;
        if let Some(next) = self.condemned {
            let is_there = listing.names().any(|name| name.file() < next);
            self.condemned = self.condemned.filter(|_| is_there);
            listing.files.retain(|(name, _)| !is_there || name.file() >= next);
        }
        if listing.index_of(Slice::ALL).is_some_and(|to| to <= self.distrusted) {
            listing.files.retain(|(name, _)| !matches!(name, Name::Index(..)));
        }
        Ok(listing)
    }

    /// Whether the files are still those that were read, with no index that is ahead.
    fn can_go_on(&self) -> bool {
        let Known { listing, head, end, .. } = &self.known;
        let number = self.head_number();
        let is_same = match head {
            Some(head) => sys::lstat(&self.path(Name::Data(number)))
                .is_ok_and(|named| head.stat.is_same_file(&named)),
            None => number.checked_sub(1).is_some_and(|last| {
                sys::open_regular(&self.path(Name::Data(last)), Links::Refuse)
                    .is_ok_and(|(file, _)| self.is_own(&file))
            }),
        };
        is_same && listing.index_of(Slice::ALL).is_none_or(|to| to <= *end)
    }

    /// Starts afresh, where the index ends.
    fn load(&mut self) -> Attempt<()> {
        let listing = std::mem::take(&mut self.known).listing;
        let first = listing.data().next().map(|(number, _)| number);
        let start = start_of(first.or(self.condemned).unwrap_or(0));
        let end = listing.index_of(Slice::ALL).unwrap_or(0).max(start);
        self.known = Known { listing, end, ..Known::default() };
        self.epoch += 1;
        if end > start {
            self.open_head()?;
            let head = self.known.head.as_ref().ok_or(Snag::BadData(self.head_number()))?;
            self.known.id = Some(id_in(head.view.bytes()).ok_or(Snag::BadIndex)?);
        }
        self.take_up_listing();
        let floor =
            self.last_record(&Subject::control(FLOOR, 0))?.map(|found| found.header.subject);
        floor.filter(|floor| floor.is_control(FLOOR)).inspect(|floor| self.raise_floor(floor));
        Ok(())
    }

    /// Brings the sealed files and the index in line with the listing. False if they do not fit the tail.
    pub(super) fn take_up_listing(&mut self) -> bool {
        let (head_number, known) = (self.head_number(), &mut self.known);
        let first = known.listing.data().next().map_or(head_number, |(number, _)| number);
        let first = first.max(record::file_of(known.floor.address)).min(head_number);
        known.floor.address = known.floor.address.max(start_of(first));
        let mut mapped = std::mem::take(&mut known.sealed);
        for (number, len) in
            known.listing.data().filter(|file| (first..head_number).contains(&file.0))
        {
            let same = mapped.iter().position(|file| file.number == number);
            let file = same
                .map_or_else(|| Sealed::new(number, len, OnceLock::new()), |at| mapped.remove(at));
            known.sealed.push(Sealed { len, ..file });
        }
        known.open_files.close_below(first);
        (known.settled_len, known.index_len) = (0, 0);
        for (name, len) in known.listing.files.iter().filter(|f| f.0 != Name::Data(head_number)) {
            known.settled_len += len;
            known.index_len += if matches!(name, Name::Index(..)) { *len } else { 0 };
        }
        let tail_start = known.index.tail_start();
        let fits = known.index.adopt(&known.listing, known.id, start_of(first));
        if known.index.tail_start() != tail_start {
            let from = |file: u32| record::offset_of(known.index.tail_start().max(start_of(file)));
            let files = known.sealed.iter().map(|file| (file.number, file.len));
            known.tail_bytes = (files.chain([(head_number, record::offset_of(known.end) as u64)]))
                .filter(|(number, _)| *number >= record::file_of(known.index.tail_start()))
                .map(|(number, len)| len.saturating_sub(from(number) as u64))
                .sum();
        }
        fits
    }

    fn open_head(&mut self) -> Attempt<()> {
        match sys::open_regular(&self.path(Name::Data(self.head_number())), Links::Refuse) {
            Ok((file, stat)) => {
                let (len, mut view) = (sys::mappable_len(&file)?, View::default());
                view.extend(&file, len, true)?;
                self.known.head = Some(Head {
                    file,
                    stat,
                    len,
                    view,
                    reads: Reads::for_len(len),
                    appender: None,
                    unfinished: None,
                });
            }
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => {}
            Err(cause) => return Err(cause.into()),
        }
        Ok(())
    }

    /// Reads what other processes have appended up to this moment.
    pub(in crate::store) fn catch_up(&mut self) -> Attempt<()> {
        if self.known.head.is_some() { self.read_on(None).map(drop) } else { self.look() }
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
                if offset == 0 && bytes.len() >= HEADER_LEN {
                    self.begin(bytes)?;
                }
                match scan::next(bytes, address) {
                    Next::Record(header) if header.subject.is_control(SEAL) => self.pass_seal(),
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

    fn raise_floor(&mut self, record: &Subject) {
        let (floor, before) = (Floor::from(record), self.known.floor.address);
        self.known.recorded_floor = floor.address;
        self.known.floor =
            Floor { address: floor.address.min(self.known.end).max(before), ..floor };
        if record::file_of(self.known.floor.address) > record::file_of(before) {
            self.take_up_listing();
        }
    }
}
