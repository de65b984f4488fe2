//! Inserts, removals and flushes. An older value goes even if its change cannot be written.

use std::panic::{self, AssertUnwindSafe};
use std::sync::atomic::Ordering;
use std::time::Instant;
use std::{io, process};

use super::directory;
use super::format::names::Name;
use super::format::record::{Header, Kind, RecordKey};
use super::limits::coarse_now;
use super::read::view::View;
use super::shared::Shared;
use super::snapshots::{Content, outwait_leases};
use super::write::{Appended, Label, NewRecord};
use crate::Key;
use crate::support::arithmetic::mix;
use crate::support::sync::lock;

/// The dead space is estimated about once for each so many bytes that are removed.
const REMOVED_BYTES_PER_CHECK: u64 = 256 << 10;

impl Shared {
    /// `lifetime_code` stands for the time after which the value expires.
    #[inline]
    pub(super) fn insert(&self, label: &Label, key: Key, value: &[u8], lifetime_code: u8) {
        let record_key = RecordKey { kind: Kind::Value, map: label.map, key };
        let header =
            Header { lifetime_code, written: coarse_now(), ..Header::new(record_key, value) };
        let disk_limit = self.snapshots().limits.size_for_inserts();
        if let Err(cause) =
            self.append_value(&NewRecord { header, body: value, label: Some(label), disk_limit })
        {
            self.snapshots().defer_error(cause);
            self.remove_older(RecordKey { kind: Kind::Removal, ..record_key });
        }
    }

    #[inline]
    fn append_value(&self, record: &NewRecord<'_>) -> io::Result<()> {
        self.snapshots().require_write_access()?;
        self.retry_failed_removals()?;
        for segments_cleaned in 0.. {
            match self.writer.append(record, |_, _| Ok(true))? {
                Appended::OverBound => {
                    self.writer.make_room(record.header.len() as u64, segments_cleaned)?
                }
                Appended::Yes { should_estimate_space: true, .. } => {
                    self.reclaim_dead_space();
                    break;
                }
                _ => break,
            }
        }
        Ok(())
    }

    /// Removes a key or clears a map, as the kind of `removal` says.
    pub(super) fn remove(&self, removal: RecordKey) {
        match self
            .snapshots()
            .require_write_access()
            .and_then(|()| self.retry_failed_removals())
            .and_then(|()| self.append_removal(removal))
        {
            Ok(true) => self.reclaim_dead_space(),
            Ok(false) => {}
            Err(cause) => {
                self.snapshots().defer_error(cause);
                self.remove_older(removal);
            }
        }
    }

    fn reclaim_dead_space(&self) {
        self.remove_empty_log_if_disk_full(self.writer.reclaim_dead_space())
            .unwrap_or_else(|cause| self.snapshots().defer_error(cause));
    }

    /// Returns whether it is time to estimate the dead space.
    ///
    /// It writes a record even for a key that it does not find. Another handle may still have the
    /// segment of that key's value mapped.
    fn append_removal(&self, removal: RecordKey) -> io::Result<bool> {
        let has_files =
            |listing: &directory::Listing| listing.segments().next().is_some() || listing.is_v1();
        if !self.snapshots().with_snapshot(|snapshot| Ok(has_files(&snapshot.listing)))? {
            // The files may have been deleted just now.
            outwait_leases(Instant::now());
            return Ok(false);
        }
        let (mut record, mut freed) = (NewRecord::bare(Header::new(removal, &[])), 0);
        record.disk_limit = self.snapshots().limits.size_for_copies();
        for segments_cleaned in 0.. {
            let appended = self.writer.append(&record, |view, _| {
                freed =
                    view.record(removal.hash())?.map_or(0, |older| older.header.body_len.into());
                Ok(true)
            })?;
            match appended {
                Appended::Yes { number, should_estimate_space } => {
                    // Estimate at random, in proportion to the bytes freed, which works across short runs too.
                    let is_picked = mix(number.into()) % REMOVED_BYTES_PER_CHECK < freed;
                    return Ok(should_estimate_space || is_picked || removal.kind == Kind::Clear);
                }
                _ if segments_cleaned < 2 => self.writer.make_room(0, segments_cleaned)?,
                _ => record.disk_limit = u64::MAX,
            }
        }
        Ok(false)
    }

    /// After a change has failed, takes away what it was to replace: by a removal record, else by
    /// deleting the whole log, else by hiding the key from this handle.
    #[cold]
    pub(super) fn remove_older(&self, removal: RecordKey) {
        let snapshots = self.snapshots();
        if !self.may_have_values(removal)
            || snapshots.require_write_access().and_then(|()| self.append_removal(removal)).is_ok()
        {
            return;
        }
        if !snapshots.may_write()
            || self.remove_all_files().is_err()
            || self.may_have_values(removal)
        {
            lock(&self.hidden.removals).insert(removal);
            self.hidden.has_any.store(true, Ordering::Release);
        }
    }

