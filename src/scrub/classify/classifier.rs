//! The records of one scrub, and assessing a file without knowing of the others.

use std::sync::OnceLock;

use super::evidence::Clue::{BadContent, Content, Inode};
use super::evidence::{Among, Clue, Mtime, RANKING};
use super::file::FoundFile;
use super::index::Index;
use super::scan::Assessment;
use crate::scrub::Condition;
use crate::scrub::ledger::{Baseline, Records};

/// Whether a record's file is, or was, on the disk of a found file.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum DiskMatch {
    Same,
    /// Also if the record's path leads to another file with the found one's inode number.
    Other,
    /// It is not on the found file's disk now, but that disk may have been mounted there.
    Unknown,
}

/// Facts that cost too much to gather for every file.
pub(crate) trait FileSystem {
    fn disk_of(&self, record: usize, file: &FoundFile<'_>) -> DiskMatch;
    /// Whether the record's path has no file, or plainly another than its own, which may be `file`.
    fn has_left(&self, record: usize, file: &FoundFile<'_>) -> bool;
    /// Whether the nearest directory that exists above the record's path is empty, as a mount point is.
    fn is_under_empty_dir(&self, record: usize) -> bool;
    /// When the file was created, where that is recorded.
    fn birth_time(&self, file: &FoundFile<'_>) -> Option<i64>;
}

pub(crate) struct Classifier<'a> {
    pub(super) records: &'a Records,
    /// For each record, whether it is inside the scrubbed paths.
    pub(super) covered: &'a [bool],
    /// For the records outside and inside, an index for each set of clues. Each is built when it is
    /// first needed, so a scrub in which nothing has changed builds none.
    indexes: [[OnceLock<Index<'a>>; 32]; 2],
}

impl<'a> Classifier<'a> {
    pub(crate) fn new(records: &'a Records, covered: &'a [bool]) -> Self {
        Self { records, covered, indexes: Default::default() }
    }

    pub(super) fn index(&self, clues: &'static [Clue], is_inside: bool) -> &Index<'a> {
        let set: usize = clues.iter().map(|clue| 1 << *clue as u8).sum();
        self.indexes[usize::from(is_inside)][set].get_or_init(|| {
            let is_wanted = |number: &usize| {
                self.covered[*number] == is_inside
                    && (clues == [BadContent] || !self.records.is_known_bad(*number))
            };
            Index::new(self.records, clues, (0..self.records.len()).filter(is_wanted))
        })
    }

    /// The records that match `file`, first those inside the scrubbed paths.
    pub(super) fn matches(
        &self,
        clues: &'static [Clue],
        mtime: Mtime,
        file: &FoundFile<'_>,
    ) -> impl Iterator<Item = usize> {
        [true, false].into_iter().flat_map(move |side| self.index(clues, side).matches(file, mtime))
    }

    /// The records with the file's inode number and mtime, on whatever disk.
    fn links(&self, file: &FoundFile<'_>) -> impl Iterator<Item = Baseline> {
        self.matches(&[Inode], Mtime::Exact, file).map(|record| self.records.baseline(record))
    }

    /// Whether the file looks damaged beside `hint`, or a record of its path or its inode.
    pub(crate) fn may_be_damaged(&self, file: &FoundFile<'_>, hint: Option<&Baseline>) -> bool {
        let own = file.own.map(|own| self.records.baseline(own));
        let mut all = own.into_iter().chain(hint.copied()).chain(self.links(file));
        !own.is_some_and(|own| file.holds(&own)) && all.any(|it| file.compare(&it).is_damage())
    }

    /// The file's assessment, or `None` if that depends on what else the scrub finds.
    pub(crate) fn assess_alone(&self, file: &FoundFile<'_>) -> Option<Assessment> {
        let (now, mut assessment) = (file.stat_data, Assessment::NEW);
        let has = |clues, mtime, is_inside| {
            self.index(clues, is_inside).matches(file, mtime).next().is_some()
        };
        let has_good_content = || now.size > 0 && has(&[Content], Mtime::Any, true);
        if let Some(own) = file.own {
            let known = self.records.baseline(own);
            let (then, condition) = (known.stat_data, file.compare(&known));
            assessment = Assessment::of(condition, own, false);
            if then == now {
                return Some(assessment);
            } else if condition == Condition::Ok {
                // A file that was cut to nothing may have been moved over an empty one.
                let was_emptied = now.size == 0
                    && then.inode != now.inode
                    && self.links(file).any(|other| !file.holds(&other));
                return (!was_emptied).then_some(assessment);
            } else if condition.is_damage() {
                let is_same_file = known.bad_digest == file.bad_digest_for(&known)
                    || (then.inode, then.size) == (now.inode, now.size);
                return (is_same_file && !has_good_content()).then_some(assessment);
            }
        }
        // The file is new or edited, unless some row of the ranking may pair it. Each row needs
        // the mtime or the content, so no clues at all ask whether any record has that mtime.
        if has(&[], Mtime::Shifted, true)
            || has_good_content()
            || self.matches(&[BadContent], Mtime::Any, file).next().is_some()
        {
            None
        } else if !has(&[], Mtime::Shifted, false) {
            Some(assessment)
        } else if file.own.is_none() && now.size > 0 && has(&[Content], Mtime::Shifted, false) {
            Some(Assessment { is_copy_from_outside: true, ..assessment })
        } else {
            let mut rows =
                RANKING.iter().filter(|row| matches!(row.among, Among::All | Among::Outside));
            (!rows.any(|row| has(row.clues, row.mtime, false))).then_some(assessment)
        }
    }
}
