//! Following the directory: which files there are, and where in them to read on.

use std::sync::OnceLock;
use std::time::Duration;
use std::{io, thread};

use super::values::Reads;
use super::{Head, Known, Log, Sealed, id_in};
use crate::store::format::names::{Name, Slice};
use crate::store::format::record::{self, Address, FLOOR, Subject, start_of};
use crate::store::listing::Listing;
use crate::store::sequel;
use crate::store::snag::{Attempt, Snag};
use crate::store::view::View;
use crate::support::faults::{self, Step};
use crate::support::sys::{self, Links};

/// With a tick of the coarse clock, well within the 100 ms that are promised.
const LOOK_INTERVAL_MILLIS: u64 = 40;

/// Longer than a tick of the coarse clock.
const TICK_MILLIS: u64 = 20;

impl Log {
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
        let (last, durable) = (listing.data().next_back(), listing.durable());
        self.known.listing = listing;
        let loads = !(was_loaded && self.can_go_on() && self.take_up_listing());
        if loads {
            self.load()?;
        }
        self.read_on(None)?;
        let read = (self.head_number(), self.known.head.as_ref().map_or(0, |head| head.len));
        if last.is_some_and(|last| last.0 == read.0 && last.1 > read.1) {
            // It has gone since it was listed.
            return Err(Snag::Outdated);
        }
        if self.known.end < durable.max(self.furthest())
            || last.is_some_and(|last| last.0 > read.0)
            || (self.known.head.is_none() && sequel::is_lost(&self.dir, read.0))
        {
            return Err(Snag::BadData(read.0));
        }
        (self.known.is_loaded, self.next_look) = (true, started + LOOK_INTERVAL_MILLIS);
        if loads { self.spare_the_next_open() } else { Ok(()) }
    }

    /// Where the log starts over, others may append to a removed file until their next look. A change
    /// that returned before then would outlive their later ones.
    pub(super) fn outwait_lost_log(&self) {
        let starts_over = self.known.id.is_none() && self.head_number() > 0;
        if let Some(head) = self.known.head.as_ref().filter(|_| starts_over) {
            let until = head.opened_at + LOOK_INTERVAL_MILLIS + TICK_MILLIS;
            thread::sleep(Duration::from_millis(until.saturating_sub(sys::coarse_millis())));
        }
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
        is_same
            && listing.data().next().is_some_and(|(first, _)| first <= number)
            && listing.index_of(Slice::ALL).is_none_or(|to| to <= *end)
    }

    /// How far this store's log had been read. It cannot end earlier, flushed or not.
    fn furthest(&self) -> Address {
        self.once_read.filter(|(id, _)| Some(*id) == self.known.id).map_or(0, |(_, end)| end)
    }

    /// Forgets what was read, and gives the last listing.
    pub(super) fn start_afresh(&mut self) -> Listing {
        if let Some(id) = self.known.id {
            self.once_read = Some((id, self.known.end.max(self.furthest())));
        }
        std::mem::take(&mut self.known).listing
    }

    /// Starts reading where the index ends.
    fn load(&mut self) -> Attempt<()> {
        let listing = self.start_afresh();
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

    pub(super) fn open_head(&mut self) -> Attempt<()> {
        faults::before(Step::Read)?;
        match sys::open_regular(&self.path(Name::Data(self.head_number())), Links::Refuse) {
            Ok((file, stat)) => {
                let (len, mut view) = (sys::mappable_len(&file)?, View::default());
                view.extend(&file, len, true)?;
                self.known.head = Some(Head {
                    file,
                    stat,
                    opened_at: sys::coarse_millis(),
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
}
