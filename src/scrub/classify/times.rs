//! Which mtimes are the same to a scrub: those that a copy, or a file system that keeps local time,
//! can make of one another.

use std::iter;
use std::ops::RangeInclusive;

use crate::support::clock::DAY;
use crate::support::stat::NANOS_PER_SECOND as SECOND;

const HOUR: i64 = DAY / 24;

/// The precision of the times of FAT, of archives, of exFAT, of common programming interfaces and of NTFS.
const TICKS: [i64; 6] = [2 * SECOND, SECOND, SECOND / 100, SECOND / 1000, SECOND / 1_000_000, 100];

/// The times that may have been rounded to `now`.
pub(super) fn rounded_to(now: i64) -> RangeInclusive<i64> {
    let tick = TICKS.into_iter().find(|tick| now % tick == 0).unwrap_or(1);
    now.saturating_sub(tick - 1)..=now.saturating_add(tick - 1)
}

/// The times that may have become `now`, the likeliest first.
pub(super) fn origins_of(now: i64) -> impl Iterator<Item = RangeInclusive<i64>> {
    let (first, last) = rounded_to(now).into_inner();
    let shifts = iter::once(0).chain((1..24).flat_map(|hours| [hours * HOUR, -hours * HOUR]));
    shifts.map(move |shift| first.saturating_add(shift)..=last.saturating_add(shift))
}

pub(super) fn may_be_same_time(before: i64, now: i64) -> bool {
    before.abs_diff(now) < DAY as u64 && origins_of(now).any(|times| times.contains(&before))
}

/// Whether two files are unlikely to have this time by chance.
pub(super) fn has_fraction(time: i64) -> bool {
    time % SECOND != 0
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_rounding_and_time_zones_leave_a_time_the_same() {
        let (even, fraction) = (1_700_000_000 * SECOND, 123_456_789);
        for (before, now, expected) in [
            (fraction, fraction, true),
            (fraction, 123_456_700, true),
            (fraction, 123_000_000, true),
            (fraction, 0, true),
            (fraction, 2 * SECOND, true),
            (SECOND, 0, true),
            (fraction, fraction - HOUR, true),
            (fraction, 9 * HOUR, true),
            (fraction, fraction + 2, false),
            (fraction, fraction + SECOND, false),
            (0, SECOND, false),
            (0, 2 * SECOND, false),
            (0, fraction, false),
            (0, DAY, false),
        ] {
            assert_eq!(may_be_same_time(even + before, even + now), expected, "{before} to {now}");
        }
        assert!(!may_be_same_time(i64::MIN, i64::MAX) && !may_be_same_time(i64::MAX, i64::MIN));
    }
}
