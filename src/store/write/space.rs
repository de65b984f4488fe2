//! Estimating how much of the log is still of use.

use super::Writer;
use crate::store::directory;
use crate::store::format::record::{Address, Header, Kind, SAMPLE_SPACING, sample_key};
use crate::store::read::segment::Reader;
use crate::store::read::view::View;
use crate::store::retry::Attempt;

/// A log with no more records or bytes than these is read whole.
const FEW_RECORDS: u32 = 512;
const FEW_BYTES: u64 = 512 << 10;

/// About what the index and the last-use file take for each record.
const BYTES_BESIDE_A_RECORD: u64 = 32;

/// Bytes of the log.
#[derive(Clone, Copy, Default)]
pub(super) struct SpaceEstimate {
    /// Values that a lookup would find, with their share of the other files.
    pub(super) live: u64,
    /// Other values, and removals.
    pub(super) dead: u64,
    /// Values that cleaning has copied, live or not.
    pub(super) copies: u64,
}

impl Writer {
    /// Estimates from the records that cover about `samples` evenly spaced bytes.
    pub(super) fn estimate_space(&self, view: &View, samples: u64) -> Attempt<SpaceEstimate> {
        let (segments, log_len, mut space) =
            (&view.segments, view.log_len()?, SpaceEstimate::default());
        let mut count = |address: Address, header: &Header, weight: u64| {
            let len = header.len() as u64;
            if self.is_worth_keeping(view, address, header)? {
                space.live += weight + weight * BYTES_BESIDE_A_RECORD / len;
            } else if !matches!(header.record_key.kind, Kind::Label | Kind::Cleaned) {
                space.dead += weight;
            }
            space.copies += if header.record_key.kind == Kind::Copy { weight } else { 0 };
            Ok(())
        };
        if view.records()?.count <= FEW_RECORDS || log_len <= FEW_BYTES {
            for number in segments.numbers() {
                let visit = |_: &Reader<'_>, address, header: &Header| {
                    count(address, header, header.len() as u64)
                };
                segments.scan_past_damage(number, view.end().offset, visit)?;
            }
            return Ok(space);
        }
        let step = (log_len / samples).max(SAMPLE_SPACING as u64);
        let mut next = directory::random() % step;
        for number in segments.numbers() {
            let end = segments.end_of_any(number, view.end().offset)?.unwrap_or(0) as u64;
            while next < end {
                // No record covers a segment's first byte.
                let sample = (next as usize / SAMPLE_SPACING).max(1);
                if let Some(record) = view.record(sample_key(number, sample).hash())? {
                    count(record.address, &record.header, step)?;
                }
                next += step;
            }
            next -= end;
        }
        Ok(space)
    }

    /// Whether a record is a live value that is not past `max_age`.
    fn is_worth_keeping(&self, view: &View, address: Address, header: &Header) -> Attempt<bool> {
        let limits = &self.snapshots.limits;
        Ok(header.is_value()
            && view.is_live(address, header)?
            && !(limits.max_age.is_some()
                && limits.is_too_old(header, view.last_use(header, true)?)))
    }
}
