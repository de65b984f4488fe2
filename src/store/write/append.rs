//! Appending one record: finding or making a head with room, and locking it.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use super::Writer;
use super::head_writer::{HeadWriter, LockedHead};
use super::next_segment::mark_predecessor;
use crate::Key;
use crate::store::format::names::Name;
use crate::store::format::record::{FIRST_RECORD, HEADER_LEN, Header, Kind, RecordKey};
use crate::store::snapshots::{Content, Snapshot, outwait_leases};

use crate::store::read::view::{CHECKPOINT_RECORDS, View};
use crate::store::retry::{Attempt, Failure};
use crate::support::sync::lock;
use crate::support::sys;

/// What a map is called: its token, its shape and its name.
pub(in crate::store) struct Label {
    pub(in crate::store) bytes: Vec<u8>,
    /// The id of the map.
    pub(in crate::store) map: u64,
    /// Stands for a segment that is known to have this label: the sum of its number and the log's id.
    written_in: AtomicU64,
}

impl Label {
    pub(in crate::store) fn new(bytes: Vec<u8>) -> Self {
        Self { map: Key::from_name(&bytes).head(), bytes, written_in: 0.into() }
    }
}

pub(in crate::store) struct NewRecord<'a> {
    pub(in crate::store) header: Header,
    pub(in crate::store) body: &'a [u8],
    /// For a value, the label of its map.
    pub(in crate::store) label: Option<&'a Label>,
    /// It is not appended if the files would pass this size.
    pub(in crate::store) disk_limit: u64,
}

impl NewRecord<'_> {
    /// A record without a body, which no bound holds back.
    pub(in crate::store) fn bare(header: Header) -> Self {
        Self { header, body: &[], label: None, disk_limit: u64::MAX }
    }
}

#[derive(Clone, Copy)]
pub(in crate::store) enum Appended {
    /// It has this number. `should_estimate_space` is set for one record in each quarter of a segment.
    Yes { number: u32, should_estimate_space: bool },
    /// The precondition did not hold.
    Declined,
    /// The files would pass the record's `disk_limit`.
    OverBound,
}

impl Writer {
    /// Appends `record` if `precondition` holds. That runs under the writers' lock, with a view that is
    /// up to date, and may change the header.
    #[inline]
    pub(in crate::store) fn append(
        &self,
        record: &NewRecord<'_>,
        mut precondition: impl FnMut(&View, &mut Header) -> Attempt<bool>,
    ) -> io::Result<Appended> {
        let mut is_checkpoint_due = false;
        let appended = self.snapshots.with_snapshot(|snapshot| {
            let view = self.ensure_writable_log(snapshot)?;
            view.prefetch_for_insert(record.header.record_key.hash());
            let mut head_writer = lock(&self.head_writer);
            let locked = self.lock_head(&mut head_writer, snapshot, view)?;
            let mut locked = match locked {
                Some(locked) if fits_in_head(&locked, view, record) => locked,
                locked => {
                    is_checkpoint_due |= self.start_next_segment(view, locked)?;
                    return Err(Failure::Retry);
                }
            };
            let mut header = record.header;
            if !precondition(view, &mut header)? {
                return Ok(Appended::Declined);
            }
            let label_len = record.label.map_or(0, |label| HEADER_LEN + label.bytes.len());
            let added = (header.len() + label_len + locked.max_overhead()) as u64;
            if record.disk_limit < u64::MAX && view.disk_size()? + added > record.disk_limit {
                return Ok(Appended::OverBound);
            }
            let start = view.end();
            if let Some(label) = record.label {
                write_label(&mut locked, view, label)?;
            }
            let position = view.end();
            header.number = position.number;
            if !locked.write(position.offset, &header, record.body)? {
                return Err(Failure::Retry);
            }
            // If the view cannot take the record, its next catching up asks for a new one.
            let _ = view.index(position, &header);

            let (begin, end) = (&view.segments.head.begin, position.after(&header));
            let checkpoints =
                |number: u32| number.wrapping_sub(begin.first_record) / CHECKPOINT_RECORDS;
            is_checkpoint_due |= checkpoints(start.number) != checkpoints(end.number);
            let quarters = |offset: usize| {
                (begin.bytes_before + offset as u64)
                    >> (locked.writer.capacity / 4).max(256 << 10).ilog2()
            };
            Ok(Appended::Yes {
                number: header.number,
                should_estimate_space: quarters(start.offset) != quarters(end.offset),
            })
        })?;
        if is_checkpoint_due {
            self.checkpoint().unwrap_or_else(|cause| self.snapshots.defer_error(cause));
        }
        Ok(appended)
    }

