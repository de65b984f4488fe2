//! The writers' lock of one head, and putting a record's bytes there.

use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering, fence};
use std::time::{Duration, Instant};
use std::{hint, io, thread};

use crate::store::directory::{self, write_at, write_zeros};
use crate::store::format::record::{Address, HEADER_LEN, Header, Kind};
use crate::store::read::head::{Field, Head};
use crate::store::read::view::View;
use crate::support::faults::{self, Step};
use crate::support::sys::{self, LockKind};

/// How long a writer waits for a holder of the lock that makes no progress. It then seals the head,
/// which is safe at any time and only costs a new segment.
const HOLDER_TIMEOUT: Duration = Duration::from_millis(500);

/// A longer body is written by a system call, which then costs less than reserving its space first.
const LONGEST_MAPPED_BODY: usize = 256 << 10;

/// A longer body is not joined to its header to save a system call.
const LONGEST_COPIED_BODY: usize = 16 << 10;

/// The most space that is reserved at once. Such a piece gets a huge page in the page cache, which
/// spares later lookups most of their page faults and TLB misses.
/// Windows cannot shrink a mapped file, so there what is left over stays.
const LONGEST_RESERVATION: usize = if cfg!(unix) { 2 << 20 } else { 64 << 10 };

/// The disk is given work in pieces of this size, so that a sync finds little left to do.
const WRITEBACK_LEN: usize = 2 << 20;

/// The zeros that are kept after each value, so that on a full disk there is still room for removals.
pub(super) fn removal_reserve(capacity: usize) -> usize {
    HEADER_LEN + (capacity / 32).min(4096)
}

pub(super) struct HeadWriter {
    pub(super) head: Arc<Head>,
    /// The length at which this handle seals the head.
    pub(super) capacity: usize,
    /// What it puts into the atomic lock. It has the kernel's lock on the byte at this offset, which
    /// tells others that it is alive.
    id: u32,
    /// Whether it has seen that only zeros follow the log.
    has_checked_end: bool,
    /// The bytes that it has appended since the last flush. It reserves space in proportion.
    pub(super) appended: usize,
    buffer: Vec<u8>,
}

/// Releases the writers' lock when it is dropped.
pub(super) struct LockedHead<'a> {
    pub(super) writer: &'a mut HeadWriter,
}

impl Drop for LockedHead<'_> {
    #[inline]
    fn drop(&mut self) {
        match self.writer.head.atomic(Field::Holder) {
            Some(holder) => holder.store(0, Ordering::Release),
            None => sys::unlock(&self.writer.head.file),
        }
    }
}

impl HeadWriter {
    pub(super) fn new(head: &Arc<Head>, capacity: usize, appended: usize) -> io::Result<Self> {
        let id = directory::random() as u32 >> 1 | 1;
        if head.is_mapped_for_writing {
            sys::lock_byte(&head.file, id.into())?;
        }
        let head = Arc::clone(head);
        Ok(Self { head, capacity, id, has_checked_end: false, appended, buffer: Vec::new() })
    }

    #[inline]
    fn try_lock(&self) -> io::Result<bool> {
        match self.head.atomic(Field::Holder) {
            Some(holder) => {
                Ok(holder.compare_exchange(0, self.id, Ordering::AcqRel, Ordering::Relaxed).is_ok())
            }
            None => sys::try_lock(&self.head.file, LockKind::Exclusive),
        }
    }

