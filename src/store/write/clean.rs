//! Giving space back, by copying the oldest segment's values forward or evicting them.
//!
//! Several writers may clean the same segment at once. Each value is copied by whichever of them
//! first finds it live under the lock, so they share the work and write nothing twice.

use std::collections::hash_map::{Entry, HashMap};
use std::io;

use super::{Appended, Label, NewRecord, Writer};
use crate::store::format::names::Name;
use crate::store::format::record::{Address, Cleaned, Header, Kind, RecordKey};
use crate::store::limits::LastUse;
use crate::store::read::segment::Reader;
use crate::store::read::view::View;
use crate::store::retry::{Attempt, Failure};
use crate::store::uses::{RecordRange, Uses};

/// Less dead space than this is not worth a new segment and its syncs, unless nothing else is left.
const MIN_DEAD_BYTES: u64 = 256 << 10;

/// While copies make up more of the log than this, no value gets a second chance. So a full store
/// writes less than three times what is inserted.
const MAX_COPIES_PERCENT: u64 = 55;

/// Which live values cleaning copies forward. It evicts the others.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Keep {
    /// All, and their uses stay as they are.
    All,
    /// Those that were read since they were written or last got a second chance.
    Read,
    None,
}

impl Writer {
    /// Cleans one segment to make room for `len` bytes. The more segments the caller has cleaned already,
    /// the fewer values are kept, so repeated calls end with room or an error.
    pub(in crate::store) fn make_room(&self, len: u64, segments_cleaned: usize) -> io::Result<()> {
        let plan = self.snapshots.with_view(|view| {
            let (space, segments) =
                (self.estimate_space(view, 128)?, view.segments.sealed.len() + 1);
            if segments == 1 && view.records()?.count <= 2 && space.live + space.dead == 0 {
                return Err(io::Error::other("the bound leaves no room for a value").into());
            }
            let keep = match self.snapshots.limits.max_size {
                Some(max_size) if space.live + len <= max_size && segments_cleaned < segments => {
                    Keep::All
                }
                _ if space.copies * 100 > view.log_len()? * MAX_COPIES_PERCENT
                    || segments_cleaned > 2 * segments =>
                {
                    Keep::None
                }
                _ => Keep::Read,
            };
            Ok(Some((view.segments.oldest(), keep)))
        })?;
        plan.map_or(Ok(()), |(segment, keep)| self.clean(segment, keep))
    }

    /// Cleans one segment if most of the log is dead, and all of them if no value is left.
    pub(in crate::store) fn reclaim_dead_space(&self) -> io::Result<()> {
        let segments = self.snapshots.with_view(|view| {
            // A few samples clear most logs.
            let first = self.estimate_space(view, 16)?;
            if !view.segments.head.is_writable() || first.dead * 3 <= first.live {
                return Ok(Vec::new());
            }
            let space = self.estimate_space(view, 128)?;
            let count = match space.live {
                0 if space.dead > 0 => usize::MAX,
                live => usize::from(space.dead > live.max(MIN_DEAD_BYTES)),
            };
            Ok(view.segments.numbers().take(count).collect())
        })?;
        segments.into_iter().try_for_each(|segment| self.clean(segment, Keep::All))
    }

    /// Cleans every segment.
    pub(in crate::store) fn compact(&self) -> io::Result<()> {
        let segments =
            self.snapshots.with_view(|view| Ok(Vec::from_iter(view.segments.numbers())))?;
        segments.into_iter().try_for_each(|segment| self.clean(segment, Keep::All))
    }

