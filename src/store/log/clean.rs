//! Giving space back: the floor rises through the oldest file, and what is to stay is moved to the head.
//!
//! A value that was read since it was written or moved gets another round, as in the clock algorithm.

use byteorder::{BigEndian, ByteOrder};
use hashbrown::HashSet;

use super::Log;
use crate::store::format::record::{
    self, Address, FLOOR, HEADER_LEN, Kind, LANDMARK_SPACING, SEEN_LEN, Subject, start_of,
};
use crate::store::format::scan::{self, Next};
use crate::store::index::node::ENTRY_LEN;
use crate::store::limits::WAS_READ;
use crate::store::snag::Attempt;
use crate::support::arithmetic::mix;

/// The share of dead bytes is then known to about a tenth.
const SAMPLES: u64 = 32;

/// The address below which all is gone, and how much was evicted on the way there.
#[derive(Clone, Copy, Default)]
pub(crate) struct Floor {
    pub(crate) address: Address,
    pub(crate) evicted_values: u64,
    pub(crate) evicted_bytes: u64,
}

impl From<&Subject> for Floor {
    fn from(record: &Subject) -> Self {
        let count = |at: usize| BigEndian::read_u48(&record.key.as_bytes()[at..]);
        Self { address: record.number(), evicted_values: count(8), evicted_bytes: count(14) }
    }
}

impl From<Floor> for Subject {
    fn from(floor: Floor) -> Self {
        let record = Self::control(FLOOR, floor.address);
        let mut key = *record.key.as_bytes();
        key[8..14].copy_from_slice(&floor.evicted_values.to_be_bytes()[2..]);
        key[14..].copy_from_slice(&floor.evicted_bytes.to_be_bytes()[2..]);
        Self { key: key.into(), ..record }
    }
}

/// Which live values a step of cleaning moves. The others are evicted.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Keep {
    All,
    Used,
    Nothing,
}

impl Log {
    /// The size that the store may reach without another insert: while an index file is written, the
    /// one that it replaces is still there.
    pub(super) fn footprint(&self) -> u64 {
        const LARGEST_DRAFT_LEN: u64 = 20 << 20;
        let tail_len = (self.known.index.tail_len() * ENTRY_LEN) as u64;
        let slack = self.limits.file_slack() * (self.known.listing.files.len() as u64 + 2);
        self.disk_len()
            + tail_len
            + (self.known.index_len + tail_len).min(LARGEST_DRAFT_LEN)
            + slack
    }

    /// Whether values are to be evicted, once `coming` more bytes are there.
    pub(super) fn is_full(&self, coming: u64) -> bool {
        self.footprint() + coming > self.limits.soft_size(self.longest_sealed())
    }

    pub(super) fn longest_sealed(&self) -> u64 {
        self.known.sealed.iter().map(|file| file.len).max().unwrap_or(0)
    }

    /// The share of the log's bytes that are dead, in percent, from a sample of its landmarks.
    pub(super) fn dead_percent(&self) -> Attempt<u64> {
        let head = (self.head_number(), record::offset_of(self.known.end) as u64);
        let files = self.known.sealed.iter().map(|file| (file.number, file.len)).chain([head]);
        let total: u64 = files.clone().map(|(_, len)| len).sum();
        let spacing = (total / SAMPLES).max(LANDMARK_SPACING);
        let (mut offset, mut taken, mut live) = (mix(self.known.end) % spacing, 0_u64, 0);
        for (number, len) in files {
            while offset < len {
                let landmark = start_of(number) + offset / LANDMARK_SPACING * LANDMARK_SPACING;
                // Every file starts with a record that is dead, which says nothing of the rest.
                if record::offset_of(landmark) > 0 {
                    taken += 1;
                    if let Some(found) = self.last_record(&Subject::landmark(landmark))? {
                        let is_name = found.header.subject.kind == Kind::Name;
                        live += u64::from(is_name || self.is_live(&found.header, found.address)?);
                    }
                }
                offset += spacing;
            }
            offset -= len;
        }
        Ok((100 * (taken - live)).checked_div(taken).unwrap_or(0))
    }

