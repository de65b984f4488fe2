//! When stat data can vouch for a file's content.
//!
//! A second write within the same tick of the file system's clock leaves the timestamps as they
//! were. So a digest is kept only if its reading began after the tick of the last write had passed.

use crate::support::stat::{NANOS_PER_SECOND, StatData};

/// Covers the kernel's coarse clock, at most 10 ms behind, plus a 10 ms (exFAT) or 16 ms (SMB) tick.
const MARGIN: i64 = 30_000_000;

/// What must be unchanged for a remembered digest to be used.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Trust {
    /// Size, mtime, ctime, inode and disk. No ordinary program can change a file and keep them. Where
    /// a file system makes them up, as images, FAT and FUSE do, files are read every time.
    #[default]
    Strict,
    /// Size and mtime alone, for restored workspaces and for mounts whose ctime and inode
    /// mean nothing. It misses an edit that keeps the size and restores the mtime.
    SizeAndMtime,
}

impl Trust {
    pub(crate) fn accepts(self, recorded: StatData, current: StatData) -> bool {
        match self {
            Self::Strict => recorded == current,
            Self::SizeAndMtime => (recorded.size, recorded.mtime) == (current.size, current.mtime),
        }
    }
}

/// From when any write gets a later timestamp than `time`. A whole second may come from a file
/// system that keeps only whole seconds, or on FAT only even ones.
fn settles_at(time: i64) -> i64 {
    let tick = if time % NANOS_PER_SECOND == 0 { 2 * NANOS_PER_SECOND } else { 0 };
    time.saturating_add(tick + MARGIN)
}

/// From when a reading holds for as long as the stat data does. An mtime that is ahead of the ctime was
/// set by a program, and the next write will move it back.
pub(crate) fn vouches_from(stat_data: StatData) -> i64 {
    settles_at(stat_data.ctime).max(settles_at(stat_data.mtime.min(stat_data.ctime)))
}

/// From when a reading may go into the table.
pub(crate) fn recordable_at(stat_data: StatData) -> i64 {
    settles_at(stat_data.mtime).max(settles_at(stat_data.ctime))
}

/// From when a reading may go into attributes, which keep only the mtime's second.
pub(crate) fn taggable_at(stat_data: StatData) -> i64 {
    let next_second =
        (stat_data.mtime.div_euclid(NANOS_PER_SECOND) + 1).saturating_mul(NANOS_PER_SECOND);
    // Under a fine ctime, a whole-second mtime was set by a program, not rounded by the file system.
    let is_coarse = stat_data.ctime % NANOS_PER_SECOND == 0;
    let tick_end = if is_coarse { settles_at(stat_data.mtime) } else { stat_data.mtime };
    next_second.saturating_add(MARGIN).max(tick_end)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Plays a file system with each tick: whenever the rule lets a reading be kept, a write right
    /// after it must change what was recorded.
    #[test]
    fn a_write_after_a_kept_reading_always_shows() {
        const MS: i64 = 1_000_000;
        let mut rng = fastrand::Rng::with_seed(1);
        for tick in [1, 100, 4 * MS, 10 * MS, 16 * MS, 1000 * MS, 2000 * MS] {
            let (mut recorded, mut tagged) = (0, 0);
            for _ in 0..50_000 {
                let written = 1_700_000_000_000 * MS + rng.i64(0..4000 * MS);
                let span = [50 * MS, 4000 * MS][rng.usize(..2)];
                let read = written + rng.i64(0..span);
                let [first, second] =
                    [written, read].map(|time| (time - rng.i64(0..10 * MS)) / tick * tick);
                let stat_data = StatData { mtime: first, ctime: first, ..StatData::default() };
                if read >= recordable_at(stat_data) {
                    assert!(second > first, "tick {tick}: written {written}, read {read}");
                    recorded += 1;
                }
                if read >= taggable_at(stat_data) {
                    assert!(
                        second / NANOS_PER_SECOND > first / NANOS_PER_SECOND,
                        "tick {tick}: {written}, {read}"
                    );
                    tagged += 1;
                }
            }
            assert!(recorded > 5000 && tagged > 5000, "tick {tick}: the rule keeps too little");
        }
    }
}