    /// If `segment` is the oldest, copies the values that are to stay to the head, and removes it.
    fn clean(&self, segment: u32, keep: Keep) -> io::Result<()> {
        self.ensure_segment_after(segment)?;
        self.snapshots.with_view(|view| {
            let Some(next) =
                view.segments.numbers().nth(1).filter(|_| view.segments.oldest() == segment)
            else {
                return Ok(());
            };
            let has_uses = view.segments.directory.has(Name::Uses(view.id()))?;
            let mut cleaning = Cleaning {
                writer: self,
                view,
                keep,
                has_uses,
                labels: HashMap::new(),
                evicted: Cleaned::default(),
            };
            view.segments.scan_past_damage(segment, 0, |reader, address, header| {
                cleaning.visit(reader, address, header)
            })?;
            // The records that have replaced the segment's values must not be lost after it has gone.
            self.snapshots.with_view(|view| Ok(super::next_segment::sync_head(view)?))?;

            let first = view.records()?.first;
            let records =
                view.segments.begin_of(next)?.map(|next| next.first_record.wrapping_sub(first));
            let announced =
                self.append(&NewRecord::bare(Cleaned::default().to_header()), |now, header| {
                    let before = now.last_cleaning()?;
                    *header = Cleaned {
                        oldest_segment: next,
                        evicted_values: before.evicted_values + cleaning.evicted.evicted_values,
                        evicted_bytes: before.evicted_bytes + cleaning.evicted.evicted_bytes,
                    }
                    .to_header();
                    Ok(now.id() == view.id() && now.segments.oldest() == segment)
                })?;
            if let (Appended::Yes { .. }, Some(count)) = (announced, records) {
                Uses::clear(&view.segments.directory, view.id(), RecordRange { first, count });
            }
            Ok(())
        })?;
        self.snapshots.with_snapshot(|snapshot| {
            let Some(view) = snapshot.view() else { return Ok(()) };
            if snapshot.listing.names.contains(&Name::Uses(view.id())) {
                // Opening the ring shrinks it, if the log has become much shorter.
                view.uses(0, true)?;
            }
            self.remove_obsolete_files(snapshot, view).map(drop)
        })
    }
}

struct Cleaning<'a> {
    writer: &'a Writer,
    /// The log as it was at the start.
    view: &'a View,
    keep: Keep,
    /// Whether the log has a last-use file. Cleaning makes none.
    has_uses: bool,
    labels: HashMap<u64, Option<Label>>,
    evicted: Cleaned,
}

impl Cleaning<'_> {
    fn visit(&mut self, reader: &Reader<'_>, address: Address, header: &Header) -> Attempt<()> {
        let (writer, view) = (self.writer, self.view);
        if !header.is_value() || !view.is_live(address, header)? {
            return Ok(());
        }
        let limits = &writer.snapshots.limits;
        let last_use =
            if self.has_uses { view.last_use(header, true)? } else { LastUse::default() };
        let kept_use = match self.keep {
            _ if limits.is_too_old(header, last_use) => None,
            Keep::All => Some(last_use),
            Keep::Read => last_use.was_read().then_some(last_use.unread()),
            Keep::None => None,
        };
        if !kept_use.map_or(Ok(false), |last_use| self.copy(reader, address, header, last_use))? {
            self.evicted.evicted_values += 1;
            self.evicted.evicted_bytes += u64::from(header.body_len);
        }
        Ok(())
    }

    /// Returns `false` if the bound leaves no room for the copy.
    fn copy(
        &mut self,
        reader: &Reader<'_>,
        address: Address,
        header: &Header,
        last_use: LastUse,
    ) -> Attempt<bool> {
        let (writer, view) = (self.writer, self.view);
        let Some(body) = reader.body(address.offset(), header)? else { return Ok(true) };
        let label = match self.labels.entry(header.record_key.map) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(new) => new.insert(view.label(header.record_key.map)?.map(Label::new)),
        };
        let record = NewRecord {
            header: Header {
                record_key: RecordKey { kind: Kind::Copy, ..header.record_key },
                ..*header
            },
            body: &body,
            label: label.as_ref(),
            disk_limit: writer.snapshots.limits.size_for_copies(),
        };
        let is_live =
            |now: &View, _: &mut Header| Ok(now.id() == view.id() && now.is_live(address, header)?);
        match writer.append(&record, is_live) {
            Ok(Appended::Yes { number, .. }) => writer.set_last_use(number, last_use)?,
            Ok(Appended::Declined) => {}
            Ok(Appended::OverBound) => return Ok(false),
            Err(cause) => return Err(Failure::Io(cause)),
        }
        Ok(true)
    }
}

impl Writer {
    /// Gives a copy the last use of its original.
    pub(super) fn set_last_use(&self, number: u32, last_use: LastUse) -> io::Result<()> {
        if last_use == LastUse::default() {
            return Ok(());
        }
        self.snapshots.with_view(|view| {
            Ok(_ = view.uses(number, true)?.inspect(|uses| uses.set(number, last_use)))
        })
    }
}
