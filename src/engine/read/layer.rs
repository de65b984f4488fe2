//! One loaded file of records: a main table or a delta.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Mutex, OnceLock};
use std::thread;
use std::time::{Duration, SystemTime};

use sha1::{Digest, Sha1};

use super::cold::Prefetcher;
use super::content::FileBytes;
use super::filter::Filter;
use super::index::{Index, Indexed, Indexing};
use super::search;
use crate::Key;
use crate::engine::format::header::Header;
use crate::engine::format::records::Records;
use crate::support::stat::Stat;
use crate::support::sys;

/// Indexing this many records costs about what the index then saves on one lookup.
const RECORDS_REPAID_PER_LOOKUP: usize = 32;

/// From then on each lookup indexes this many, in a few microseconds, so that none waits for all.
const RECORDS_INDEXED_PER_LOOKUP: usize = 1024;

/// Read-ahead is turned on once there has been a lookup for every this many bytes of the file.
/// Reading single pages has by then taken about a quarter of the time of reading all of it.
const BYTES_PER_SPARSE_LOOKUP: usize = 1 << 20;
const MIN_DENSE_LOOKUPS: usize = 128;

/// The same for a cold file, where the prefetcher has by then brought in nearly everything.
const BYTES_PER_COLD_LOOKUP: usize = 32 << 10;

/// Whether the file is cold is asked after this many lookups, to keep an open and a few cheap.
const LOOKUPS_BEFORE_COLD_CHECK: usize = 2;

/// No file system's clock has a longer tick.
const LONGEST_TICK: Duration = Duration::from_secs(2);

/// Freeing a replaced file of this size takes milliseconds.
const SLOW_TO_FREE_LEN: usize = 8 << 20;

pub(crate) struct Layer {
    pub(crate) content: FileBytes,
    pub(crate) stat: Stat,
    pub(crate) header: Header,
    /// The offset of the first record.
    pub(crate) start: usize,
    len: usize,
    /// Whether no later file can have the same stat data. That is so if the file is mapped, which
    /// keeps its inode number in use, or if the clock has ticked since its ctime.
    has_unique_stat_data: bool,
    is_replaced: AtomicBool,
    /// Not written once there is an index or a filter, so threads then share no written memory.
    lookups: AtomicUsize,
    /// Whether read-ahead is off, because lookups have been few for a file of this size.
    is_sparse: AtomicBool,
    prefetcher: OnceLock<Option<Prefetcher>>,
    indexing: Mutex<Option<Indexing>>,
    /// `None` inside if there can be none.
    index: OnceLock<Option<Index>>,
    filter: OnceLock<Filter>,
    /// A sorted copy of the records, or `None` inside if they are in order.
    repaired: OnceLock<Option<Vec<u8>>>,
    digest: OnceLock<[u8; 20]>,
}

impl Layer {
    /// `header` ends at offset `start` of `content`, and `len` records follow.
    pub(crate) fn new(
        stat: Stat,
        content: FileBytes,
        header: Header,
        start: usize,
        len: usize,
    ) -> Self {
        let changed = SystemTime::UNIX_EPOCH + Duration::from_nanos(stat.data.ctime.max(0) as u64);
        Self {
            has_unique_stat_data: content.map().is_some()
                || changed.elapsed().is_ok_and(|age| age > LONGEST_TICK),
            len,
            content,
            stat,
            header,
            start,
            is_replaced: AtomicBool::new(false),
            lookups: AtomicUsize::new(0),
            is_sparse: AtomicBool::new(false),
            prefetcher: OnceLock::new(),
            indexing: Mutex::new(None),
            index: OnceLock::new(),
            filter: OnceLock::new(),
            repaired: OnceLock::new(),
            digest: OnceLock::new(),
        }
    }

