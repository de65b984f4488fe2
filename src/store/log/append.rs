//! Appending to the log, without a lock.
//!
//! The system puts each write at the end of the file in one piece. Its writer then learns where, and
//! reads up to there. If the write turns out to be void, it is made again.

use std::hash::{BuildHasher, RandomState};
use std::io;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use super::{Known, Log};
use crate::store::format::names::Name;
use crate::store::format::record::{
    self, Address, BEGIN, HEADER_LEN, Header, RESUME, SEAL, Subject, start_of,
};
use crate::store::format::scan::Unfinished;
use crate::store::listing::{Listing, path_in};
use crate::store::sequel;
use crate::store::snag::{Attempt, Snag};
use crate::support::faults::{self, Step};
use crate::support::publish::{self, TempFile};
use crate::support::sys;

/// The disk is set to work on each piece of this size, so that no sync finds much left to do.
const WRITEBACK_LEN: u64 = 2 << 20;

/// A buffer that has grown past this is not kept.
const MAX_KEPT_BUFFER_LEN: usize = 1 << 20;

impl Log {
    /// Appends the records that `make` writes. They may depend on all that is known, and if they come
    /// too late for their file, that is a snag.
    #[inline(always)]
    pub(in crate::store) fn append(
        &mut self,
        make: impl FnOnce(&Self, &mut Vec<u8>) -> Attempt<()>,
    ) -> Attempt<()> {
        self.ready_head()?;
        let mut records = std::mem::take(&mut self.buffer);
        records.clear();
        let appended = make(self, &mut records).and_then(|()| self.write_records(&records));
        if records.capacity() <= MAX_KEPT_BUFFER_LEN {
            self.buffer = records;
        }
        appended
    }

    /// This and its callers are inlined, since each return after a system call is mispredicted.
    #[inline(always)]
    fn write_records(&mut self, records: &[u8]) -> Attempt<()> {
        let Some(first) = Header::parse_unchecked(records) else { return Ok(()) };
        self.known.index.expect_insert(first.subject.hash());
        let address = self.write(records)?;
        if address != self.known.end {
            return self.read_up_to(address, records);
        }
        let mut rest = records;
        while let Some(header) = Header::parse_unchecked(rest) {
            self.apply(&header, Some(rest))?;
            rest = &rest[header.len()..];
        }
        let len = record::offset_of(self.known.end);
        self.known.head.iter_mut().for_each(|head| head.view.extend_if_mapped(len));
        Ok(())
    }

    /// Reads what others have appended, and then our own `records`, unless they are void.
    #[inline(never)]
    fn read_up_to(&mut self, address: Address, records: &[u8]) -> Attempt<()> {
        if self.read_on(Some((address, &records[..HEADER_LEN])))? {
            return Ok(());
        }
        // After a fork the position in the file is shared, and may have been another's.
        self.known.head.iter_mut().for_each(|head| head.appender = None);
        self.resume_if_before(address)?;
        Err(Snag::Outdated)
    }

    /// All before our own write at `address` is final, so a record that is unfinished there stays so.
    fn resume_if_before(&mut self, address: Address) -> Attempt<()> {
        let stuck_at = self.known.end;
        if stuck_at < address && self.known.head.as_ref().is_some_and(|h| h.unfinished.is_some()) {
            self.write(&Subject::control(RESUME, stuck_at).to_bytes())?;
            self.read_on(None)?;
            // Damage to that record would otherwise pass for a write that is still under way.
            let _ = self.flush_point().map(|point| point.make_durable());
        }
        Ok(())
    }

    /// One write to the head. Returns the address at which it landed.
    #[inline(always)]
    fn write(&mut self, bytes: &[u8]) -> Attempt<Address> {
        let (number, dir) = (self.head_number(), &self.dir);
        let head = self.known.head.as_mut().ok_or(Snag::Outdated)?;
        let file = match &head.appender {
            Some(file) => file,
            None => {
                let file = sys::open_to_append(&path_in(dir, Name::Data(number)))?;
                if !sys::fstat(&file)?.is_same_file(&head.stat) {
                    return Err(Snag::Outdated);
                }
                head.appender.insert(file)
            }
        };
        faults::before(Step::Write)?;
        self.is_dirty = true;
        let written = sys::append(file, &bytes[..faults::append_limit(bytes.len())])?;
        if written < bytes.len() {
            // The rest could land behind another's record, so it is not written.
            return Err(Snag::Io(io::ErrorKind::StorageFull.into()));
        }
        let end = sys::position_in(file)?;
        let (start, piece) =
            (end.saturating_sub(written as u64), |at| at / WRITEBACK_LEN * WRITEBACK_LEN);
        if piece(start) < piece(end) {
            sys::start_writeback(file, piece(start), piece(end) - piece(start));
        }
        head.len = head.len.max(end);
        Ok(start_of(number) + start.min(u32::MAX.into()))
    }

    /// Sees to it that there is a head, which has begun and is not full.
    fn ready_head(&mut self) -> Attempt<()> {
        let full_len = self.limits.file_len(self.known.settled_len);
        if self.known.head.as_ref().is_some_and(|head| head.len >= full_len) {
            self.optional(Self::seal)?;
        }
        if self.known.head.is_none() {
            self.start_head()?;
        }
        let head = self.known.head.as_ref().ok_or(Snag::Outdated)?;
        if matches!(head.unfinished, Some(Unfinished::Blank)) {
            // A record behind the zeros would make them look like damage.
            self.resume_if_before(Address::MAX)?;
        }
        if record::offset_of(self.known.end) == 0 {
            self.begin_head()?;
        }
        // Others may have filled the file meanwhile.
        if record::offset_of(self.known.end) == 0 { Err(Snag::Outdated) } else { Ok(()) }
    }