    /// Makes sure that the log has gone on past `segment`.
    pub(super) fn ensure_segment_after(&self, segment: u32) -> io::Result<()> {
        self.snapshots.with_snapshot(|snapshot| {
            let view = self.ensure_writable_log(snapshot)?;
            if view.segments.head.number != segment {
                return Ok(());
            }
            let mut head_writer = lock(&self.head_writer);
            self.start_next_segment(view, self.lock_head(&mut head_writer, snapshot, view)?)?;
            Err(Failure::Retry)
        })
    }

    /// The view of a log that can be appended to. Without one, it does the next step towards that and
    /// asks for a retry.
    #[inline]
    fn ensure_writable_log<'a>(&self, snapshot: &'a Snapshot) -> Attempt<&'a View> {
        match &snapshot.content {
            Content::Log(view) if view.segments.head.is_writable() => return Ok(view),
            // This fails with the reason why it was opened only for reading, unless that has passed.
            Content::Log(view) => {
                let path = snapshot.directory.path_of(Name::Segment(view.segments.head.number));
                sys::open_to_edit(&path).map_err(Failure::unless_gone)?;
            }
            Content::V1(old) => self.migrate(old)?,
            Content::Empty(_) => self.start_log(snapshot)?,
        }
        Err(Failure::Retry)
    }

    /// Takes the writers' lock, and brings `view` up to date. `None` if the head can take no more.
    #[inline]
    fn lock_head<'a>(
        &self,
        head_writer: &'a mut Option<HeadWriter>,
        snapshot: &Snapshot,
        view: &View,
    ) -> Attempt<Option<LockedHead<'a>>> {
        let head = &view.segments.head;
        if !head.is_mapped_for_writing && head.is_inherited() {
            return Err(Failure::Retry);
        }
        if head_writer.as_ref().is_none_or(|last| !Arc::ptr_eq(&last.head, head)) {
            let appended = head_writer.as_ref().map_or(0, |last| last.appended);
            *head_writer = Some(self.new_head_writer(snapshot, view, appended)?);
        }
        let Some(Some(mut locked)) = head_writer.as_mut().map(HeadWriter::lock).transpose()? else {
            return Ok(None);
        };
        view.catch_up()?;
        Ok((!view.is_torn && locked.prepare_tail(view.end().offset)?).then_some(locked))
    }

    #[cold]
    fn new_head_writer(
        &self,
        snapshot: &Snapshot,
        view: &View,
        appended: usize,
    ) -> Attempt<HeadWriter> {
        let head = &view.segments.head;
        mark_predecessor(view).map_err(Failure::unless_gone)?;
        // An obsolete file may be an older log's head, so the leases on that are waited out too.
        let removed_at = self.remove_obsolete_files(snapshot, view)?;

        let capacity =
            self.snapshots.limits.segment_capacity(view.log_len()?, Some(head.begin.capacity));
        let head_writer = HeadWriter::new(head, capacity, appended)?;
        outwait_leases(removed_at.unwrap_or(head.opened_at));
        Ok(head_writer)
    }
}

/// Whether `record` belongs in the head. A removal may overfill it, since a full disk allows no new one.
#[inline]
fn fits_in_head(locked: &LockedHead<'_>, view: &View, record: &NewRecord<'_>) -> bool {
    let end = view.end().offset;
    let is_nearly_empty = end <= FIRST_RECORD + 2 * HEADER_LEN;
    let capacity = locked.writer.capacity
        + if record.header.is_value() { 0 } else { locked.writer.capacity / 4 };
    is_nearly_empty || end + record.header.len() <= capacity
}

/// Appends a map's label, unless the head has it. So a label goes only when its values have gone.
#[inline]
fn write_label(locked: &mut LockedHead<'_>, view: &View, label: &Label) -> Attempt<()> {
    let head = view.segments.head.number;
    let place = view.id().wrapping_add(head.into());
    if label.written_in.load(Ordering::Relaxed) == place {
        return Ok(());
    }
    let record_key = RecordKey::of_map(Kind::Label, label.map);
    if view.find(record_key.hash())?.is_none_or(|address| address.segment() != head) {
        let position = view.end();
        let header = Header { number: position.number, ..Header::new(record_key, &label.bytes) };
        if !locked.write(position.offset, &header, &label.bytes)? {
            return Err(Failure::Retry);
        }
        view.index(position, &header)?;
    }
    label.written_in.store(place, Ordering::Relaxed);
    Ok(())
}
