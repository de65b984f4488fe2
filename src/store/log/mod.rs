//! The log: the data files, as far as this process has read them, and their index.
//!
//! All processes append to the last file, the *head*, and the order in which their writes land is the
//! order of events. Files only ever go oldest first, so what is left is always a whole history.

mod append;
mod clean;
mod compact;
mod files;
mod follow;
mod forget;
mod live;
mod recover;
mod replay;
mod upkeep;
mod values;

use std::fs::File;
use std::path::PathBuf;
use std::sync::OnceLock;

pub(super) use self::clean::Floor;
use self::forget::Hidden;
use self::upkeep::Upkeep;
use self::values::{OpenFiles, Reads};
use super::format::names::Name;
use super::format::record::{self, Address, BEGIN, HEADER_LEN, Header, Kind, Subject};
use super::format::scan::Unfinished;
use super::index::Index;
use super::limits::Limits;
use super::listing::{Listing, path_in};
use super::snag::{Attempt, Snag};
use super::view::View;
use crate::support::stat::Stat;
use crate::support::sys;

/// A data file before the head, mapped at first use.
struct Sealed {
    number: u32,
    len: u64,
    view: OnceLock<View>,
    reads: Reads,
}

impl Sealed {
    fn new(number: u32, len: u64, view: OnceLock<View>) -> Self {
        Self { number, len, view, reads: Reads::for_len(len) }
    }
}

/// The data file that the log ends in.
struct Head {
    file: File,
    stat: Stat,
    /// By [`sys::coarse_millis`].
    opened_at: u64,
    len: u64,
    view: View,
    reads: Reads,
    appender: Option<File>,
    /// What stands after the last record, if anything does.
    unfinished: Option<Unfinished>,
}

/// What is known from the files. When in doubt, it is all read again.
#[derive(Default)]
struct Known {
    is_loaded: bool,
    listing: Listing,
    id: Option<u64>,
    sealed: Vec<Sealed>,
    /// `None` if the file of `end` has not been made yet.
    head: Option<Head>,
    /// All before this has been read.
    end: Address,
    floor: Floor,
    /// Lower than the floor where files have gone and no record says so.
    recorded_floor: Address,
    index: Index,
    open_files: OpenFiles,
    /// The bytes of the records in the index's tail.
    tail_bytes: u64,
    /// The size of all but the head, and of the index files among that.
    settled_len: u64,
    index_len: u64,
}

pub(super) struct Log {
    pub(super) dir: PathBuf,
    pub(super) limits: Limits,
    known: Known,
    /// Changes whenever a map may have been cleared, or its name lost.
    pub(super) epoch: u64,
    /// By [`sys::coarse_millis`], when to look for what other processes have done.
    pub(super) next_look: u64,
    /// Off for one who only inspects.
    pub(super) may_write: bool,
    /// The files below this number are given up, and may not have been removable.
    condemned: Option<u32>,
    /// Up to here the index files are damaged, and could not be removed.
    distrusted: Address,
    /// The store's id and the end of its log, when all was last forgotten.
    once_read: Option<(u64, Address)>,
    hidden: Hidden,
    upkeep: Upkeep,
    /// Something has been appended since the last flush.
    is_dirty: bool,
    buffer: Vec<u8>,
}

/// A record, with its file.
pub(super) struct Found<'a> {
    pub(super) address: Address,
    pub(super) header: Header,
    pub(super) view: &'a View,
}

impl Found<'_> {
    #[inline]
    pub(super) fn bytes(&self) -> &[u8] {
        &self.view.bytes()[record::offset_of(self.address)..]
    }

    /// `None` if it is damaged.
    #[inline]
    pub(super) fn value(&self) -> Option<&[u8]> {
        self.header.body(self.bytes())?.get(..self.header.value_len())
    }
}

impl Log {
    pub(super) fn new(dir: PathBuf, limits: Limits, may_write: bool) -> Self {
        Self {
            dir,
            limits,
            known: Known::default(),
            epoch: 1,
            next_look: 0,
            may_write,
            condemned: None,
            distrusted: 0,
            once_read: None,
            hidden: Hidden::default(),
            upkeep: Upkeep::default(),
            is_dirty: false,
            buffer: Vec::new(),
        }
    }

    fn path(&self, name: Name) -> PathBuf {
        path_in(&self.dir, name)
    }

    pub(super) fn head_number(&self) -> u32 {
        record::file_of(self.known.end)
    }

    pub(super) fn end(&self) -> Address {
        self.known.end
    }

    pub(super) fn floor(&self) -> Floor {
        self.known.floor
    }

