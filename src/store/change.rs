//! Inserts and removals, and making sure that an older value goes even if they cannot be written.

use std::io;
use std::sync::atomic::Ordering;
use std::time::Instant;

use super::directory;
use super::format::names::Name;
use super::format::record::{Header, Kind, RecordKey};
use super::limits::coarse_now;
use super::log::{Content, outwait_leases};
use super::shared::Shared;
use super::write::{Appended, Label, NewRecord};
use crate::Key;
use crate::support::arithmetic::mix;
use crate::support::sync::lock;

/// The dead space is estimated about once for each so many bytes that are removed.
const REMOVED_BYTES_PER_CHECK: u64 = 256 << 10;

impl Shared {
    /// `lifetime` is the code of the time after which the value's space may be taken back.
    #[inline]
    pub(super) fn insert(&self, label: &Label, key: Key, value: &[u8], lifetime: u8) {
        let about = RecordKey { kind: Kind::Value, map: label.map, key };
        let header = Header { lifetime, written: coarse_now(), ..Header::new(about, value) };
        let max_size = self.log().limits.size_for_inserts();
        if let Err(cause) =
            self.append_value(&NewRecord { header, body: value, label: Some(label), max_size })
        {
            self.log().note_trouble(cause);
            self.remove_older(RecordKey { kind: Kind::Removal, ..about });
        }
    }

    #[inline]
    fn append_value(&self, record: &NewRecord<'_>) -> io::Result<()> {
        self.log().start_writing()?;
        self.write_hidden()?;
        for rounds in 0.. {
            match self.writer.append(record, |_, _| Ok(true))? {
                Appended::NoRoom => self.writer.make_room(record.header.len() as u64, rounds)?,
                Appended::Yes { is_check_due: true, .. } => {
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
            .log()
            .start_writing()
            .and_then(|()| self.write_hidden())
            .and_then(|()| self.append_removal(removal))
        {
            Ok(true) => self.reclaim_dead_space(),
            Ok(false) => {}
            Err(cause) => {
                self.log().note_trouble(cause);
                self.remove_older(removal);
            }
        }
    }

    fn reclaim_dead_space(&self) {
        self.writer.reclaim_dead_space().unwrap_or_else(|cause| self.log().note_trouble(cause));
    }

    /// Returns whether it is time to estimate the dead space.
    ///
    /// It writes a record even for a key that it does not find. Another handle may still have the
    /// segment of that key's value mapped.
    fn append_removal(&self, removal: RecordKey) -> io::Result<bool> {
        let has_files =
            |listing: &directory::Listing| listing.segments().next().is_some() || listing.is_v1();
        if !self.log().with_snapshot(|snapshot| Ok(has_files(&snapshot.listing)))? {
            // The files may have been deleted just now.
            outwait_leases(Instant::now());
            return Ok(false);
        }
        let (mut record, mut freed) = (NewRecord::bare(Header::new(removal, &[])), 0);
        record.max_size = self.log().limits.size_for_copies();
        for rounds in 0.. {
            let appended = self.writer.append(&record, |view, _| {
                freed =
                    view.record(removal.hash())?.map_or(0, |older| older.header.body_len.into());
                Ok(true)
            })?;
            match appended {
                Appended::Yes { number, is_check_due } => {
                    // Chance needs no state, so it works across short runs too.
                    let is_drawn = mix(number.into()) % REMOVED_BYTES_PER_CHECK < freed;
                    return Ok(is_check_due || is_drawn || removal.kind == Kind::Clear);
                }
                _ if rounds < 2 => self.writer.make_room(0, rounds)?,
                _ => record.max_size = u64::MAX,
            }
        }
        Ok(false)
    }

    /// After a change has failed, takes away what it was to replace, by the gentlest means that works.
    #[cold]
    pub(super) fn remove_older(&self, removal: RecordKey) {
        let log = self.log();
        if !self.may_have_values(removal)
            || log.start_writing().and_then(|()| self.append_removal(removal)).is_ok()
        {
            return;
        }
        if !log.may_write() || self.remove_all_files().is_err() || self.may_have_values(removal) {
            lock(&self.hidden.keys).insert(removal);
            self.hidden.is_any.store(true, Ordering::Release);
        }
    }

    /// Whether `removal` would take any value away. After trouble that is not known.
    fn may_have_values(&self, removal: RecordKey) -> bool {
        let (hash, is_clear) = (removal.hash(), removal.kind == Kind::Clear);
        let hashes = if is_clear { 0..=u64::MAX } else { hash..=hash };
        let found = self.log().with_snapshot(|snapshot| {
            Ok(match &snapshot.content {
                Content::Empty(_) => false,
                Content::V1(old) if is_clear => {
                    old.values(&hashes).any(|value| value.header.about.map == removal.map)
                }
                Content::V1(old) => {
                    old.value(&RecordKey { kind: Kind::Value, ..removal }).is_some()
                }
                Content::Log(view) if is_clear => {
                    view.live_values(&hashes)?.iter().any(|value| value.about.map == removal.map)
                }
                Content::Log(view) => {
                    view.record(hash)?.is_some_and(|record| record.header.is_value())
                }
            })
        });
        found.unwrap_or(true)
    }

    /// Removes the log that was last seen, oldest segment first. That needs no space or descriptor.
    fn remove_all_files(&self) -> io::Result<()> {
        let snapshot = self.log().last_snapshot();
        let (directory, listing) = (&snapshot.directory, &snapshot.listing);
        let v1 = listing.v1.iter().map(|name| name.path_in(&directory.path));
        let names =
            listing.names.iter().filter(|name| !matches!(name, Name::Locks | Name::Temporary(_)));
        let removed = v1
            .chain(names.map(|name| directory.path_of(*name)))
            .try_for_each(|path| directory::remove_file(&path));
        outwait_leases(Instant::now());
        removed
    }

    /// Tries again to write the removals that are only hidden from this handle.
    #[inline]
    pub(super) fn write_hidden(&self) -> io::Result<()> {
        if self.hidden.is_any.load(Ordering::Acquire) { self.write_each_hidden() } else { Ok(()) }
    }

    #[cold]
    fn write_each_hidden(&self) -> io::Result<()> {
        self.log().start_writing()?;
        loop {
            // The set is not locked during the write, since lookups read it.
            let keys = lock(&self.hidden.keys);
            let Some(removal) = keys.iter().next().copied() else {
                self.hidden.is_any.store(false, Ordering::Release);
                return Ok(());
            };
            drop(keys);
            self.append_removal(removal)?;
            lock(&self.hidden.keys).remove(&removal);
        }
    }
}