    /// Whether any handle may find a value that `removal` takes away. If part of the log is missing or
    /// cannot be read, another handle may still have it mapped, so the answer is then `true`.
    fn may_have_values(&self, removal: RecordKey) -> bool {
        let (hash, is_clear) = (removal.hash(), removal.kind == Kind::Clear);
        let hashes = if is_clear { 0..=u64::MAX } else { hash..=hash };
        let found = self.snapshots().with_snapshot(|snapshot| {
            Ok(match &snapshot.content {
                Content::Empty(_) => snapshot.listing.segments().next().is_some(),
                Content::V1(old) if is_clear => {
                    old.values(&hashes).any(|value| value.header.record_key.map == removal.map)
                }
                Content::V1(old) => {
                    old.value(&RecordKey { kind: Kind::Value, ..removal }).is_some()
                }
                Content::Log(view) if view.lacks_segments()? => true,
                Content::Log(view) if is_clear => view
                    .live_values(&hashes)?
                    .iter()
                    .any(|value| value.record_key.map == removal.map),
                Content::Log(view) => {
                    view.record(hash)?.is_some_and(|record| record.header.is_value())
                }
            })
        });
        found.unwrap_or(true)
    }

    /// Cleaning needs room for a new segment. If a full disk has stopped it, and no value is left, this
    /// gives the space back all the same.
    pub(super) fn remove_empty_log_if_disk_full(&self, cleaned: io::Result<()>) -> io::Result<()> {
        use io::ErrorKind::{QuotaExceeded, StorageFull};
        let is_full = cleaned
            .as_ref()
            .is_err_and(|cause| matches!(cause.kind(), StorageFull | QuotaExceeded));
        let is_empty = |view: &View| Ok(view.live_values(&(0..=u64::MAX))?.is_empty());
        if is_full && self.snapshots().with_view(is_empty)? {
            self.remove_all_files()
        } else {
            cleaned
        }
    }

    /// Removes the log that was last seen, oldest segment first. That needs no space or descriptor.
    fn remove_all_files(&self) -> io::Result<()> {
        let snapshot = self.snapshots().last_snapshot();
        let (directory, listing) = (&snapshot.directory, &snapshot.listing);
        // In a store that has replaced this one, the same names may be in use.
        if snapshot.view().is_some_and(|view| view.segments.head.is_in_place().is_ok_and(|is| !is))
        {
            return Ok(());
        }
        let v1 = listing.v1.iter().map(|name| name.path_in(&directory.path));
        let names = listing.names.iter().filter(|name| **name != Name::Locks);
        let removed = v1
            .chain(names.map(|name| directory.path_of(*name)))
            .try_for_each(|path| directory::remove_file(&path));
        outwait_leases(Instant::now());
        self.writer.close_head();
        // A new snapshot takes the place of the one that has the files mapped.
        removed.and(self.snapshots().with_snapshot(|_| Ok(())))
    }

    /// Tries again to write the removals that are only hidden from this handle.
    #[inline]
    fn retry_failed_removals(&self) -> io::Result<()> {
        if self.hidden.has_any.load(Ordering::Acquire) {
            self.retry_each_failed_removal()
        } else {
            Ok(())
        }
    }

    #[cold]
    fn retry_each_failed_removal(&self) -> io::Result<()> {
        self.snapshots().require_write_access()?;
        // Otherwise a second thread's removal could land after the first one's next insert.
        let _retrying = lock(&self.hidden.retrying);
        loop {
            // The set is not locked during the write, since lookups read it.
            let removals = lock(&self.hidden.removals);
            let Some(removal) = removals.iter().next().copied() else {
                self.hidden.has_any.store(false, Ordering::Release);
                return Ok(());
            };
            drop(removals);
            self.append_removal(removal)?;
            lock(&self.hidden.removals).remove(&removal);
        }
    }

    pub(super) fn flush(&self) -> io::Result<()> {
        let writer = &self.writer;
        let done = if self.snapshots().may_write() {
            let tidied = self
                .retry_failed_removals()
                .and_then(|()| self.remove_empty_log_if_disk_full(writer.reclaim_dead_space()));
            let synced = writer.sync().and_then(|()| writer.checkpoint());
            tidied.and(synced)
        } else {
            Ok(())
        };
        self.snapshots().take_deferred_error().and(done)
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        if self.opened_by == process::id() {
            // The logger might panic, which during unwinding would abort.
            let _ = panic::catch_unwind(AssertUnwindSafe(|| {
                self.retry_failed_removals().and_then(|()| self.writer.close())
            }));
        }
    }
}
