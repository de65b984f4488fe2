//! The bounds that a store was opened with, and the times that they go by.

use std::time::{Duration, SystemTime};

use super::format::record::{FIRST_RECORD, HEADER_LEN, Header};
use crate::support::sys;

/// The longest value that a store takes, in bytes: 500 MiB.
pub const MAX_VALUE_LEN: usize = 500 << 20;

/// Milliseconds since the epoch, by a clock that is cheap and may be a few of them behind.
#[inline]
pub(super) fn coarse_now() -> u64 {
    millis(sys::coarse_time())
}

#[inline]
fn millis(since_epoch: Duration) -> u64 {
    #[cfg(test)]
    let since_epoch = crate::support::faults::CLOCK.get().unwrap_or(since_epoch);
    since_epoch.as_secs() * 1000 + u64::from(since_epoch.subsec_millis())
}

/// Whether a value was written `lifetime` ago or longer. One that is dated in the future may be of
/// any age, so it has expired too.
pub(super) fn has_outlived(header: &Header, lifetime: Duration) -> bool {
    let now = millis(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default());
    now.checked_sub(header.written).is_none_or(|age| u128::from(age) >= lifetime.as_millis())
}

/// A lifetime as one byte, rounded up by at most an eighth, so that any process can tell when a
/// value's space may be taken back. 0 is for ever.
pub(super) fn lifetime_code(lifetime: Duration) -> u8 {
    (1..=u8::MAX).find(|code| lifetime_of(*code) >= lifetime).unwrap_or(0)
}

fn lifetime_of(code: u8) -> Duration {
    Duration::from_millis((8 + u64::from(code % 8)) << (code / 8 + 3))
}

/// Whether the lifetime that a value was written with is over.
#[inline]
pub(super) fn has_expired(header: &Header) -> bool {
    header.lifetime_code != 0 && has_outlived(header, lifetime_of(header.lifetime_code))
}

/// When a value was last read or written, in sixteenths of a second modulo 2^31, which is 4.25 years.
/// The top bit says that it was read since it was written or copied.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct LastUse(pub(super) u32);

impl LastUse {
    const WAS_READ: u32 = 1 << 31;
    const TIME: u32 = Self::WAS_READ - 1;

    fn at(millis: u64) -> Self {
        Self(ticks(millis) as u32 & Self::TIME)
    }

    #[inline]
    pub(super) fn read_now() -> Self {
        Self(Self::at(coarse_now()).0 | Self::WAS_READ)
    }

    #[inline]
    pub(super) fn was_read(self) -> bool {
        self.0 & Self::WAS_READ != 0
    }

    pub(super) fn unread(self) -> Self {
        Self(self.0 & Self::TIME)
    }

    /// The last moment before now that has this time, in milliseconds since the epoch.
    pub(super) fn to_millis(self) -> u64 {
        let now = ticks(coarse_now());
        now.saturating_sub(u64::from((now as u32).wrapping_sub(self.0) & Self::TIME)) * 1000 / 16
    }

    /// In sixteenths of a second. A value of which no use is recorded was last used when it was written.
    fn age(self, header: &Header) -> u64 {
        let last = if self == Self::default() { Self::at(header.written) } else { self };
        let age = Self::at(coarse_now()).0.wrapping_sub(last.0) & Self::TIME;
        // A time a little ahead comes from a clock that was set back, and is taken as the present.
        if age < Self::TIME - Self::TIME / 16 { age.into() } else { 0 }
    }
}

fn ticks(millis: u64) -> u64 {
    millis.saturating_mul(16) / 1000
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Limits {
    pub(super) max_size: Option<u64>,
    pub(super) max_age: Option<Duration>,
}

impl Limits {
    pub(super) fn is_bounded(&self) -> bool {
        self.max_size.is_some() || self.max_age.is_some()
    }

    pub(super) fn max_value_len(&self) -> usize {
        let bound = self.max_size.and_then(|size| usize::try_from(size).ok());
        bound.unwrap_or(usize::MAX).min(MAX_VALUE_LEN)
    }

    #[inline]
    fn max_ticks(&self) -> Option<u64> {
        self.max_age.map(|age| ticks(age.as_millis().try_into().unwrap_or(u64::MAX)))
    }

    /// Whether a read now should replace `last`. Under `max_age` that is once in 3% of the age.
    #[inline]
    pub(super) fn should_record_read(&self, header: &Header, last: LastUse) -> bool {
        (self.max_size.is_some() && !last.was_read())
            || self.max_ticks().is_some_and(|max| last.age(header) > max / 32)
    }

    /// Whether a value is past `max_age`. It gets the 3% for which a read may have gone unrecorded.
    #[inline]
    pub(super) fn is_too_old(&self, header: &Header, last: LastUse) -> bool {
        self.max_ticks().is_some_and(|max| last.age(header) > max + max / 32 + 1)
    }

    /// No copy takes the files past this size.
    #[inline]
    pub(super) fn size_for_copies(&self) -> u64 {
        self.max_size.map_or(u64::MAX, |size| size.saturating_add(size / 4 - size / 128))
    }

    /// No insert takes the files past this size. The room above it is for the copies of one segment's
    /// values, and their index.
    #[inline]
    pub(super) fn size_for_inserts(&self) -> u64 {
        self.size_for_copies() - self.max_size.map_or(0, |size| size / 12)
    }

    /// The length at which a segment is sealed, in a store of `size` bytes whose head was made with
    /// the capacity `inherited`. Space comes back a segment at a time, yet files should be few.
    pub(super) fn segment_capacity(&self, size: u64, inherited: Option<u32>) -> usize {
        let wanted = match self.max_size {
            Some(max_size) => max_size / 16,
            // `mtac compact` knows no bound, and must not make a bounded store's eviction coarser.
            None => inherited.map_or(16 << 20, u64::from).max(size / 16),
        };
        let most = (size / 256).clamp(32 << 20, 1 << 30).min(sys::max_file_len() / 2);
        (wanted.min(most) as usize).max(FIRST_RECORD + 4 * HEADER_LEN)
    }
}
