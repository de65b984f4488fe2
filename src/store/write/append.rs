//! Appending one record: finding or making a head with room, and taking a turn at it.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use super::Writer;
use super::head_writer::{HeadWriter, Turn};
use super::next_segment::link_head;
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
    /// The log's id plus the number of a segment that is known to have this label.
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
    pub(in crate::store) max_size: u64,
}

impl NewRecord<'_> {
    /// A record without a body, which no bound holds back.
    pub(in crate::store) fn bare(header: Header) -> Self {
        Self { header, body: &[], label: None, max_size: u64::MAX }
    }
}

#[derive(Clone, Copy)]
pub(in crate::store) enum Appended {
    /// It has this number. `should_estimate_space` is set for one record in each quarter of a segment.
    Yes {
        number: u32,
        should_estimate_space: bool,
    },
    Declined,
    NoRoom,
}

impl Writer {
    /// Appends `record`, unless `admit` declines. That is called in this writer's turn, with a view
    /// that is up to date, and may change the header.
    #[inline]
    pub(in crate::store) fn append(
        &self,
        record: &NewRecord<'_>,
        mut admit: impl FnMut(&View, &mut Header) -> Attempt<bool>,
    ) -> io::Result<Appended> {
        let mut is_checkpoint_due = false;
        let appended = self.snapshots.with_snapshot(|snapshot| {
            let view = self.view_for_writing(snapshot)?;
            view.prefetch_for_insert(record.header.record_key.hash());
            let mut head_writer = lock(&self.head_writer);
            let turn = self.take_turn(&mut head_writer, snapshot, view)?;
            let mut turn = match turn {
                Some(turn) if has_room(&turn, view, record) => turn,
                turn => {
                    is_checkpoint_due |= self.start_next_segment(view, turn)?;
                    return Err(Failure::Outdated);
                }
            };
            let mut header = record.header;
            if !admit(view, &mut header)? {
                return Ok(Appended::Declined);
            }
            let label_len = record.label.map_or(0, |label| HEADER_LEN + label.bytes.len());
            let added = (header.len() + label_len + turn.slack()) as u64;
            if record.max_size < u64::MAX && view.disk_size()? + added > record.max_size {
                return Ok(Appended::NoRoom);
            }
            let start = view.end();
            if let Some(label) = record.label {
                write_label(&mut turn, view, label)?;
            }
            let position = view.end();
            header.number = position.number;
            if !turn.write(position.offset, &header, record.body)? {
                return Err(Failure::Outdated);
            }
            // If the view cannot take the record, its next catching up asks for a new one.
            let _ = view.index(position, &header);

            let (begin, end) = (&view.segments.head.begin, position.after(&header));
            let checkpoints =
                |number: u32| number.wrapping_sub(begin.first_record) / CHECKPOINT_RECORDS;
            is_checkpoint_due |= checkpoints(start.number) != checkpoints(end.number);
            let quarters = |offset: usize| {
                (begin.bytes_before + offset as u64)
                    >> (turn.writer.capacity / 4).max(256 << 10).ilog2()
            };
            Ok(Appended::Yes {
                number: header.number,
                should_estimate_space: quarters(start.offset) != quarters(end.offset),
            })
        })?;
        if is_checkpoint_due {
            self.checkpoint().unwrap_or_else(|cause| self.snapshots.note_trouble(cause));
        }
        Ok(appended)
    }

    /// Makes sure that the log has gone on past the segment `number`.
    pub(super) fn roll_past(&self, number: u32) -> io::Result<()> {
        self.snapshots.with_snapshot(|snapshot| {
            let view = self.view_for_writing(snapshot)?;
            if view.segments.head.number != number {
                return Ok(());
            }
            let mut head_writer = lock(&self.head_writer);
            self.start_next_segment(view, self.take_turn(&mut head_writer, snapshot, view)?)?;
            Err(Failure::Outdated)
        })
    }

    #[inline]
    fn view_for_writing<'a>(&self, snapshot: &'a Snapshot) -> Attempt<&'a View> {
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
        Err(Failure::Outdated)
    }

    /// Takes the writers' lock, and brings `view` up to date. `None` if the head can take no more.
    #[inline]
    fn take_turn<'a>(
        &self,
        head_writer: &'a mut Option<HeadWriter>,
        snapshot: &Snapshot,
        view: &View,
    ) -> Attempt<Option<Turn<'a>>> {
        let head = &view.segments.head;
        if !head.is_mapped_for_writing && head.is_inherited() {
            return Err(Failure::Outdated);
        }
        if head_writer.as_ref().is_none_or(|last| !Arc::ptr_eq(&last.head, head)) {
            let appended = head_writer.as_ref().map_or(0, |last| last.appended);
            *head_writer = Some(self.new_head_writer(snapshot, view, appended)?);
        }
        let Some(Some(mut turn)) = head_writer.as_mut().map(HeadWriter::take_turn).transpose()?
        else {
            return Ok(None);
        };
        view.catch_up()?;
        Ok((!view.is_torn && turn.is_end_clean(view.end().offset)?).then_some(turn))
    }

    #[cold]
    fn new_head_writer(
        &self,
        snapshot: &Snapshot,
        view: &View,
        appended: usize,
    ) -> Attempt<HeadWriter> {
        let head = &view.segments.head;
        link_head(view).map_err(Failure::unless_gone)?;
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
fn has_room(turn: &Turn<'_>, view: &View, record: &NewRecord<'_>) -> bool {
    let end = view.end().offset;
    let is_nearly_empty = end <= FIRST_RECORD + 2 * HEADER_LEN;
    let capacity =
        turn.writer.capacity + if record.header.is_value() { 0 } else { turn.writer.capacity / 4 };
    is_nearly_empty || end + record.header.len() <= capacity
}

/// Appends a map's label, unless the head has it. So a label goes only when its values have gone.
#[inline]
fn write_label(turn: &mut Turn<'_>, view: &View, label: &Label) -> Attempt<()> {
    let head = view.segments.head.number;
    let place = view.id().wrapping_add(head.into());
    if label.written_in.load(Ordering::Relaxed) == place {
        return Ok(());
    }
    let record_key = RecordKey::of_map(Kind::Label, label.map);
    if view.find(record_key.hash())?.is_none_or(|address| address.segment() != head) {
        let position = view.end();
        let header = Header { number: position.number, ..Header::new(record_key, &label.bytes) };
        if !turn.write(position.offset, &header, &label.bytes)? {
            return Err(Failure::Outdated);
        }
        view.index(position, &header)?;
    }
    label.written_in.store(place, Ordering::Relaxed);
    Ok(())
}
