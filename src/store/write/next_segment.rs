//! Starting a log, and going on in a new segment. Any writer may do so, and the first to finish wins.

use std::io;

use super::Writer;
use super::head_writer::{LockedHead, removal_reserve};
use crate::store::directory::{self, Directory, write_at, write_zeros};
use crate::store::format::names::Name;
use crate::store::format::record::{Begin, CONTROL_LEN, FIRST_RECORD, HEADER_LEN};
use crate::store::read::head::Field;
use crate::store::read::view::View;
use crate::store::retry::{Attempt, Failure};
use crate::store::snapshots::{Access, Snapshot};
use crate::support::publish::{self, TempFile};
use crate::support::sys;

impl Writer {
    /// Does the next step towards a new log, where there is none or a damaged one. The caller retries.
    pub(super) fn start_log(&self, snapshot: &Snapshot) -> Attempt<()> {
        self.close_head();
        if !self.snapshots.path.exists() {
            // The directory comes first, because its mount decides the names of the files.
            return Ok(Directory::create(&self.snapshots.path)?);
        }
        let (directory, listing) = Directory::open(&self.snapshots.path)?;
        if !listing.segments().eq(snapshot.listing.segments()) || listing.v1 != snapshot.listing.v1
        {
            return Ok(());
        }
        let number = listing.segments().next_back().map_or(0, |last| last + 1);
        let capacity = self.snapshots.limits.segment_capacity(0, None);
        let file = new_segment(&directory, capacity)?;
        let begin = Begin {
            log: if let Access::Migrate(id) = self.snapshots.access {
                id
            } else {
                directory::random()
            },
            first_segment: number,
            previous_end: 0,
            first_record: 0,
            bytes_before: 0,
            capacity: capacity as u32,
            has_atomic_lock: directory.can_map_for_writing(file.file()),
        };
        publish_segment(&directory, file, number, begin).map(drop)
    }

    /// Seals the head and starts the next segment. Returns whether this writer was the first to.
    ///
    /// `locked` is the writers' lock, unless the head is already sealed or its holder is given up on.
    pub(super) fn start_next_segment(
        &self,
        view: &View,
        locked: Option<LockedHead<'_>>,
    ) -> Attempt<bool> {
        let (directory, head) = (&view.segments.directory, &view.segments.head);
        if !head.is_last(directory)? {
            return Ok(false);
        }
        let capacity =
            self.snapshots.limits.segment_capacity(view.log_len()?, Some(head.begin.capacity));
        // First, so that on a full disk the head stays open for removals.
        let file = new_segment(directory, capacity)?;
        if let Some(locked) = &locked {
            locked.trim(view.end().offset + HEADER_LEN)?;
        }
        head.set(Field::Sealed, u32::MAX)?;
        drop(locked);
        // A writer that finishes a record after this has read the log will see the seal, and write again.
        view.catch_up()?;
        let end = view.end();
        sync_head(view)?;
        let begin = Begin {
            previous_end: end.offset as u32,
            first_record: end.number,
            bytes_before: head.begin.bytes_before + head.reader().file_len()? as u64,
            capacity: capacity as u32,
            has_atomic_lock: directory.can_map_for_writing(file.file()),
            ..head.begin
        };
        // A removal of the whole store from here on takes the temporary file too, so the new segment
        // cannot land in another store.
        Ok(head.is_last(directory)? && publish_segment(directory, file, head.number + 1, begin)?)
    }
}

/// Marks the segment before the head as having a next one. Every writer makes sure of this
/// before it appends.
///
/// `rm -r` takes files in any order. Without the mark, a segment that outlives the later ones would
/// pass for the head, and bring back the values that they had replaced.
pub(super) fn mark_predecessor(view: &View) -> io::Result<()> {
    let (directory, head) = (&view.segments.directory, &view.segments.head);
    if head.get(Field::PredecessorMarked)? != 0 {
        return Ok(());
    }
    // A mark that outlived the head's name in a power cut would mean damage.
    publish::sync_dir(&directory.path)?;
    if let Some(previous) =
        view.segments.sealed.last().filter(|last| last.number + 1 == head.number)
    {
        mark_has_next(directory, Name::Segment(previous.number))?;
    }
    head.set(Field::PredecessorMarked, 1)
}

/// A segment that is gone needs no mark.
fn mark_has_next(directory: &Directory, name: Name) -> io::Result<()> {
    let mark = |file| write_at(file, &u32::MAX.to_ne_bytes(), Field::HasNext as usize);
    let file = match sys::open_to_edit(&directory.path_of(name)) {
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => return Ok(()),
        opened => opened?,
    };
    let stat = sys::fstat(&file)?;
    if stat.links <= 1 {
        return mark(&file);
    }
    // A copy of the store shares the file by a hard link, and does not have that next segment.
    let own = directory.new_file()?;
    if stat.data.size > sys::max_file_len() {
        return Err(io::ErrorKind::FileTooLarge.into());
    }
    io::copy(&mut &file, &mut own.file())?;
    mark(own.file())?;
    directory::sync(own.file())?;
    directory.publish(own, name)
}

/// Waits until the head is on the disk, with its name.
pub(super) fn sync_head(view: &View) -> io::Result<()> {
    let head = &view.segments.head;
    directory::sync(&head.file)?;
    if head.get(Field::PredecessorMarked)? == 0 {
        publish::sync_dir(&view.segments.directory.path)?;
    }
    Ok(())
}

fn new_segment(directory: &Directory, capacity: usize) -> Attempt<TempFile> {
    let new = directory.new_file().map_err(Failure::unless_gone)?;
    write_zeros(new.file(), 0..FIRST_RECORD + removal_reserve(capacity))?;
    Ok(new)
}

fn publish_segment(
    directory: &Directory,
    new: TempFile,
    number: u32,
    begin: Begin,
) -> Attempt<bool> {
    write_at(new.file(), &begin.to_bytes(number), CONTROL_LEN)?;
    directory::sync(new.file())?;
    directory.publish_if_absent(new, Name::Segment(number)).map_err(Failure::unless_gone)
}
