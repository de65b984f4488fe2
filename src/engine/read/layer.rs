//! One open file of records: a main table or a delta.

use std::fs::File;
use std::io;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use memmap2::Mmap;
use sha1::{Digest, Sha1};

use super::index::{Filter, Index, Indexed};
use super::search;
use crate::Key;
use crate::engine::format::header::Header;
use crate::engine::format::records::Records;
use crate::support::faults::{self, Step};
use crate::support::stamp::Stat;
use crate::support::sys;

/// Below this, reading a file is cheaper than mapping it.
const MIN_MAPPED_LEN: usize = 32 << 10;

/// Indexing this many records costs about what the index then saves on one lookup.
const RECORDS_INDEXED_PER_LOOKUP: usize = 32;

/// Lookups are dense, and get read-ahead, from one for this many bytes of the file. Their single
/// pages have by then taken about a quarter of the time of reading all of it.
const BYTES_PER_SPARSE_LOOKUP: usize = 1 << 20;
const MIN_DENSE_LOOKUPS: usize = 128;

const PIECE_LEN: usize = 256 << 10;

/// A file's bytes.
pub(crate) enum Content {
    Mapped(Mmap),
    Read(Vec<u8>),
}

impl Content {
    pub(crate) fn load(file: &File, len: u64, mmap: bool) -> io::Result<Self> {
        faults::before(Step::Read)?;
        let len = usize::try_from(len).map_err(|_| io::ErrorKind::FileTooLarge)?;
        // Some file systems cannot be mapped, and are read instead.
        let map = (mmap && len >= MIN_MAPPED_LEN).then(|| sys::map_published(file, len));
        if let Some(Ok(map)) = map {
            return Ok(Self::Mapped(map));
        }
        let mut bytes = Vec::new();
        bytes.try_reserve_exact(len)?;
        bytes.resize(len, 0);
        sys::read_exact_at(file, &mut bytes, 0)?;
        Ok(Self::Read(bytes))
    }

    #[inline]
    pub(crate) fn bytes(&self) -> &[u8] {
        match self {
            Self::Mapped(map) => map,
            Self::Read(bytes) => bytes,
        }
    }
}

pub(crate) struct Layer {
    pub(crate) content: Content,
    pub(crate) stat: Stat,
    pub(crate) header: Header,
    /// The offset of the first record.
    pub(crate) start: usize,
    len: usize,
    /// Held open so that no later file can have its inode number and be mistaken for it.
    file: Option<File>,
    lookups: AtomicUsize,
    is_sparse: AtomicBool,
    index: OnceLock<Index>,
    filter: OnceLock<Filter>,
    mended: OnceLock<Option<Vec<u8>>>,
    digest: OnceLock<[u8; 20]>,
}

impl Layer {
    /// `header` ends at offset `start` of `content`.
    pub(crate) fn new(
        file: Option<File>,
        stat: Stat,
        content: Content,
        header: Header,
        start: usize,
    ) -> Self {
        Self {
            len: (content.bytes().len() - start) / header.stride(),
            content,
            stat,
            header,
            start,
            file,
            lookups: AtomicUsize::new(0),
            is_sparse: AtomicBool::new(false),
            index: OnceLock::new(),
            filter: OnceLock::new(),
            mended: OnceLock::new(),
            digest: OnceLock::new(),
        }
    }

    /// Turns read-ahead off until it is called for. A cold lookup then reads a page or two, not the
    /// megabytes around each.
    pub(crate) fn for_sparse_lookups(self) -> Self {
        if let Content::Mapped(map) = &self.content {
            sys::set_read_ahead(map, false);
            self.is_sparse.store(true, Ordering::Relaxed);
        }
        self
    }

    pub(crate) fn expect_scan(&self) {
        if let (true, Content::Mapped(map)) =
            (self.is_sparse.swap(false, Ordering::Relaxed), &self.content)
        {
            sys::set_read_ahead(map, true);
        }
    }

    /// Readies the file for this many calls of [`Layer::peek`].
    pub(crate) fn expect_peeks(&self, count: usize) {
        if self.is_sparse.load(Ordering::Relaxed)
            && count >= MIN_DENSE_LOOKUPS.max(self.content.bytes().len() / BYTES_PER_SPARSE_LOOKUP)
        {
            self.expect_scan();
        }
    }

