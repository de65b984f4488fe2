//! The last segment of the log, and the control block that processes share in it.

use std::fs::File;
use std::io;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU32, Ordering, fence};
use std::time::Instant;

use memmap2::MmapOptions;

use super::segment::{Descriptor, Mapping, Reader};
use crate::store::directory::{self, Directory};
use crate::store::format::names::Name;
use crate::store::format::record::{Begin, CONTROL_LEN};
use crate::support::faults::{self, Step};
use crate::support::stat::Stat;
use crate::support::sys::{self, Links};

/// The offsets of the control block's fields, each of 4 bytes in the machine's order.
#[derive(Clone, Copy)]
pub(in crate::store) enum Field {
    /// The id of the writer that holds the atomic lock, or 0.
    Holder = 0,
    /// Not 0 once no more records may be appended.
    Sealed = 4,
    /// All ones once the next segment is on the disk, so that its loss shows.
    HasNext = 8,
    /// The length of the file, as the last writer left it. After the log, it is filled with zeros.
    Reserved = 12,
    /// Not 0 once the segment's name is on the disk, and the segment before it says that it has a next.
    PredecessorMarked = 16,
}

/// Lets the mapping also show the record that takes the segment past its capacity.
const MAPPED_PAST_CAPACITY: usize = 1 << 20;

pub(in crate::store) struct Head {
    pub(in crate::store) number: u32,
    pub(in crate::store) begin: Begin,
    pub(in crate::store) file: File,
    pub(in crate::store) stat: Stat,
    pub(in crate::store) mapping: Option<Mapping>,
    is_writable: bool,
    /// Whether this process may write through the mapping, and so can take the atomic lock.
    pub(in crate::store) is_mapped_for_writing: bool,
    pub(in crate::store) opened_at: Instant,
    opened_by: u32,
    path: PathBuf,
    may_be_copied_up: bool,
}

impl Head {
    /// `None` if the segment does not start with a sound `Begin`.
    pub(in crate::store) fn open(
        directory: &Directory,
        number: u32,
        to_write: bool,
    ) -> io::Result<Option<Self>> {
        faults::before(Step::Read)?;
        let (path, file_system) =
            (directory.path_of(Name::Segment(number)), &directory.file_system);
        // An overlay may copy the file up at any moment, so the older stat data is the safe one.
        let stat_before = file_system.is_overlay.then(|| sys::stat(&path)).transpose()?;
        let (file, stat, is_writable) = match to_write.then(|| sys::open_to_edit(&path)) {
            Some(Ok(file)) => sys::fstat(&file).map(|stat| (file, stat, true))?,
            _ => {
                let (file, stat) = sys::open_regular(&path, Links::Refuse)?;
                (file, stat_before.unwrap_or(stat), false)
            }
        };
        let opened_at = Instant::now();
        let Some(begin) = Reader::new(number, 0, None, Descriptor::Borrowed(&file)).begin()? else {
            return Ok(None);
        };
        let maps_for_writing =
            is_writable && begin.has_atomic_lock && directory.can_map_for_writing(&file);
        let file_len = stat.data.size as usize;
        let room = if sys::CAN_MAP_PAST_THE_END {
            begin.capacity as usize + MAPPED_PAST_CAPACITY
        } else {
            0
        };
        let mut options = MmapOptions::new();
        options.len(file_len.max(room));
        let map = match () {
            () if maps_for_writing => options.map_raw(&file).ok(),
            // On some network and FUSE mounts a mapping does not show later writes.
            () if !directory.is_local() || sys::is_address_space_limited() => None,
            () => options.map_raw_read_only(&file).ok(),
        };
        Ok(Some(Self {
            number,
            begin,
            file,
            stat,
            is_writable,
            is_mapped_for_writing: maps_for_writing && map.is_some(),
            mapping: map.map(|map| Mapping::new(map, file_len)),
            opened_at,
            opened_by: std::process::id(),
            path,
            may_be_copied_up: file_system.is_overlay && !is_writable,
        }))
    }

    #[inline]
    pub(in crate::store) fn reader(&self) -> Reader<'_> {
        Reader::new(
            self.number,
            self.begin.log,
            self.mapping.as_ref(),
            Descriptor::Borrowed(&self.file),
        )
    }

    #[inline]
    pub(in crate::store) fn is_writable(&self) -> bool {
        self.is_writable
    }

    /// Whether the file was opened before a `fork`. Parent and child would then share its locks.
    pub(in crate::store) fn is_inherited(&self) -> bool {
        self.opened_by != std::process::id()
    }

    /// Whether the segment's name still leads to the file that is open.
    pub(in crate::store) fn is_in_place(&self) -> io::Result<bool> {
        match sys::stat(&self.path) {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(false),
            Err(cause) => Err(cause),
            // The copy in an overlay's upper layer keeps the inode number, and gets a new ctime.
            Ok(now) if self.may_be_copied_up => Ok(now.is_unchanged(&self.stat)),
            Ok(now) => Ok(now.is_same_file(&self.stat)),
        }
    }

    /// Whether the log still ends in this file.
    pub(in crate::store) fn is_last(&self, directory: &Directory) -> io::Result<bool> {
        // In this order, because a segment is removed before the next one is.
        let has_next =
            self.get(Field::Sealed)? != 0 && directory.has(Name::Segment(self.number + 1))?;
        Ok(!has_next && self.is_in_place()?)
    }

    /// A field as an atomic, if this process may write through the mapping.
    #[inline]
    pub(in crate::store) fn atomic(&self, field: Field) -> Option<&AtomicU32> {
        let mapping = self.mapping.as_ref().filter(|_| self.is_mapped_for_writing)?;
        // SAFETY: the mapping is writable, starts at a page and outlives the borrow, and the file has
        // its control block, since a `Begin` was read behind it. No plain reference covers that block.
        Some(unsafe { AtomicU32::from_ptr(mapping.map.as_mut_ptr().add(field as usize).cast()) })
    }

    #[inline]
    pub(in crate::store) fn get(&self, field: Field) -> io::Result<u32> {
        if let Some(atomic) = self.atomic(field) {
            return Ok(atomic.load(Ordering::SeqCst));
        }
        let (reader, mut bytes) = (self.reader(), [0; 4]);
        fence(Ordering::SeqCst);
        match self.mapping {
            Some(_) => {
                for (offset, byte) in (field as usize..CONTROL_LEN).zip(&mut bytes) {
                    *byte = reader.shared_byte(offset)?;
                }
            }
            None => sys::read_exact_at(&self.file, &mut bytes, field as u64)?,
        }
        Ok(u32::from_ne_bytes(bytes))
    }

    pub(in crate::store) fn set(&self, field: Field, value: u32) -> io::Result<()> {
        match self.atomic(field) {
            Some(atomic) => atomic.store(value, Ordering::SeqCst),
            None => directory::write_at(&self.file, &value.to_ne_bytes(), field as usize)?,
        }
        fence(Ordering::SeqCst);
        Ok(())
    }
}
