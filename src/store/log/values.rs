//! Getting a value out of its file, and noting that it was used.

use std::fs::File;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};

use super::Log;
use crate::store::format::names::Name;
use crate::store::format::record::{self, Address, HEADER_LEN, Header, Subject};
use crate::store::index::Hint;
use crate::store::limits::Use;
use crate::store::snag::Attempt;
use crate::store::view::Blob;
use crate::support::sync::lock;
use crate::support::sys::{self, Links};

/// With the head's two and those that upkeep opens for a moment, a store stays within 16 descriptors.
const MAX_OPEN_FILES: usize = 10;

/// Records up to this length may be read instead of mapped.
const SHORT_RECORD_LEN: usize = 512;

/// The data files that were last read or written in place, by number, the latest first.
#[derive(Default)]
pub(super) struct OpenFiles(Mutex<Vec<(u32, File)>>);

impl OpenFiles {
    /// An open file keeps its space.
    pub(super) fn close_below(&self, first: u32) {
        lock(&self.0).retain(|(number, _)| *number >= first);
    }
}

/// How many more lookups in a file are served by a read. The first use of a mapped page takes as long
/// as eight reads, so the map only pays once its pages are used again and again.
pub(super) struct Reads(AtomicU64);

impl Reads {
    pub(super) fn for_len(len: u64) -> Self {
        Self(if len < 1 << 20 { 0 } else { len / (16 << 10) }.into())
    }

    /// Threads may miscount, which is harmless, and share no written memory once it is 0.
    #[inline]
    fn take_one(&self) -> bool {
        let left = self.0.load(Ordering::Relaxed).checked_sub(1);
        left.inspect(|left| self.0.store(*left, Ordering::Relaxed)).is_some()
    }
}

impl Log {
    /// The value of a key. `is_use` is false for a look that should not keep it from eviction.
    #[inline]
    pub(in crate::store) fn get(
        &self,
        subject: &Subject,
        cleared: Address,
        is_use: bool,
    ) -> Attempt<Option<Blob>> {
        let (hash, lowest) = (subject.hash(), cleared.max(self.known.floor.address));
        let likely = match self.known.index.hint(hash) {
            _ if self.is_withheld(hash) => return Ok(None),
            Hint::Absent => return Ok(None),
            Hint::Likely(address) if address >= lowest => {
                self.value_at(address, subject, is_use)?
            }
            Hint::Likely(_) | Hint::Unknown => None,
        };
        likely.map_or_else(|| self.get_surely(subject, lowest, is_use), |value| Ok(Some(value)))
    }

    #[inline(never)]
    fn get_surely(
        &self,
        subject: &Subject,
        lowest: Address,
        is_use: bool,
    ) -> Attempt<Option<Blob>> {
        let address = self.locate(subject)?.filter(|address| *address >= lowest);
        address.map_or(Ok(None), |address| self.value_at(address, subject, is_use))
    }

    #[inline(always)]
    fn value_at(&self, address: Address, subject: &Subject, is_use: bool) -> Attempt<Option<Blob>> {
        let is_wanted = |header: &Header| {
            header.subject.is_value_of(subject)
                && match self.limits.on_read(header.used) {
                    Use::Expired => false,
                    Use::ToNote(used) if is_use => {
                        self.note_use(address, used);
                        true
                    }
                    Use::ToNote(_) | Use::Noted => true,
                }
        };
        if self.reads_of(record::file_of(address)).is_some_and(Reads::take_one) {
            if let Some((header, value)) = self.read_short(address) {
                return Ok(is_wanted(&header).then(|| Blob::owned(value)));
            }
        }
        let found = self.record_at(address)?.filter(|found| is_wanted(&found.header));
        let start = record::offset_of(address) + HEADER_LEN;
        Ok(found.and_then(|found| Some(found.view.blob(start..start + found.value()?.len()))))
    }

    #[inline]
    fn reads_of(&self, number: u32) -> Option<&Reads> {
        match &self.known.head {
            Some(head) if number == self.head_number() => Some(&head.reads),
            _ => self.sealed(number).map(|file| &file.reads),
        }
    }

    /// The record's header and value, if it is short and sound.
    #[inline(never)]
    fn read_short(&self, address: Address) -> Option<(Header, Vec<u8>)> {
        let (mut bytes, offset) = ([0; SHORT_RECORD_LEN], record::offset_of(address) as u64);
        self.with_file(record::file_of(address), |file| {
            sys::read_exact_at(file, &mut bytes, offset)
        })?
        .ok()?;
        let header = Header::parse_unchecked(&bytes)?;
        Some((header, header.body(&bytes)?.get(..header.value_len())?.to_vec()))
    }

    /// Written at once, so that it counts however the process ends. A failure only costs the value.
    #[inline(never)]
    fn note_use(&self, address: Address, used: u32) {
        let offset = record::offset_of(address) as u64;
        self.with_file(record::file_of(address), |file| {
            sys::write_at(file, &used.to_be_bytes(), offset)
        });
    }

    fn with_file<T>(&self, number: u32, work: impl FnOnce(&File) -> T) -> Option<T> {
        let mut files = lock(&self.known.open_files.0);
        match files.iter().position(|file| file.0 == number) {
            Some(at) => files[..=at].rotate_right(1),
            None => {
                files.truncate(MAX_OPEN_FILES - 1);
                let path = self.path(Name::Data(number));
                let editable =
                    self.limits.is_bounded().then(|| sys::open_to_edit(&path).ok()).flatten();
                let file =
                    editable.or_else(|| Some(sys::open_regular(&path, Links::Refuse).ok()?.0));
                files.insert(0, (number, file.filter(|file| self.is_own(file))?));
            }
        }
        Some(work(&files[0].1))
    }
}
