//! A file that has been read, and comparing it with one record.

use std::iter;

use super::times::{may_be_same_time, rounded_to};
use crate::hash::Digest;
use crate::scrub::Condition;
use crate::scrub::ledger::{Baseline, digest_prefix};
use crate::support::stat::StatData;

#[derive(Clone, Copy)]
pub(crate) struct FoundFile<'a> {
    /// Its path, as the ledger spells it.
    pub(crate) name: &'a [u8],
    /// The number of the record with that name.
    pub(crate) own: Option<usize>,
    pub(crate) stat_data: StatData,
    pub(crate) device: u64,
    pub(crate) digest: Digest,
    /// Its digests under the algorithms of records that may be of this file.
    pub(crate) others: &'a [Digest],
}

impl FoundFile<'_> {
    /// The file's condition, if it is the one that `known` was made from.
    pub(crate) fn compare(&self, known: &Baseline) -> Condition {
        let (then, now) = (known.stat_data, self.stat_data);
        if self.holds(known) {
            Condition::Ok
        } else if then == now {
            Condition::Corrupt
        } else if may_be_same_time(then.mtime, now.mtime)
            // The record is of a copy whose mtime was rounded, and this is the original. An edit
            // would be later than the last reading.
            || now.mtime < known.verified_at && rounded_to(then.mtime).contains(&now.mtime)
            // Crashes, full disks and failed copies leave empty files, with a new mtime.
            || now.size == 0
            || known.bad_digest == self.bad_digest_for(known)
            // A damaged file was touched. Its record keeps the good mtime, and has the time of the
            // touch only as its ctime.
            || known.bad_digest != 0 && then.ctime == now.mtime.saturating_add(1)
        {
            Condition::Suspect
        } else {
            Condition::Edited
        }
    }

    pub(super) fn digests(&self) -> impl Iterator<Item = Digest> {
        iter::once(self.digest).chain(self.others.iter().copied())
    }

    /// The digest that can be compared with that of `known`.
    fn digest_for(&self, known: &Baseline) -> Digest {
        let algorithm = known.digest.algorithm();
        self.digests().find(|digest| digest.algorithm() == algorithm).unwrap_or(self.digest)
    }

    pub(super) fn bad_digest_for(&self, known: &Baseline) -> u64 {
        digest_prefix(self.digest_for(known))
    }

    /// Whether the file has the good content of `known`.
    pub(crate) fn holds(&self, known: &Baseline) -> bool {
        self.digest_for(known) == known.digest
    }

    /// The record for this file, if it was read at `time`. If it is damaged, `good` is the record
    /// that says so.
    pub(crate) fn baseline(&self, time: i64, good: Option<&Baseline>) -> Baseline {
        let Some(good) = good else { return Baseline::new(self.digest, self.stat_data, time) };
        let mut stat_data = good.stat_data;
        if stat_data != self.stat_data {
            // The inode lets the next scrub follow a rename. The ctime is off by one, so that a
            // suspect file is not called corrupt then.
            stat_data.inode = self.stat_data.inode;
            stat_data.ctime = self.stat_data.ctime.saturating_add(1);
        }
        Baseline { stat_data, is_missing: false, bad_digest: self.bad_digest_for(good), ..*good }
    }
}