    /// Raises the floor by about `budget` bytes' worth of work, within one file. Returns the work done.
    pub(super) fn clean(&mut self, budget: u64, keep: Keep) -> Attempt<u64> {
        if self.known.sealed.is_empty() {
            self.seal()?;
        }
        let mut spent = 0;
        self.append(|log, records| {
            let mut floor = log.known.floor;
            let Some(oldest) = log.known.sealed.first() else { return Ok(()) };
            floor.address = floor.address.max(start_of(oldest.number));
            let file = log.view_with(floor.address)?.map_or(&[][..], |view| view.bytes());
            let room =
                log.limits.hard_size().saturating_sub(log.footprint() + 4 * HEADER_LEN as u64);
            let (mut named, mut moved) = (HashSet::new(), 0);
            while spent < budget && record::offset_of(floor.address) < file.len() {
                let (address, bytes) = (floor.address, &file[record::offset_of(floor.address)..]);
                let (len, header) = match scan::next(bytes, address) {
                    Next::Record(header) => (header.len(), Some(header)),
                    Next::Rotten(header) => (header.len(), None),
                    Next::Void(len @ 1..) => (len, None),
                    // The index vouches for what is moved, so the records behind damage can be.
                    _ => (scan::skip_damage(bytes), None),
                };
                floor.address = (address + len as u64).min(address | u64::from(u32::MAX));
                // Passing over a dead record is little more than its checksum.
                let passing = len.min(128 + len / 16);
                spent += passing as u64;
                let Some(header) = header else { continue };
                if !log.is_last_value(&header, address)? {
                    continue;
                }
                let is_wanted =
                    keep == Keep::All || (keep == Keep::Used && header.used & WAS_READ != 0);
                let growth = records.len() + len + SEEN_LEN + (moved + 1) * 2 * ENTRY_LEN;
                if is_wanted && growth as u64 <= room && !log.limits.is_expired(header.used) {
                    if named.insert(header.subject.map) {
                        log.repeat_name(header.subject.map, records)?;
                    }
                    let used =
                        if keep == Keep::All { header.used } else { header.used & !WAS_READ };
                    let value = &bytes[HEADER_LEN..][..header.value_len()];
                    let subject = Subject { kind: Kind::Moved, ..header.subject };
                    subject.append_to(records, used, &[value, &log.known.end.to_be_bytes()]);
                    (moved, spent) = (moved + 1, spent + (len - passing) as u64);
                    continue;
                }
                floor.evicted_values += 1;
                floor.evicted_bytes += header.value_len() as u64;
            }
            if record::offset_of(floor.address) >= file.len().min(u32::MAX as usize) {
                let next = log.known.sealed.get(1).map_or(log.head_number(), |next| next.number);
                floor.address = start_of(next);
            }
            log.add_floor(floor, records);
            Ok(())
        })?;
        self.sweep()?;
        Ok(spent)
    }

    /// It is void, with all that is moved beside it, if another floor comes first.
    pub(super) fn add_floor(&self, floor: Floor, records: &mut Vec<u8>) {
        Subject::from(floor).append_to(records, 0, &[&self.known.end.to_be_bytes()]);
    }

    /// Whether the head has the name of `map`.
    pub(in crate::store) fn head_names(&self, map: u64) -> Attempt<bool> {
        let address = self.locate(&Subject::whole_map(Kind::Name, map))?;
        Ok(address.is_some_and(|address| record::file_of(address) == self.head_number()))
    }

    fn repeat_name(&self, map: u64, records: &mut Vec<u8>) -> Attempt<()> {
        if !self.head_names(map)? {
            let subject = Subject::whole_map(Kind::Name, map);
            let found = self.last_record(&subject)?;
            let name = found.as_ref().and_then(|found| found.value());
            name.inspect(|name| subject.append_to(records, 0, &[name]));
        }
        Ok(())
    }
}
