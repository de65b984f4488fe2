//! Reading one file, and telling damage from an edit.

use std::fs::File;
use std::path::Path;
use std::thread;
use std::time::Duration;

use super::Condition;
use super::format::{Baseline, State};
use crate::Result;
use crate::hash::cache::examine::{Subject, unstable};
use crate::hash::cache::freshness::{taggable_at, vouches_from};
use crate::hash::read::Reading;
use crate::hash::xattr::{self, Tagging};
use crate::hash::{Digest, Hasher, Trust};
use crate::support::clock::{self, DAY};
use crate::support::stamp::{NANOS_PER_SECOND as SECOND, Stamp, Stat};
use crate::support::sys;

const HOUR: i64 = DAY / 24;

/// A stamp that settles later than this is from another clock, and is not waited for.
const MAX_WAIT: Duration = Duration::from_secs(3);

pub(super) struct Judge<'a> {
    pub(super) hasher: &'a Hasher,
    pub(super) cwd: &'a Path,
    pub(super) started: i64,
    pub(super) accepts: bool,
    pub(super) is_dry: bool,
    /// Whether the hasher's table has anything to take over.
    pub(super) has_records: bool,
}

pub(super) struct Judgement {
    pub(super) condition: Condition,
    pub(super) digest: Digest,
    pub(super) expected: Option<Digest>,
    /// What the ledger should hold from now on. `None` if the file gives nothing to go by.
    pub(super) baseline: Option<Baseline>,
    pub(super) is_untagged: bool,
}

impl Judge<'_> {
    /// `path` is as the walk found it, and `known` the ledger's baseline for it.
    pub(super) fn judge(
        &self,
        path: &Path,
        resolved: &Path,
        stat: Stat,
        known: Option<Baseline>,
    ) -> Result<Judgement> {
        let settings = &self.hasher.shared.settings;
        // A write in the tick of the reading would leave the stamp as it is, and look like rot.
        let settles_at = |stamp| {
            Some(vouches_from(stamp))
                .filter(|at| clock::duration(at.saturating_sub(settings.clock.now())) < MAX_WAIT)
        };
        if let Some(at) = settles_at(stat.stamp).filter(|at| *at > self.started) {
            thread::sleep(clock::duration(at.saturating_sub(settings.clock.now())));
        }
        if settings.xattr && !self.is_dry {
            self.hasher.wait_until_settled(stat.stamp, self.started);
        }
        let (file, reading) = self.hasher.read(path)?;
        let digest = reading.digest;
        let mut judgement = Judgement {
            condition: Condition::New,
            digest,
            expected: None,
            baseline: None,
            is_untagged: false,
        };
        let Some(stat) = reading.stat else { return Ok(judgement) };

        let before = known.or_else(|| self.inherited(path, resolved, &file, stat));
        let time = reading.started.max(known.map_or(0, |known| known.time.saturating_add(1)));
        let mut next =
            Baseline { digest, stamp: stat.stamp, state: State::Present, time, damage: 0 };
        if let Some(before) = before {
            let comparable = self.digest_as(before.digest, path, &reading)?;
            judgement.condition = compare(&before, comparable, stat.stamp, settings.trust);
            judgement.expected =
                Some(before.digest).filter(|_| judgement.condition != Condition::New);
            if judgement.condition.is_damage() && self.accepts {
                judgement.condition = Condition::Accepted;
            } else if judgement.condition.is_damage() {
                next =
                    Baseline { state: State::Present, time, damage: mark_of(comparable), ..before };
            }
            if !self.is_dry
                && (next.damage != 0
                    || before.damage != 0
                    || judgement.condition == Condition::Accepted)
            {
                self.hasher.note_damage(path, &file, &stat, (next.damage == 0).then_some(digest));
            }
        }
        if next.damage == 0
            && settings.cache
            && settings.xattr
            && !self.is_dry
            && reading.started >= taggable_at(stat.stamp)
        {
            judgement.is_untagged =
                matches!(xattr::write_tag(&file, stat.stamp, &digest, true), Tagging::Impossible);
            // Writing attributes moves the ctime.
            let is_same = |after: &Stat| Trust::SizeAndMtime.accepts(stat.stamp, after.stamp);
            next.stamp = sys::fstat(&file).ok().filter(is_same).unwrap_or(stat).stamp;
        }
        let is_settled = settles_at(stat.stamp).is_none_or(|at| at <= reading.started);
        Ok(Judgement { baseline: (is_settled || next.damage != 0).then_some(next), ..judgement })
    }

    /// The digest of what was read, under the algorithm of `other`.
    fn digest_as(&self, other: Digest, path: &Path, reading: &Reading) -> Result<Digest> {
        if other.algorithm() == reading.digest.algorithm() {
            return Ok(reading.digest);
        }
        let (_, again) = self.hasher.with_algorithm(other.algorithm()).read(path)?;
        if again.stat == reading.stat { Ok(again.digest) } else { Err(unstable(path)) }
    }

    /// A baseline from the file's attributes or from the hasher's table: the one that is of this
    /// version of the file, and of two, the attribute's, which no later hashing replaces.
    fn inherited(&self, path: &Path, resolved: &Path, file: &File, stat: Stat) -> Option<Baseline> {
        let baseline =
            |digest, stamp| Baseline { digest, stamp, state: State::Present, time: 0, damage: 0 };
        let records = [path, resolved]
            .into_iter()
            .filter(|_| self.has_records)
            .flat_map(|path| self.hasher.records_of(Subject::new(self.cwd, path, stat)));
        let records: Vec<_> = records.map(|record| baseline(record.digest, record.stamp)).collect();
        let tag = self
            .hasher
            .store()
            .and_then(|_| xattr::read_open_tag(file, self.hasher.algorithm(), stat.stamp).ok()?);
        let from_tag = tag.map(|tag| {
            // Only whole seconds are known, and a fraction that is not must not pass for an edit.
            let mtime = stat.stamp.mtime.saturating_add(
                tag.mtime.saturating_sub(stat.stamp.mtime / SECOND).saturating_mul(SECOND),
            );
            baseline(tag.digest, Stamp { mtime, ..stat.stamp })
        });
        records
            .into_iter()
            .chain(from_tag)
            .max_by_key(|found| found.stamp.mtime == stat.stamp.mtime)
    }
}

/// Never 0.
fn mark_of(digest: Digest) -> u64 {
    digest.as_bytes().first_chunk().map_or(0, |start| u64::from_be_bytes(*start)).max(1)
}

fn compare(before: &Baseline, digest: Digest, stamp: Stamp, trust: Trust) -> Condition {
    if digest == before.digest {
        Condition::Ok
    } else if trust.accepts(before.stamp, stamp) {
        Condition::Corrupt
    } else if may_be_same_time(before.stamp.mtime, stamp.mtime) || before.damage == mark_of(digest)
    {
        Condition::Suspect
    } else if before.state == State::Gone {
        Condition::New
    } else {
        Condition::Edited
    }
}

/// Whether copying, or a file system that keeps local time, could have made `now` of `before`.
fn may_be_same_time(before: i64, now: i64) -> bool {
    let moved = now.saturating_sub(before);
    let hours = moved.saturating_add(HOUR / 2).div_euclid(HOUR);
    // The ticks of NTFS, of common programming interfaces, of exFAT, of archives and of FAT.
    let ticks = [1, 100, SECOND / 1_000_000, SECOND / 1000, SECOND / 100, SECOND, 2 * SECOND];
    hours.abs() < 24
        && ticks.iter().any(|tick| now % tick == 0 && (moved - hours * HOUR).abs() < *tick)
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
