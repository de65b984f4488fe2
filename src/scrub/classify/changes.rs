//! What becomes of the records whose paths no longer have their files.

use super::classifier::{Classifier, FileSystem};
use super::file::FoundFile;
use super::scan::{Assessment, PathState, Scan};
use super::times::may_be_same_time;
use crate::scrub::Condition;
use crate::scrub::ledger::is_displaced;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum RecordChange {
    /// It goes, because a file under another name takes over its digest.
    Moved,
    /// A file under another name has its digest, but may only be a copy. So the record stays as
    /// missing under a displaced name, and is not reported.
    Copied,
    /// It stays, as missing.
    Missing,
    /// It stays as missing under a displaced name, because another file needs its own.
    Displaced,
    /// Its damaged file was restored or rewritten. The bad content may only have been put aside, so a
    /// known-bad record is added. This comes on top of any other change.
    Repaired,
}

impl Classifier<'_> {
    /// The records that change other than by getting a found file's digest or stat data. A deferred
    /// file for which `is_remembered` is false neither takes over a record nor displaces one.
    pub(crate) fn record_changes(
        &self,
        scan: &Scan,
        file_system: &dyn FileSystem,
        assessments: &[Assessment],
        is_remembered: &dyn Fn(usize) -> bool,
    ) -> impl Iterator<Item = (usize, RecordChange)> + use<> {
        let mut changes = Vec::from_iter(scan.states.iter().map(|state| match state {
            PathState::Gone => Some(RecordChange::Missing),
            PathState::Deferred => Some(RecordChange::Displaced),
            _ => None,
        }));
        let (mut repaired, known) = (scan.repaired.clone(), |record| self.records.baseline(record));
        for (number, assessment) in assessments.iter().enumerate() {
            let (file, is_remembered) = (scan.file(number), is_remembered(number));
            if let Some(own) = file.own.filter(|_| !is_remembered) {
                changes[own] = None;
            }
            let Some(record) = assessment.against() else { continue };
            if is_remembered && self.records.is_known_bad(record) {
                changes[record] = Some(RecordChange::Moved);
                // If the bad content is back in the place of the restored file, the good digest stays.
                if let Some(own) = file.own.filter(|own| known(*own).digest == known(record).digest)
                {
                    changes[own] = None;
                }
            }
            if is_remembered && !assessment.condition.is_damage() && known(record).bad_digest != 0 {
                repaired.push(record);
            }
            if assessment.has_moved || file.own == Some(record) {
                let is_copy = || {
                    assessment.condition == Condition::Moved
                        && self.may_return(record, &file, file_system)
                };
                changes[record] = (is_remembered && scan.states[record] == PathState::Gone)
                    .then(|| if is_copy() { RecordChange::Copied } else { RecordChange::Moved });
            }
        }
        let changes =
            changes.into_iter().enumerate().filter_map(|(at, change)| Some((at, change?)));
        changes.chain(repaired.into_iter().map(|record| (record, RecordChange::Repaired)))
    }

    /// Whether the record's own file may only be away, while `file` has its good content. A real move
    /// keeps the inode, or else the mtime and any damage.
    fn may_return(
        &self,
        record: usize,
        file: &FoundFile<'_>,
        file_system: &dyn FileSystem,
    ) -> bool {
        let (name, known) = (self.records.name(record), self.records.baseline(record));
        let has_same_time = may_be_same_time(known.stat_data.mtime, file.stat_data.mtime);
        !is_displaced(name)
            && known.stat_data.inode != file.stat_data.inode
            && (known.bad_digest != 0 || !has_same_time || file_system.is_under_empty_dir(record))
    }
}