    /// Waits for the writers' lock. `None` if the head is sealed, or should be.
    #[inline]
    pub(super) fn lock(&mut self) -> io::Result<Option<LockedHead<'_>>> {
        faults::before(Step::Lock)?;
        let can_lock = self.head.begin.has_atomic_lock == self.head.is_mapped_for_writing;
        if !can_lock || !(self.try_lock()? || self.wait_for_lock()?) {
            return Ok(None);
        }
        let locked = LockedHead { writer: self };
        Ok((locked.writer.head.get(Field::Sealed)? == 0).then_some(locked))
    }

    #[cold]
    fn wait_for_lock(&self) -> io::Result<bool> {
        let (reader, mut progress) = (self.head.reader(), None::<(usize, Instant)>);
        for round in 0_u32.. {
            match round {
                0..64 if self.head.is_mapped_for_writing => {
                    (0..round).for_each(|_| hint::spin_loop())
                }
                0..80 => thread::yield_now(),
                _ => {
                    // A busy holder makes the file grow, even in the middle of one large value.
                    let len = reader.file_len()?;
                    let since = progress
                        .filter(|last| last.0 == len)
                        .map_or_else(Instant::now, |last| last.1);
                    #[cfg(test)]
                    if faults::SKIPS_WAITS.get() {
                        break;
                    }
                    if since.elapsed() > HOLDER_TIMEOUT
                        || self.head.get(Field::Sealed)? != 0
                        || self.is_holder_dead()?
                    {
                        break;
                    }
                    progress = Some((len, since));
                    thread::sleep(Duration::from_micros(u64::from(round).min(1000)));
                }
            }
            if self.try_lock()? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// The kernel releases a dead holder's file lock, but not the atomic.
    fn is_holder_dead(&self) -> io::Result<bool> {
        let holder =
            if self.head.is_mapped_for_writing { self.head.get(Field::Holder)? } else { 0 };
        Ok(holder != 0
            && !sys::is_byte_locked(&self.head.file, holder.into())?
            && self.head.get(Field::Holder)? == holder)
    }

    /// Gives back the reserved space that the next short run does not need, unless a writer is at work.
    pub(super) fn trim_if_free(&mut self, view: &View) -> io::Result<()> {
        let kept = removal_reserve(self.capacity);
        let is_long = self.head.get(Field::Reserved)? as usize > view.end().offset + 4 * kept;
        if is_long && self.has_checked_end && !self.head.is_inherited() && self.try_lock()? {
            let locked = LockedHead { writer: self };
            if locked.writer.head.get(Field::Sealed)? == 0 && view.catch_up().is_ok() {
                locked.trim(view.end().offset + kept)?;
            }
        }
        Ok(())
    }
}

impl LockedHead<'_> {
    /// Readies the file after the log, which ends at `end`, for writing. `false` unless only zeros are
    /// there, since a new record could come to stand before one that a crash left behind.
    #[inline]
    pub(super) fn prepare_tail(&mut self, end: usize) -> io::Result<bool> {
        let head = &self.writer.head;
        let is_blank = |len| {
            let bytes = head.reader().bytes(end, len)?;
            Ok::<_, io::Error>(
                bytes.is_some_and(|bytes| bytes.iter().fold(0, |all, byte| all | byte) == 0),
            )
        };
        if self.writer.has_checked_end {
            // A writer that died with the file lock has left no trace but the start of its record.
            return Ok(head.is_mapped_for_writing || is_blank(HEADER_LEN)?);
        }
        let stat = sys::fstat(&head.file)?;
        let len = stat.data.size as usize;
        // A copy that was made of hard links shares this file, so each must go on in one of its own.
        let is_usable =
            stat.links <= 1 && len >= end + HEADER_LEN && len as u64 <= sys::max_file_len();
        if !is_usable || !is_blank(len - end)? {
            return Ok(false);
        }
        // A sparse copy has holes there, and they must have blocks before they are written through a mapping.
        if head.is_mapped_for_writing && sys::may_have_holes(&head.file)? {
            write_zeros(&head.file, end..len)?;
        }
        if head.get(Field::Reserved)? as usize != len {
            head.set(Field::Reserved, len as u32)?;
        }
        self.writer.has_checked_end = true;
        Ok(true)
    }

    /// The most bytes that writing a record adds to the file beyond the record itself.
    #[inline]
    pub(super) fn max_overhead(&self) -> usize {
        removal_reserve(self.writer.capacity) + (self.writer.capacity / 16).min(LONGEST_RESERVATION)
    }

    /// Shortens the file to `len`, if it is longer and the system lets a mapped file shrink.
    pub(super) fn trim(&self, len: usize) -> io::Result<()> {
        let head = &self.writer.head;
        if len < head.get(Field::Reserved)? as usize {
            head.set(Field::Reserved, len as u32)?;
            let _ = head.file.set_len(len as u64);
        }
        Ok(())
    }

    /// Writes a record at the end of the log. Returns whether it counts: it may not, if another writer
    /// has given up on this one and sealed the head meanwhile.
    #[inline]
    pub(super) fn write(
        &mut self,
        offset: usize,
        header: &Header,
        body: &[u8],
    ) -> io::Result<bool> {
        let reserved = self.writer.head.get(Field::Reserved)? as usize;
        if let Err(cause) = self.write_within(reserved, offset, header, body) {
            self.undo(offset, reserved);
            return Err(cause);
        }
        let (head, end) = (&self.writer.head, offset + header.len());
        self.writer.appended += header.len();
        let (first, last) =
            (offset / WRITEBACK_LEN * WRITEBACK_LEN, end / WRITEBACK_LEN * WRITEBACK_LEN);
        if first < last {
            sys::start_writeback(&head.file, first as u64, (last - first) as u64);
        }
        Ok(head.get(Field::Sealed)? == 0)
    }

    #[inline]
    fn write_within(
        &mut self,
        reserved: usize,
        offset: usize,
        header: &Header,
        body: &[u8],
    ) -> io::Result<()> {
        let (head, end) = (&self.writer.head, offset + header.len());
        let mut bytes = header.to_bytes(head.begin.log, Address::new(head.number, offset));
        let kind = std::mem::take(&mut bytes[0]);
        let is_removal = matches!(header.record_key.kind, Kind::Removal | Kind::Clear);
        let needed =
            end + if is_removal { HEADER_LEN } else { removal_reserve(self.writer.capacity) };
        let reserves_first = body.len() <= LONGEST_MAPPED_BODY;
        let reserved_now = (needed > reserved && reserves_first)
            .then(|| self.reserve(reserved, needed, true))
            .transpose()?;
        let mapping = head.mapping.as_ref().filter(|mapping| {
            head.is_mapped_for_writing && reserves_first && end <= mapping.map.len()
        });
        let Some(mapping) = mapping else {
            if body.len() <= LONGEST_COPIED_BODY {
                self.writer.buffer.clear();
                self.writer.buffer.extend_from_slice(&bytes);
                self.writer.buffer.extend_from_slice(body);
                write_at(&head.file, &self.writer.buffer, offset)?;
            } else {
                write_at(&head.file, &bytes, offset)?;
                write_at(&head.file, body, offset + HEADER_LEN)?;
            }
            if needed > reserved && !reserves_first {
                self.reserve(reserved.max(end), needed, false)?;
            }
            fence(Ordering::SeqCst);
            return write_at(&head.file, &[kind], offset);
        };
        if let Some(len) = reserved_now {
            sys::prefault(&mapping.map, offset, len.min(mapping.map.len()) - offset)?;
        }
        // SAFETY: the range is within the writable mapping, and within blocks that the file has. It
        // is past the end of the log, where others read only the first byte until that is set.
        let first_byte = unsafe {
            let start = mapping.map.as_mut_ptr().add(offset);
            start.add(1).copy_from_nonoverlapping(bytes[1..].as_ptr(), HEADER_LEN - 1);
            start.add(HEADER_LEN).copy_from_nonoverlapping(body.as_ptr(), body.len());
            AtomicU8::from_ptr(start)
        };
        faults::before(Step::Write)?;
        first_byte.store(kind, Ordering::SeqCst);
        Ok(())
    }

    /// Fills the file with zeros from `start` to `needed`, and beyond that if `ahead` is set.
    /// Returns its length.
    #[cold]
    fn reserve(&self, start: usize, needed: usize, ahead: bool) -> io::Result<usize> {
        let head = &self.writer.head;
        let most = if ahead { (self.writer.capacity / 16).min(LONGEST_RESERVATION) } else { 0 };
        let step = self.writer.appended.max(4096).min(most);
        let wanted =
            needed.next_multiple_of(1 << step.max(1).ilog2()).min(needed.max(self.writer.capacity));
        let len = match write_zeros(&head.file, start..wanted) {
            Ok(()) => wanted,
            Err(_) => {
                write_zeros(&head.file, start..needed)?;
                let _ = head.file.set_len(needed as u64);
                needed
            }
        };
        head.set(Field::Reserved, len as u32)?;
        head.mapping.iter().for_each(|mapping| mapping.note_file_len(len));
        Ok(len)
    }

    /// Takes back a write that failed, and its space.
    #[cold]
    fn undo(&mut self, offset: usize, reserved: usize) {
        let head = &self.writer.head;
        let _ = head.set(Field::Reserved, reserved as u32);
        if head.reader().file_len().is_ok_and(|len| len > reserved) {
            let _ = head.file.set_len(reserved as u64);
        }
        let _ = write_zeros(&head.file, offset..reserved);
        // Whatever could not be taken back is found then.
        self.writer.has_checked_end = false;
    }
}
