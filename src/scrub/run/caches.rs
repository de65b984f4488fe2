//! A file's final condition, and updating its attributes and the hasher's caches to match.

use std::fs::File;
use std::path::Path;

use super::scanner::Scanner;
use crate::hash::Trust;
use crate::hash::cache::freshness::taggable_at;
use crate::hash::xattr::{self, Earlier, Tagging};
use crate::scrub::Condition;
use crate::scrub::classify::{Assessment, FoundFile};
use crate::scrub::ledger::Baseline;
use crate::support::stat::{Stat, StatData};
use crate::support::sync::lock;
use crate::support::sys::{self, Links};

/// An assessment, with `--accept` and the file's hint taken into account.
pub(super) struct Outcome {
    pub(super) condition: Condition,
    /// The record or the hint that the file was compared with.
    pub(super) before: Option<Baseline>,
    /// The file is damaged or was, so the hasher's list of damaged files must be updated.
    concerns_caches: bool,
}

impl Outcome {
    /// Whether the file, which is good now, has a tag of other content under its present mtime. Such
    /// a tag would travel with each copy, and make it look corrupt.
    fn has_wrong_tag(&self, open: &File, file: &FoundFile<'_>) -> bool {
        let is_superseded = |digest| self.before.is_some_and(|before| before.digest == digest);
        self.has_new_content()
            && xattr::any_open_tag(open, file.digest.algorithm(), file.stat_data).is_some_and(
                |tag| {
                    tag.is_current
                        && tag.digest != file.digest
                        && (self.concerns_caches || is_superseded(tag.digest))
                },
            )
    }

    fn has_new_content(&self) -> bool {
        self.concerns_caches || self.condition == Condition::Edited
    }
}

impl Scanner<'_> {
    pub(super) fn outcome(
        &self,
        file: &FoundFile<'_>,
        assessment: Assessment,
        hint: Option<&Baseline>,
    ) -> Outcome {
        let baseline = |number| self.snapshot.records.baseline(number);
        let (condition, before) = match (assessment.against(), hint) {
            (None, Some(hint)) => (file.compare(hint), Some(*hint)),
            (_, Some(hint)) if assessment.condition == Condition::Edited && !file.holds(hint) => {
                (file.compare(hint), Some(*hint))
            }
            (against, _) => (assessment.condition, against.map(baseline)),
        };
        let displaced = file.own.filter(|_| file.own != assessment.against()).map(baseline);
        let is_accepted = condition.is_damage() && self.scrub.accepts;
        Outcome {
            concerns_caches: condition.is_damage()
                || before.iter().chain(&displaced).any(|known| known.bad_digest != 0),
            condition: if is_accepted { Condition::Accepted } else { condition },
            before,
        }
    }

    /// As [`Self::update_caches`], for a file that was read some time ago.
    pub(super) fn update_caches_later(
        &self,
        outcome: &Outcome,
        file: &FoundFile<'_>,
        read_at: i64,
    ) -> StatData {
        if !outcome.has_new_content() && !self.hasher.shared.settings.xattr {
            return file.stat_data;
        }
        // A file that has changed since must not be given what was read.
        let is_same = |stat: &Stat| {
            stat.data == file.stat_data
                || outcome.condition.is_damage()
                    && Trust::SizeAndMtime.accepts(file.stat_data, stat.data)
        };
        let path = self.snapshot.path_for(file.name);
        match sys::open_regular(&path, Links::Follow) {
            Ok((open, stat)) if is_same(&stat) => {
                self.update_caches(&path, &open, &stat, outcome, file, read_at)
            }
            _ => file.stat_data,
        }
    }

    /// Keeps the caches from answering for a damaged file, and tags a good one. Returns the stat
    /// data that the file has then.
    pub(super) fn update_caches(
        &self,
        path: &Path,
        open: &File,
        stat: &Stat,
        outcome: &Outcome,
        file: &FoundFile<'_>,
        read_at: i64,
    ) -> StatData {
        let (settings, stat_data) = (&self.hasher.shared.settings, file.stat_data);
        let good = Some(file.digest).filter(|_| !outcome.condition.is_damage());
        if outcome.concerns_caches && !self.scrub.is_dry {
            self.hasher.note_damage(path, open, stat, good);
        }
        let may_tag = settings.cache && !self.scrub.is_dry && read_at >= taggable_at(stat_data);
        let Some(good) = good.filter(|_| may_tag) else { return stat_data };
        let earlier = match outcome.has_wrong_tag(open, file) {
            true => Earlier::Go,
            false if !settings.xattr => return stat_data,
            false if outcome.condition == Condition::Accepted => Earlier::Go,
            false => Earlier::Yield,
        };
        if let Tagging::Impossible = xattr::write_tag(open, stat_data, &good, earlier) {
            lock(&self.untagged).get_or_insert_with(|| (0, path.to_owned())).0 += 1;
        }
        // Writing attributes moves the ctime.
        let after = sys::fstat(open).ok().map(|after| after.data);
        let after = after.filter(|after| Trust::SizeAndMtime.accepts(stat_data, *after));
        after.unwrap_or(stat_data)
    }
}
