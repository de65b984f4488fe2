//! The state of one handle, which a `Store`'s clones and maps share, and its lookups.

use std::collections::HashSet;
use std::ops::RangeInclusive;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::process;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, Once};
use std::time::Duration;

use super::blob::Bytes;
use super::format::record::{Header, Kind, RecordKey};
use super::index::merge::slices;
use super::limits::{LastUse, has_outlived};
use super::once::Computations;
use super::read::view::View;
use super::retry::{Attempt, Failure};
use super::snapshots::{Content, Snapshot, Snapshots};
use super::write::Writer;
use crate::support::sync::lock;

pub(super) struct Shared {
    pub(super) writer: Writer,
    pub(super) computations: Computations,
    pub(super) hidden: Hidden,
    migration: Once,
    pub(super) opened_by: u32,
}

// A panic in a caller's closure leaves no update half done.
impl RefUnwindSafe for Shared {}
impl UnwindSafe for Shared {}

/// The removals and clearings that could not be written. This handle heeds them, and tries again.
#[derive(Default)]
pub(super) struct Hidden {
    pub(super) has_any: AtomicBool,
    pub(super) removals: Mutex<HashSet<RecordKey>>,
    pub(super) retrying: Mutex<()>,
}

impl Hidden {
    #[inline]
    fn contains(&self, record_key: &RecordKey) -> bool {
        let removals = [
            RecordKey { kind: Kind::Removal, ..*record_key },
            RecordKey::of_map(Kind::Clear, record_key.map),
        ];
        self.has_any.load(Ordering::Acquire)
            && removals.iter().any(|removal| lock(&self.removals).contains(removal))
    }
}

/// How a lookup treats the values that it finds.
#[derive(Clone, Copy, Default)]
pub(super) struct Lookup {
    pub(super) expire_after: Option<Duration>,
    /// Whether it keeps a value from eviction.
    pub(super) is_use: bool,
}

impl Shared {
    pub(super) fn new(snapshots: Snapshots) -> Self {
        let (computations, hidden) = Default::default();
        Self {
            writer: Writer::new(snapshots),
            computations,
            hidden,
            migration: Once::new(),
            opened_by: process::id(),
        }
    }

    #[inline]
    pub(super) fn snapshots(&self) -> &Snapshots {
        &self.writer.snapshots
    }

    /// Does `work` on a current snapshot. `None` after trouble.
    #[inline]
    pub(super) fn read<T>(&self, mut work: impl FnMut(&Snapshot) -> Attempt<T>) -> Option<T> {
        let snapshots = self.snapshots();
        let found = snapshots.with_snapshot(|snapshot| {
            // Otherwise a program that only looks values up would read all the old files in every run.
            if let Content::V1(old) = &snapshot.content {
                if snapshots.may_write() && !self.migration.is_completed() {
                    // A directory that cannot be written is no trouble for a reader.
                    self.migration.call_once(|| _ = self.writer.migrate(old));
                    return Err(Failure::Retry);
                }
            }
            work(snapshot)
        });
        found.map_err(|cause| snapshots.defer_error(cause)).ok()
    }

    /// Calls `read` with the value of a key.
    #[inline]
    pub(super) fn get<T>(
        &self,
        record_key: &RecordKey,
        lookup: Lookup,
        read: impl FnOnce(Bytes<'_>) -> T,
    ) -> Option<T> {
        let (hash, mut read) = (record_key.hash(), Some(read));
        self.read(|snapshot| {
            let value = match &snapshot.content {
                Content::Empty(_) => None,
                Content::V1(old) => {
                    let value = old
                        .value(record_key)
                        .filter(|value| self.is_visible(&value.header, value.last_use, lookup));
                    value.map(|value| value.body)
                }
                Content::Log(view) => self.get_from_log(view, record_key, hash, lookup)?,
            };
            Ok(value.zip(read.take()).map(|(value, read)| read(value)))
        })?
    }

    #[inline]
    fn get_from_log<'a>(
        &self,
        view: &'a View,
        record_key: &RecordKey,
        hash: u64,
        lookup: Lookup,
    ) -> Attempt<Option<Bytes<'a>>> {
        view.prefetch(hash);
        let Some(record) = view.record(hash)? else { return Ok(None) };
        let (header, snapshots) = (&record.header, self.snapshots());
        let is_wanted =
            header.record_key.map == record_key.map && header.record_key.key == record_key.key;
        if !is_wanted || !view.is_uncleared_and_unexpired(record.address, header)? {
            return Ok(None);
        }
        let limits = &snapshots.limits;
        let uses = if limits.is_bounded() {
            view.uses(header.number, snapshots.may_write())?
        } else {
            None
        };
        let last_use = uses.map_or(LastUse::default(), |uses| uses.get(header.number));
        let body = record.reader.body(record.address.offset(), header)?;
        if !self.is_visible(header, last_use, lookup) {
            return Ok(None);
        }
        if let Some(uses) =
            uses.filter(|_| lookup.is_use && limits.should_record_read(header, last_use))
        {
            uses.set(header.number, LastUse::read_now());
        }
        Ok(body)
    }

    /// Whether this handle shows a live value.
    #[inline]
    fn is_visible(&self, header: &Header, last_use: LastUse, lookup: Lookup) -> bool {
        !self.snapshots().limits.is_too_old(header, last_use)
            && !lookup.expire_after.is_some_and(|lifetime| has_outlived(header, lifetime))
            && !self.hidden.contains(&header.record_key)
    }

    /// The headers of the values of every map. They are read a slice of hashes at a time, so a key
    /// that stays comes once, however its value is moved meanwhile.
    pub(super) fn headers<S: AsRef<Self>>(
        shared: S,
        lookup: Lookup,
    ) -> impl Iterator<Item = Header> {
        let count = shared
            .as_ref()
            .read(|snapshot| snapshot.view().map_or(Ok(0), |view| Ok(view.records()?.count)));
        slices(count.unwrap_or(0) as usize, 64 << 10).flat_map(move |hashes| {
            let shared = shared.as_ref();
            shared.read(|snapshot| shared.headers_in(snapshot, &hashes, lookup)).unwrap_or_default()
        })
    }

    fn headers_in(
        &self,
        snapshot: &Snapshot,
        hashes: &RangeInclusive<u64>,
        lookup: Lookup,
    ) -> Attempt<Vec<Header>> {
        let (snapshots, mut visible) = (self.snapshots(), Vec::new());
        let mut add = |header: Header, last_use| {
            visible.extend(self.is_visible(&header, last_use, lookup).then_some(header))
        };
        match &snapshot.content {
            Content::Empty(_) => {}
            Content::V1(old) => {
                old.values(hashes).for_each(|value| add(value.header, value.last_use))
            }
            Content::Log(view) => {
                for header in view.live_values(hashes)? {
                    let last_use = snapshots
                        .limits
                        .max_age
                        .map(|_| view.last_use(&header, snapshots.may_write()));
                    add(header, last_use.transpose()?.unwrap_or_default());
                }
            }
        }
        Ok(visible)
    }
}

impl AsRef<Self> for Shared {
    fn as_ref(&self) -> &Self {
        self
    }
}
