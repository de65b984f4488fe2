//! The bounds that a store was opened with, and the record of last use that they go by.

use std::time::Duration;

use super::format::record::HEADER_LEN;
use crate::support::sys;

/// The longest value that a store takes, in bytes: 500 MiB.
pub const MAX_VALUE_LEN: usize = 500 << 20;

/// In a header's last use: the value was read since it was written or moved.
pub(super) const WAS_READ: u32 = 1 << 31;

/// The other bits are a time in sixteenths of a second, which starts again every 4.25 years.
const TIME_MASK: u32 = WAS_READ - 1;

/// A time up to this far ahead comes from a clock that was set back, and is taken as the present.
const MAX_AHEAD: u32 = TIME_MASK / 16;

fn ticks(time: Duration) -> u128 {
    u128::from(time.as_secs()) * 16 + u128::from(time.subsec_millis() * 16 / 1000)
}

#[inline]
pub(super) fn now() -> u32 {
    ticks(sys::coarse_time()) as u32 & TIME_MASK
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Limits {
    pub(super) max_size: Option<u64>,
    pub(super) max_age: Option<Duration>,
}

pub(super) enum Use {
    Expired,
    Noted,
    /// The header should now say this.
    ToNote(u32),
}

impl Limits {
    pub(super) fn is_bounded(&self) -> bool {
        self.max_size.is_some() || self.max_age.is_some()
    }

    pub(super) fn max_value_len(&self) -> usize {
        let bound = self.max_size.and_then(|size| usize::try_from(size).ok());
        bound.unwrap_or(usize::MAX).min(MAX_VALUE_LEN)
    }

    /// What reading a value now means, given the last use in its header.
    #[inline]
    pub(super) fn on_read(&self, used: u32) -> Use {
        let is_unnoted = self.max_size.is_some() && used & WAS_READ == 0;
        let Some(max_age) = self.max_age.map(ticks) else {
            return if is_unnoted { Use::ToNote(now() | WAS_READ) } else { Use::Noted };
        };
        // A use is noted only so often, so a value gets that much longer to live.
        let (now, slack) = (now(), max_age / 32);
        let age =
            Some(now.wrapping_sub(used) & TIME_MASK).filter(|age| *age < TIME_MASK - MAX_AHEAD);
        match u128::from(age.unwrap_or(0)) {
            age if age > max_age + slack + 1 => Use::Expired,
            age if age > slack || is_unnoted => Use::ToNote(now | WAS_READ),
            _ => Use::Noted,
        }
    }

    pub(super) fn is_expired(&self, used: u32) -> bool {
        self.max_age.is_some() && matches!(self.on_read(used), Use::Expired)
    }

    fn share(&self, percent: u64) -> u64 {
        let share = |size| (u128::from(size) * u128::from(percent) / 100).try_into().ok();
        self.max_size.and_then(share).unwrap_or(u64::MAX)
    }

    /// From this size on, the values that were not used are evicted. The room above it is for moving
    /// the others, a file at a time.
    pub(super) fn soft_size(&self, longest_file: u64) -> u64 {
        self.hard_size()
            .saturating_sub(longest_file * 3 / 2)
            .clamp(self.share(103), self.share(113))
    }

    /// No write goes past this. The rest of 125% is for those of other processes at the same moment.
    pub(super) fn hard_size(&self) -> u64 {
        self.share(122)
    }

    /// The length at which a data file is sealed, in a store of `total` bytes. Space comes back a
    /// file at a time, yet files should be few.
    pub(super) fn file_len(&self, total: u64) -> u64 {
        let bounded = self.max_size.map_or(u64::MAX, |size| (size / 16).max(4 * HEADER_LEN as u64));
        (total / 2).clamp(4 << 20, 256 << 20).min(bounded)
    }

    /// What a file may take on the disk beyond its length.
    pub(super) fn file_slack(&self) -> u64 {
        self.max_size.map_or(0, |size| (size / 256).min(4096))
    }

    /// How much of the log one step of cleaning goes through.
    pub(super) fn step_len(&self) -> u64 {
        self.max_size.map_or(u64::MAX, |size| size / 32).clamp(64, 256 << 10)
    }

    /// Pushing the index down takes room for a second copy of its root, which a small bound lacks.
    pub(super) fn has_room_for_a_tree(&self) -> bool {
        self.max_size.is_none_or(|size| size >= 64 << 20)
    }
}