    /// A main file. Read-ahead is off until it is called for, so that a cold lookup reads a few
    /// pages, not the megabytes around each.
    pub(crate) fn main(stat: Stat, content: FileBytes, header: Header) -> Self {
        let len = (content.bytes().len() - Header::LEN) / header.stride();
        let layer = Self::new(stat, content, header, Header::LEN, len);
        if let Some(map) = layer.content.map() {
            sys::set_read_ahead(map, false);
            layer.is_sparse.store(true, Ordering::Relaxed);
        }
        layer
    }

    /// Whether the file that now has `stat` is certainly the one that was loaded.
    pub(crate) fn is_same_file(&self, stat: &Stat) -> bool {
        self.has_unique_stat_data && self.stat.is_unchanged(stat)
    }

    /// Notes that this file has taken the name of `old`.
    pub(crate) fn take_over_from(&self, old: &Self) {
        old.is_replaced.store(true, Ordering::Relaxed);
        // A lookup that turned read-ahead on later would wait until the old file is unmapped.
        self.expect_peeks(old.lookups.load(Ordering::Relaxed));
    }

    /// Turns read-ahead on, before much of the file is read.
    pub(crate) fn expect_scan(&self) {
        if let (true, Some(map)) =
            (self.is_sparse.swap(false, Ordering::Relaxed), self.content.map())
        {
            sys::set_read_ahead(map, true);
        }
    }

    /// Readies the file for this many calls of [`Layer::peek`].
    pub(crate) fn expect_peeks(&self, count: usize) {
        self.scan_if_dense(count, BYTES_PER_SPARSE_LOOKUP);
    }

    fn scan_if_dense(&self, lookups: usize, bytes_per_lookup: usize) {
        if self.is_sparse.load(Ordering::Relaxed)
            && lookups >= MIN_DENSE_LOOKUPS.max(self.content.bytes().len() / bytes_per_lookup)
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
        match self.repaired() {
            Some(bytes) => Records::new(bytes, self.header.stride()),
            None => self.records(),
        }
    }

    fn repaired(&self) -> Option<&[u8]> {
        self.expect_scan();
        let records = self.records();
        self.repaired
            .get_or_init(|| (!records.is_ascending()).then(|| records.repaired()))
            .as_deref()
    }

    /// What follows the last whole record.
    pub(crate) fn trailer(&self) -> &[u8] {
        &self.content.bytes()[self.start + self.records().bytes().len()..]
    }

    /// Whether a main file is exactly as a save would write it.
    pub(crate) fn is_canonical(&self) -> bool {
        self.trailer().is_empty() && self.repaired().is_none()
    }

    /// The SHA-1 of the whole file.
    pub(crate) fn digest(&self) -> [u8; 20] {
        self.expect_scan();
        *self.digest.get_or_init(|| Sha1::digest(self.content.bytes()).into())
    }

    /// Looks a key up without counting that towards building an index.
    #[inline(never)]
    pub(crate) fn peek(&self, key: &Key) -> Option<&[u8]> {
        let records = self.records();
        records.value_if(search::interpolate(records, key), key)
    }

    #[inline]
    pub(crate) fn get(&self, key: &Key) -> Option<&[u8]> {
        let Some(indexed) = self.indexed() else {
            self.expect_lookups(1);
            return self.get_without_index(key);
        };
        indexed.confirm(indexed.guess(key)?, key, self.header.width)
    }

    pub(crate) fn get_without_index(&self, key: &Key) -> Option<&[u8]> {
        let (Some(prefetcher), Some(map)) = (self.prefetcher(), self.content.map()) else {
            return self.peek(key);
        };
        let (records, stride) = (self.records(), self.header.stride());
        let (guess, margin) = prefetcher.predict(key, self.len);
        let lookups = self.lookups.load(Ordering::Relaxed);
        prefetcher.read_around(map, self.start + guess * stride, margin * stride, lookups);
        let position = search::interpolate_from(records, guess, key);
        prefetcher.learn(key, position, self.len);
        records.value_if(position, key)
    }

