//! Starting a log, and going on in a new segment. Any writer may do so, and the first to finish wins.

use std::io;

use super::Writer;
use super::head_writer::{Turn, spare_len};
use crate::store::directory::{self, Directory, NewFile, write_at, write_zeros};
use crate::store::format::names::Name;
use crate::store::format::record::{Begin, CONTROL_LEN, FIRST_RECORD, HEADER_LEN};
use crate::store::log::{Access, Snapshot};
use crate::store::read::head::{Field, can_map_for_writing};
use crate::store::read::view::View;
use crate::store::retry::{Attempt, Failure};
use crate::support::{publish, sys};

impl Writer {
    /// Starts a new log in a directory that has none, or a damaged one.
    pub(super) fn start_log(&self, snapshot: &Snapshot) -> Attempt<()> {
        if !self.log.path.exists() {
            // Only then can its route be known.
            return Ok(Directory::create(&self.log.path)?);
        }
        let (directory, listing) = Directory::open(&self.log.path)?;
        if !listing.segments().eq(snapshot.listing.segments()) || listing.v1 != snapshot.listing.v1
        {
            return Ok(());
        }
        let number = listing.segments().next_back().map_or(0, |last| last + 1);
        let capacity = self.log.limits.segment_capacity(0, None);
        let file = new_segment(&directory, capacity)?;
        let begin = Begin {
            log: if let Access::Migrate(id) = self.log.access { id } else { directory::random() },
            first_segment: number,
            previous_end: 0,
            first_record: 0,
            bytes_before: 0,
            capacity: capacity as u32,
            has_atomic_lock: can_map_for_writing(&directory, &file.file),
        };
        publish_segment(&directory, file, number, begin).map(drop)
    }

    /// Seals the head and starts the next segment. Returns whether this writer was the first to.
    ///
    /// `turn` is the writers' lock, unless the head is already sealed or its holder is given up on.
    pub(super) fn start_next_segment(&self, view: &View, turn: Option<Turn<'_>>) -> Attempt<bool> {
        let (directory, head) = (&view.segments.directory, &view.segments.head);
        if !head.is_last(directory)? {
            return Ok(false);
        }
        let capacity = self.log.limits.segment_capacity(view.log_len()?, Some(head.begin.capacity));
        // First, so that on a full disk the head stays open for removals.
        let file = new_segment(directory, capacity)?;
        if let Some(turn) = &turn {
            turn.trim(view.end().offset + HEADER_LEN)?;
        }
        head.set(Field::Sealed, u32::MAX)?;
        drop(turn);
        // A writer that finishes a record after this has read the log will see the seal, and write again.
        view.catch_up()?;
        let end = view.end();
        sync_head(view)?;
        let begin = Begin {
            previous_end: end.offset as u32,
            first_record: end.number,
            bytes_before: head.begin.bytes_before + head.reader().file_len()? as u64,
            capacity: capacity as u32,
            has_atomic_lock: can_map_for_writing(directory, &file.file),
            ..head.begin
        };
        // A removal of the whole store from here on takes the temporary file too, so the new segment
        // cannot land in another store.
        if !head.is_last(directory)? || !publish_segment(directory, file, head.number + 1, begin)? {
            return Ok(false);
        }
        // A copy that shares this file by a hard link does not have that next segment.
        if sys::fstat(&head.file)?.links <= 1 {
            head.set(Field::HasNext, u32::MAX)?;
        }
        Ok(true)
    }
}

/// Waits until the head is on the disk, with its name.
pub(super) fn sync_head(view: &View) -> io::Result<()> {
    let (head, synced) = (&view.segments.head, view.synced());
    directory::sync(&head.file)?;
    // The writer that made it may have died before it synced the directory.
    if synced.segment() != head.number || synced.offset() == 0 {
        publish::sync_dir(&view.segments.directory.path)?;
    }
    Ok(())
}

fn new_segment(directory: &Directory, capacity: usize) -> Attempt<NewFile> {
    let new = directory.new_file().map_err(Failure::unless_gone)?;
    write_zeros(&new.file, 0..FIRST_RECORD + spare_len(capacity))?;
    Ok(new)
}

fn publish_segment(
    directory: &Directory,
    new: NewFile,
    number: u32,
    begin: Begin,
) -> Attempt<bool> {
    write_at(&new.file, &begin.to_bytes(number), CONTROL_LEN)?;
    directory::sync(&new.file)?;
    let is_first =
        directory.publish_if_absent(new, Name::Segment(number)).map_err(Failure::unless_gone)?;
    if is_first {
        publish::sync_dir(&directory.path).map_err(Failure::unless_gone)?;
    }
    Ok(is_first)
}