    /// The records in the order of the file.
    #[inline]
    pub(crate) fn records(&self) -> Records<'_> {
        Records::counted(&self.content.bytes()[self.start..], self.header.stride(), self.len)
    }

    /// The records in key order. The first call reads the whole file.
    pub(crate) fn sorted(&self) -> Records<'_> {
        match self.mended() {
            Some(bytes) => Records::new(bytes, self.header.stride()),
            None => self.records(),
        }
    }

    fn mended(&self) -> Option<&[u8]> {
        self.expect_scan();
        let records = self.records();
        self.mended.get_or_init(|| (!records.is_ascending()).then(|| records.mended())).as_deref()
    }

    /// The length of the partial record at the end.
    pub(crate) fn trailing_len(&self) -> usize {
        self.content.bytes().len() - self.start - self.records().bytes().len()
    }

    /// Whether the file is exactly as a save would write it.
    pub(crate) fn is_canonical(&self) -> bool {
        self.trailing_len() == 0 && self.mended().is_none()
    }

    /// For the writer of the file, who has just hashed it.
    pub(crate) fn set_digest(&self, digest: [u8; 20]) {
        let _ = self.digest.set(digest);
    }

    /// The SHA-1 of the whole file.
    pub(crate) fn digest(&self) -> [u8; 20] {
        let mut buffer = Vec::new();
        let add = |mut sha1: Sha1, (number, piece): (usize, &[u8])| {
            // Reading past the map keeps a large table from becoming resident for this one pass.
            buffer.resize(piece.len(), 0);
            let is_copied = matches!(self.content, Content::Mapped(_))
                && self.file.as_ref().is_some_and(|file| {
                    sys::read_exact_at(file, &mut buffer, (number * PIECE_LEN) as u64).is_ok()
                });
            sha1.update(if is_copied { &buffer } else { piece });
            sha1
        };
        let pieces = self.content.bytes().chunks(PIECE_LEN).enumerate();
        *self.digest.get_or_init(|| pieces.fold(Sha1::new(), add).finalize().into())
    }

    /// Looks a key up without working towards an index.
    #[inline(never)]
    pub(crate) fn peek(&self, key: &Key) -> Option<&[u8]> {
        let records = self.records();
        records.value_if(search::interpolate(records, key), key)
    }

    #[inline]
    pub(crate) fn get(&self, key: &Key) -> Option<&[u8]> {
        let Some(indexed) = self.indexed() else {
            self.expect_lookups(1);
            return self.peek(key);
        };
        indexed.confirm(indexed.guess(key)?, key, self.header.width)
    }

    /// As [`Layer::get`], for a file that is unlikely to hold the key.
    #[inline(always)]
    pub(crate) fn get_rare(&self, key: &Key) -> Option<&[u8]> {
        match self.filter.get() {
            Some(filter) if !filter.may_hold(key) => return None,
            Some(_) => {}
            None => self.expect_rare_lookups(1),
        }
        self.peek(key)
    }

    pub(crate) fn expect_lookups(&self, count: usize) {
        if self.index.get().is_none() && self.crosses_threshold(count) {
            self.expect_scan();
            if let Content::Mapped(map) = &self.content {
                sys::advise_huge_pages(map);
            }
            if let Some(index) = Index::build(self.records()) {
                let _ = self.index.set(index);
            }
        }
    }

    pub(crate) fn expect_rare_lookups(&self, count: usize) {
        if self.filter.get().is_none() && self.crosses_threshold(count) {
            let _ = self.filter.set(Filter::build(self.records()));
        }
    }

    /// True for one caller only, so other threads go on searching while that one builds.
    fn crosses_threshold(&self, count: usize) -> bool {
        let threshold = self.len / RECORDS_INDEXED_PER_LOOKUP + 16;
        let before = self.lookups.fetch_add(count, Ordering::Relaxed);
        self.expect_peeks(before + count);
        before < threshold && before + count >= threshold
    }

    /// The records with their index, once that is built.
    #[inline]
    pub(crate) fn indexed(&self) -> Option<Indexed<'_>> {
        Some(self.index.get()?.over(self.records()))
    }

    pub(crate) fn filter(&self) -> Option<&Filter> {
        self.filter.get()
    }

    #[inline]
    pub(crate) fn prefetch_filter(&self, key: &Key) {
        self.filter.get().inspect(|filter| filter.prefetch(key));
    }
}