    fn prefetcher(&self) -> Option<&Prefetcher> {
        self.prefetcher.get()?.as_ref().filter(|_| self.is_sparse.load(Ordering::Relaxed))
    }

    /// Counts lookups that are about to come, and does their share of building the index.
    pub(crate) fn expect_lookups(&self, count: usize) {
        if self.index.get().is_some() {
            return;
        }
        let lookups = self.lookups.fetch_add(count, Ordering::Relaxed) + count;
        if lookups > LOOKUPS_BEFORE_COLD_CHECK && self.is_sparse.load(Ordering::Relaxed) {
            let prefetcher =
                self.prefetcher.get_or_init(|| Prefetcher::if_cold(self.content.map()?));
            let bytes_per_lookup =
                if prefetcher.is_some() { BYTES_PER_COLD_LOOKUP } else { BYTES_PER_SPARSE_LOOKUP };
            self.scan_if_dense(lookups, bytes_per_lookup);
        }
        if lookups >= self.lookups_to_repay() {
            self.index_more(count.saturating_mul(RECORDS_INDEXED_PER_LOOKUP));
        }
    }

    fn lookups_to_repay(&self) -> usize {
        self.len / RECORDS_REPAID_PER_LOOKUP + 16
    }

    /// One thread works at a time, and the others go on searching.
    fn index_more(&self, count: usize) {
        let Ok(mut held) = self.indexing.try_lock() else { return };
        if self.index.get().is_some() {
            return;
        }
        let started = held.take().or_else(|| {
            self.expect_scan();
            self.content.map().inspect(|map| sys::advise_huge_pages(map));
            Indexing::start(self.records())
        });
        match started.map(|indexing| indexing.advance(self.records(), count)).transpose() {
            Ok(index) => _ = self.index.set(index),
            Err(unfinished) => *held = Some(unfinished),
        }
    }

    /// The position of a key, in a file that is unlikely to hold it.
    #[inline(always)]
    pub(crate) fn find_rare(&self, key: &Key) -> Option<usize> {
        match self.filter.get() {
            Some(filter) if !filter.may_hold(key) => return None,
            Some(_) => {}
            None => self.expect_rare_lookups(1),
        }
        self.find(key)
    }

    #[inline(never)]
    pub(crate) fn find(&self, key: &Key) -> Option<usize> {
        let position = search::interpolate(self.records(), key);
        self.records().value_if(position, key).map(|_| position)
    }

    /// As [`Layer::expect_lookups`], but works towards a Bloom filter instead of an index.
    pub(crate) fn expect_rare_lookups(&self, count: usize) {
        if self.filter.get().is_some() {
            return;
        }
        // For one caller only, so other threads go on searching while that one builds.
        let before = self.lookups.fetch_add(count, Ordering::Relaxed);
        if (before + 1..=before + count).contains(&self.lookups_to_repay()) {
            let keys = self.records().iter().map(|record| Key::split(record).0);
            let _ = self.filter.set(Filter::new(self.len, keys));
        }
    }

    /// The records with their index, once that is built.
    #[inline]
    pub(crate) fn indexed(&self) -> Option<Indexed<'_>> {
        Some(self.index.get()?.as_ref()?.over(self.records()))
    }

    #[inline]
    pub(crate) fn filter(&self) -> Option<&Filter> {
        self.filter.get()
    }
}

impl Drop for Layer {
    /// Whoever unmaps a replaced file last waits while the system frees all of it. A thread that
    /// does nothing else spares the caller that, unless the file keeps a name until then.
    fn drop(&mut self) {
        if sys::CAN_REPLACE_OPEN_FILES
            && *self.is_replaced.get_mut()
            && self.content.map().is_some_and(|map| map.len() > SLOW_TO_FREE_LEN)
        {
            let content = std::mem::replace(&mut self.content, FileBytes::Read(Vec::new()));
            let _ = thread::Builder::new().spawn(move || drop(content));
        }
    }
}
