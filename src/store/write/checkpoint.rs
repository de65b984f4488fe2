//! Putting the log on the disk, indexing it in tables, and removing the files that this outdates.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Instant;

use super::Writer;
use super::next_segment::sync_head;
use crate::store::directory::remove_file;
use crate::store::format::names::{Name, Span};
use crate::store::format::record::Address;
use crate::store::index::merge::{NewEntries, add_table};
use crate::store::read::head::Field;
use crate::store::read::segment::Reader;
use crate::store::read::view::View;
use crate::store::retry::{Attempt, Failure};
use crate::store::snapshots::{Access, Snapshot};
use crate::support::publish;
use crate::support::sync::lock;

/// With fewer entries than this, reading the records again costs each later run less than a table does.
const MIN_CHECKPOINT_ENTRIES: usize = 256;

impl Writer {
    /// Writes an index table of the recent records, unless they are few.
    pub(in crate::store) fn checkpoint(&self) -> io::Result<()> {
        self.snapshots.with_snapshot(|snapshot| {
            let Some(view) = snapshot.view().filter(|view| view.segments.head.is_writable()) else {
                return Ok(());
            };
            let (segments, end) = (&view.segments, view.address_of(view.end()));
            // The last record of a sealed head may turn out to be void.
            if view.recent_entries() < MIN_CHECKPOINT_ENTRIES
                || segments.head.get(Field::Sealed)? != 0
            {
                return Ok(());
            }
            let (start, mut new) = (view.tables_end(), NewEntries::default());
            for number in start.segment()..=end.segment() {
                let last = segments.end_of_any(number, end.offset())?;
                let from = start.max(Address::new(number, 0));
                let add = |_: &Reader<'_>, address, header: &_| Ok(new.add(address, header)?);
                if segments.scan(from, last.ok_or(Failure::Retry)?, add)?.is_some() {
                    return Err(Failure::Retry);
                }
            }
            if new.entries.is_empty() {
                return Ok(());
            }
            if view.synced() < end {
                sync_head(view)?;
            }
            self.remove_obsolete_files(snapshot, view)?;
            let span = Span { log: view.id(), start, end };
            add_table(
                &segments.directory,
                &mut view.tables.clone(),
                &mut new,
                span,
                segments.floor(),
            )?;
            self.snapshots.invalidate();
            Ok(())
        })
    }

    /// Waits until the log is on the disk, and leaves a sync marker that says so.
    pub(in crate::store) fn sync(&self) -> io::Result<()> {
        // Otherwise each later flush would write a whole huge page again.
        self.trim()?;
        self.snapshots.with_snapshot(|snapshot| {
            let Some(view) = snapshot.view().filter(|view| view.segments.head.is_writable()) else {
                return Ok(());
            };
            let (directory, end) = (&snapshot.directory, view.address_of(view.end()));
            let is_migration = matches!(self.snapshots.access, Access::Migrate(_));
            if view.synced() >= end && !is_migration {
                return Ok(());
            }
            sync_head(view)?;
            let marker = Name::Synced(view.id(), end);
            match directory.new_file().and_then(|file| directory.publish(file, marker)) {
                marked if is_migration => {
                    return Ok(marked.and_then(|()| publish::sync_dir(&directory.path))?);
                }
                // The marker only tells later damage from a power cut.
                Err(_) => return Ok(()),
                Ok(()) => {}
            }
            let own =
                Name::Synced(view.id(), Address(view.synced.fetch_max(end.0, Ordering::Relaxed)));
            let markers =
                snapshot.listing.names.iter().filter(|name| matches!(name, Name::Synced(..)));
            for older in markers.chain([&own]).filter(|older| **older < marker) {
                let _ = directory.remove(*older);
            }
            Ok(())
        })
    }

    /// Gives back the space that this handle has preallocated. Returns whether it has written to the log.
    fn trim(&self) -> io::Result<bool> {
        let (mut head_writer, snapshot) = (lock(&self.head_writer), self.snapshots.last_snapshot());
        let Some(last) = head_writer.as_mut().filter(|last| !last.head.is_inherited()) else {
            return Ok(false);
        };
        last.appended = 0;
        let view = snapshot.view().filter(|view| Arc::ptr_eq(&view.segments.head, &last.head));
        view.map_or(Ok(()), |view| last.trim_if_free(view)).map(|()| true)
    }

    /// Leaves the log small and quick to open, if this handle has written to it.
    pub(in crate::store) fn close(&self) -> io::Result<()> {
        let recent_entries = self.snapshots.last_snapshot().view().map_or(0, View::recent_entries);
        if self.trim()? && recent_entries >= MIN_CHECKPOINT_ENTRIES {
            self.checkpoint()
        } else {
            Ok(())
        }
    }

    /// Removes the listed files that `view` has no use for. Returns when it did, if there were any.
    pub(super) fn remove_obsolete_files(
        &self,
        snapshot: &Snapshot,
        view: &View,
    ) -> Attempt<Option<Instant>> {
        let (directory, listing, floor) =
            (&snapshot.directory, &snapshot.listing, view.segments.floor());
        let is_within_a_table = |span: Span| {
            let mut others =
                view.tables.iter().map(|table| table.span).filter(|other| *other != span);
            others.any(|other| other.start <= span.start.max(floor) && span.end <= other.end)
        };
        let last_marker = listing
            .names
            .iter()
            .rfind(|name| matches!(name, Name::Synced(log, _) if *log == view.id()));
        let obsolete = listing.names.iter().filter(|name| match **name {
            Name::Segment(number) => number < floor.segment(),
            Name::Index(span) => {
                span.log != view.id() || span.end <= floor || is_within_a_table(span)
            }
            Name::Synced(..) => Some(*name) != last_marker,
            Name::Uses(log) => log != view.id(),
            Name::Locks => false,
        });
        // Other handles would go on using the files of an earlier log. The rest only take space, and
        // in a sticky directory only their owner can remove them.
        let is_of_earlier_log =
            |name: &Name| *name < Name::Segment(view.segments.head.begin.first_segment);
        let v1 = listing
            .v1
            .iter()
            .filter(|_| !listing.is_v1())
            .map(|name| (name.path_in(&directory.path), true));
        let paths = Vec::from_iter(
            v1.chain(obsolete.map(|name| (directory.path_of(*name), is_of_earlier_log(name)))),
        );
        directory.remove_abandoned(listing);
        if paths.is_empty() {
            return Ok(None);
        }
        // In a store that has replaced this one, the same names may be in use.
        if !view.segments.head.is_in_place()? {
            return Err(Failure::Retry);
        }
        for (path, must_go) in paths {
            remove_file(&path).or_else(|cause| if must_go { Err(cause) } else { Ok(()) })?;
        }
        Ok(Some(Instant::now()))
    }
}
