//! When each value was last used. The bounds go by it.
//!
//! The last-use file is a ring buffer with a [`LastUse`] for each record of the log, by its number. It is never
//! synced or locked: a use that is lost only costs a value its place in the cache.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, Ordering};

use memmap2::{MmapOptions, MmapRaw};

use super::blob::try_vec;
use super::directory::{self, Directory};
use super::format::names::Name;
use super::limits::LastUse;
use crate::support::sys;

const SLOT_LEN: usize = 4;

/// So many accesses go by system calls before the file is mapped, which a short run would not repay.
const ACCESSES_BEFORE_MAPPING: u32 = 64;

/// The records that the log holds. Their numbers wrap.
#[derive(Clone, Copy)]
pub(super) struct RecordRange {
    pub(super) first: u32,
    pub(super) count: u32,
}

impl RecordRange {
    /// The length of a ring that has a slot for each.
    #[inline]
    pub(super) fn ring_len(self) -> usize {
        (self.count as usize).next_power_of_two() * SLOT_LEN
    }
}

pub(super) struct Uses {
    file: File,
    slots: usize,
    is_writable: bool,
    accesses: AtomicU32,
    /// The mapping, and whether it may be written through.
    mapping: OnceLock<Option<(MmapRaw, bool)>>,
    directory: Directory,
}

impl Uses {
    /// Opens the last-use file of a log. With `may_write`, it is made or resized to suit `records`.
    pub(super) fn open(
        directory: &Directory,
        log: u64,
        records: RecordRange,
        may_write: bool,
    ) -> io::Result<Self> {
        let (name, wanted_len) = (Name::Uses(log), records.ring_len());
        let open = || Self::open_as_it_is(directory, log, may_write);
        match open() {
            Ok(uses) if (wanted_len..=4 * wanted_len).contains(&(uses.slots * SLOT_LEN)) => {
                Ok(uses)
            }
            old if may_write => {
                let new = directory.new_file()?;
                directory::write_zeros(new.file(), 0..wanted_len)?;
                old.map_or(Ok(()), |old| old.copy_to(new.file(), records))?;
                directory.publish(new, name)?;
                open()
            }
            old => old,
        }
    }

    fn open_as_it_is(directory: &Directory, log: u64, is_writable: bool) -> io::Result<Self> {
        let file = match is_writable {
            true => sys::open_to_edit(&directory.path_of(Name::Uses(log)))?,
            false => directory.open_to_read(Name::Uses(log))?,
        };
        let len = file.metadata()?.len() as usize;
        if !len.is_power_of_two() || len < SLOT_LEN {
            return Err(io::ErrorKind::InvalidData.into());
        }
        let (accesses, mapping, directory) = (0.into(), OnceLock::new(), directory.clone());
        Ok(Self { file, slots: len / SLOT_LEN, is_writable, accesses, mapping, directory })
    }

    fn copy_to(&self, file: &File, records: RecordRange) -> io::Result<()> {
        let (new_slots, count) =
            (records.ring_len() / SLOT_LEN, self.slots.min(records.count as usize));
        let mut buffer = try_vec(count.min(1 << 16) * SLOT_LEN)?;
        for numbers in pieces(records.first, count, self.slots.min(new_slots)) {
            let bytes = &mut buffer[..numbers.len() * SLOT_LEN];
            sys::read_exact_at(&self.file, bytes, (numbers.start % self.slots * SLOT_LEN) as u64)?;
            directory::write_at(file, bytes, numbers.start % new_slots * SLOT_LEN)?;
        }
        Ok(())
    }

    /// Whether the record `number` has a slot of its own, in a log that starts with the record `first`.
    #[inline]
    pub(super) fn has_slot(&self, first: u32, number: u32) -> bool {
        (number.wrapping_sub(first) as usize) < self.slots
    }

    pub(super) fn file_len(&self) -> usize {
        self.slots * SLOT_LEN
    }

    #[inline]
    fn offset_of(&self, number: u32) -> usize {
        (number as usize & (self.slots - 1)) * SLOT_LEN
    }

    #[inline]
    pub(super) fn get(&self, number: u32) -> LastUse {
        let (offset, mut bytes) = (self.offset_of(number), [0; SLOT_LEN]);
        let Some((map, _)) = self.mapping() else {
            let _ = sys::read_at(&self.file, &mut bytes, offset as u64);
            return LastUse(u32::from_be_bytes(bytes));
        };
        // SAFETY: the slot is aligned and within the mapping and the file, whose length never
        // changes. It is read as a plain number, which may have any value.
        LastUse(u32::from_be(unsafe { map.as_ptr().add(offset).cast::<u32>().read_volatile() }))
    }

    #[inline]
    pub(super) fn set(&self, number: u32, last_use: LastUse) {
        let offset = self.offset_of(number);
        match self.mapping() {
            Some((map, true)) => {
                // SAFETY: as for reading, and the mapping is writable.
                let slot = unsafe { AtomicU32::from_ptr(map.as_mut_ptr().add(offset).cast()) };
                slot.store(last_use.0.to_be(), Ordering::Relaxed);
            }
            _ if self.is_writable => {
                _ = sys::write_all_at(&self.file, &last_use.0.to_be_bytes(), offset as u64)
            }
            _ => {}
        }
    }

    /// Frees the slots of records that have left the log.
    pub(super) fn clear(directory: &Directory, log: u64, records: RecordRange) {
        let Ok(uses) = Self::open_as_it_is(directory, log, true) else { return };
        for numbers in pieces(records.first, uses.slots.min(records.count as usize), uses.slots) {
            let start = numbers.start % uses.slots * SLOT_LEN;
            let _ = directory::write_zeros(&uses.file, start..start + numbers.len() * SLOT_LEN);
        }
    }

    #[inline]
    fn mapping(&self) -> Option<&(MmapRaw, bool)> {
        match self.mapping.get() {
            Some(mapping) => mapping.as_ref(),
            None => self.map_if_busy(),
        }
    }

    #[cold]
    fn map_if_busy(&self) -> Option<&(MmapRaw, bool)> {
        if self.accesses.fetch_add(1, Ordering::Relaxed) < ACCESSES_BEFORE_MAPPING {
            return None;
        }
        let is_safe =
            self.directory.is_local() && sys::allocate(&self.file, self.file_len() as u64).is_ok();
        let for_writing = self.is_writable && self.directory.can_map_for_writing(&self.file);
        let mut options = MmapOptions::new();
        options.len(self.file_len());
        let map = match (is_safe, for_writing) {
            (false, _) => None,
            (true, true) => options.map_raw(&self.file).ok(),
            (true, false) => options.map_raw_read_only(&self.file).ok(),
        };
        let _ = self.mapping.set(map.map(|map| (map, for_writing)));
        self.mapping.get()?.as_ref()
    }
}

/// Cuts `count` record numbers from `first` into short ranges that do not wrap in a ring of `slots`.
fn pieces(first: u32, count: usize, slots: usize) -> impl Iterator<Item = Range<usize>> {
    let (mut start, step) = (first as usize % (1 << 30), slots.min(1 << 16));
    let end = start + count;
    std::iter::from_fn(move || {
        let piece = start..(start + 1).next_multiple_of(step).min(end);
        start = piece.end;
        (!piece.is_empty()).then_some(piece)
    })
}