    pub(super) fn seal(&mut self) -> Attempt<()> {
        let number = self.head_number();
        self.read_on(None)?;
        let has_begun = self.head_number() == number && record::offset_of(self.known.end) > 0;
        let Some(head) = self.known.head.as_ref().filter(|_| has_begun) else {
            return Ok(());
        };
        if matches!(head.unfinished, Some(Unfinished::Blank)) {
            self.resume_if_before(Address::MAX)?;
        }
        // Without a next file, not even a removal could be written.
        drop(TempFile::create(&self.dir, None).map_err(Snag::Io)?);
        let address = self.write(&Subject::control(SEAL, 0).to_bytes())?;
        self.read_on(None)?;
        self.resume_if_before(address)?;
        if self.head_number() > number { Ok(()) } else { Err(Snag::Outdated) }
    }

    fn start_head(&mut self) -> Attempt<()> {
        self.look()?;
        if self.known.head.is_none() {
            self.create_data(self.head_number(), &self.known.listing).map_err(Snag::Io)?;
            self.read_on(None)?;
        }
        Ok(())
    }

    /// Writes the first record, unless the head is a ghost. It is none if a look finds no later file
    /// while it is open.
    fn begin_head(&mut self) -> Attempt<()> {
        let opened = self.known.head.as_ref().map(|_| (self.epoch, self.head_number()));
        if self.known.id.is_some() {
            sequel::announce(&self.dir, self.head_number()).map_err(Snag::Io)?;
        }
        self.outwait_lost_log();
        self.look()?;
        if opened != Some((self.epoch, self.head_number())) {
            return Err(Snag::Outdated);
        }
        if record::offset_of(self.known.end) > 0 {
            return Ok(());
        }
        let new_id = || RandomState::new().hash_one((SystemTime::now(), std::process::id()));
        let begin = Subject::control(BEGIN, self.known.id.unwrap_or_else(new_id));
        let address = self.write(&begin.to_bytes())?;
        self.read_on(None)?;
        self.resume_if_before(address)
    }

    /// A file that follows one without its seal means damage. So that no power cut looks like that,
    /// the last file is synced first.
    pub(super) fn create_data(&self, number: u32, listing: &Listing) -> io::Result<()> {
        publish::create_dirs(&self.dir, true)?;
        let last = listing.data().rfind(|(last, _)| *last < number).map(|(last, _)| last);
        let like = last.and_then(|last| sys::lstat(&self.path(Name::Data(last))).ok());
        last.map_or(Ok(()), |last| sync_data(&self.dir, last))?;
        faults::before(Step::Create)?;
        match sys::create_new(&self.path(Name::Data(number)), false) {
            Err(cause) if cause.kind() == io::ErrorKind::AlreadyExists => Ok(()),
            made => like.map_or(Ok(()), |like| sys::copy_access(&made?, &like)),
        }
    }

    /// Waits until all that is known is on the disk.
    pub(super) fn sync(&self) -> io::Result<()> {
        sync_data(&self.dir, record::file_of(self.known.end.saturating_sub(1)))
    }

    /// What a flush has to wait for, whoever wrote it. `None` if another flush has done that.
    pub(in crate::store) fn flush_point(&self) -> Option<FlushPoint> {
        let Known { listing, end, .. } = &self.known;
        let is_marked = *end == 0 || listing.names().any(|name| name == Name::Flushed(*end));
        (self.is_dirty || (self.may_write && !is_marked)).then(|| FlushPoint {
            dir: self.dir.clone(),
            end: *end,
            has_own_writes: self.is_dirty,
        })
    }

    pub(in crate::store) fn note_flushed(&mut self, point: &FlushPoint) {
        self.is_dirty &= self.known.end != point.end;
    }
}

/// Can be waited for without the log, so that lookups go on.
pub(in crate::store) struct FlushPoint {
    dir: PathBuf,
    end: Address,
    has_own_writes: bool,
}

impl FlushPoint {
    pub(in crate::store) fn make_durable(&self) -> io::Result<()> {
        use io::ErrorKind::{PermissionDenied, ReadOnlyFilesystem};
        self.sync_and_mark().or_else(|cause| match cause.kind() {
            // One who may only read has nothing to lose.
            PermissionDenied | ReadOnlyFilesystem if !self.has_own_writes => Ok(()),
            _ => Err(cause),
        })
    }

    /// Syncs, and leaves a name that says so: a log that ends earlier has then been cut, and not by
    /// a power cut.
    fn sync_and_mark(&self) -> io::Result<()> {
        sync_data(&self.dir, record::file_of(self.end.saturating_sub(1)))?;
        faults::before(Step::Create)?;
        match sys::create_new(&path_in(&self.dir, Name::Flushed(self.end)), false) {
            Err(cause) if cause.kind() != io::ErrorKind::AlreadyExists => return Err(cause),
            _ => {}
        }
        let listing = Listing::of(&self.dir)?;
        let marks = listing.names().rev().filter(|name| matches!(name, Name::Flushed(_)));
        marks.skip(1).for_each(|older| _ = sys::remove_file(&path_in(&self.dir, older)));
        Ok(())
    }
}

/// Syncs a data file and its name. One that has gone needs neither.
fn sync_data(dir: &Path, number: u32) -> io::Result<()> {
    faults::before(Step::Sync)?;
    match sys::open_to_append(&path_in(dir, Name::Data(number))) {
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(()),
        file => sys::sync_file(&file?).and_then(|()| publish::sync_dir(dir)),
    }
}