    /// The size of the store's files.
    pub(super) fn disk_len(&self) -> u64 {
        self.known.settled_len + self.known.head.as_ref().map_or(0, |head| head.len)
    }

    /// The address of the last record about `subject`.
    #[inline]
    pub(super) fn locate(&self, subject: &Subject) -> Attempt<Option<Address>> {
        let hash = subject.hash();
        if self.is_withheld(hash) { Ok(None) } else { self.known.index.find(&self.dir, hash) }
    }

    /// Whether the last record of `hash` may be one that the index does not have.
    #[inline]
    fn is_withheld(&self, hash: u64) -> bool {
        let suspect = self.known.head.as_ref().and_then(|head| head.unfinished);
        self.hidden.hides(hash)
            || matches!(suspect, Some(Unfinished::Suspect(last)) if last.kind == Kind::Put && last.hash() == hash)
    }

    /// The values of `map` below this address are gone.
    pub(super) fn cleared(&self, map: u64) -> Attempt<Address> {
        let clear = Subject::whole_map(Kind::Clear, map);
        if self.hidden.hides(clear.hash()) {
            return Ok(Address::MAX);
        }
        Ok(self.locate(&clear)?.unwrap_or(0))
    }

    /// The record of a key's value, with its body unchecked.
    pub(super) fn find(&self, subject: &Subject) -> Attempt<Option<Found<'_>>> {
        let lowest = self.cleared(subject.map)?.max(self.known.floor.address);
        let Some(address) = self.locate(subject)?.filter(|address| *address >= lowest) else {
            return Ok(None);
        };
        Ok(self.record_at(address)?.filter(|found| found.header.subject.is_value_of(subject)))
    }

    /// Nothing about it has been checked.
    #[inline]
    pub(super) fn record_at(&self, address: Address) -> Attempt<Option<Found<'_>>> {
        let Some(view) = self.view_with(address)? else { return Ok(None) };
        let bytes = view.bytes().get(record::offset_of(address)..).unwrap_or_default();
        // The body is checked next, and its start need not wait for the header to say how long it is.
        bytes.iter().step_by(64).skip(1).take(2).for_each(sys::prefetch);
        Ok(Header::parse_unchecked(bytes).map(|header| Found { address, header, view }))
    }

    /// The last record about `subject`, if its header is sound.
    pub(super) fn last_record(&self, subject: &Subject) -> Attempt<Option<Found<'_>>> {
        let Some(address) = self.locate(subject)? else { return Ok(None) };
        Ok(self.record_at(address)?.filter(|found| Header::parse(found.bytes()).is_some()))
    }

    #[inline]
    fn view_with(&self, address: Address) -> Attempt<Option<&View>> {
        let number = record::file_of(address);
        if let Some(head) = self.known.head.as_ref().filter(|_| number == self.head_number()) {
            // Our own appends may have outgrown the map.
            let is_short = (head.view.bytes().len() as u64) < head.len;
            let is_mapped = record::offset_of(address) < head.view.bytes().len();
            return if is_short && !is_mapped { Err(Snag::Outdated) } else { Ok(Some(&head.view)) };
        }
        let Some(file) = self.sealed(number) else { return Ok(None) };
        file.view.get().map_or_else(|| self.map_sealed(file), Ok).map(Some)
    }

    #[inline]
    fn sealed(&self, number: u32) -> Option<&Sealed> {
        let sealed = &self.known.sealed;
        // Unless one has been deleted, the numbers have no gaps.
        let guess = sealed.get(number.wrapping_sub(sealed.first()?.number) as usize);
        guess.into_iter().chain(sealed).find(|file| file.number == number)
    }

    #[cold]
    fn map_sealed<'a>(&self, sealed: &'a Sealed) -> Attempt<&'a View> {
        let path = self.path(Name::Data(sealed.number));
        let view = View::of_listed(&path, sealed.len)?.ok_or(Snag::Outdated)?;
        let is_foreign = id_in(view.bytes()).is_some_and(|id| Some(id) != self.known.id);
        Ok(sealed.view.get_or_init(|| if is_foreign { View::default() } else { view }))
    }

    /// Whether a data file is of the store that was read.
    fn is_own(&self, file: &File) -> bool {
        let mut start = [0; HEADER_LEN];
        sys::read_exact_at(file, &mut start, 0).is_ok()
            && id_in(&start).is_some_and(|id| Some(id) == self.known.id)
    }
}

/// The store's id, from the start of a data file.
pub(super) fn id_in(file: &[u8]) -> Option<u64> {
    let first = Header::parse(file)?.subject;
    first.is_control(BEGIN).then(|| first.number())
}
