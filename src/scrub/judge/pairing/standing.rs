//! What an equal inode number, or an equal size and mtime, is worth.
//!
//! Fresh and cloned disks repeat whole stat data, and a record does not say which disk it is of. So what
//! counts is where its name leads now, and failing that, how the disk's other files compare.

use crate::scrub::judge::{Disk, Sighting, Surroundings};
use crate::scrub::ledger::Records;

/// How far a record of another name can convict a file.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Standing {
    Sure,
    /// As below, or if the file is the only one of its disk that differs.
    UnlessCommon,
    /// If at least as many files of its disk agree with such records as differ.
    IfBorneOut,
}

pub(super) struct Weigher<'a> {
    pub(super) records: &'a Records,
    pub(super) around: &'a dyn Surroundings,
}

impl Weigher<'_> {
    /// `None` if the file is not the record's inode.
    pub(super) fn by_inode(&self, record: usize, file: &Sighting<'_>) -> Option<Standing> {
        let (then, now) = (self.records.baseline(record).stat_data, file.stat_data);
        // A deleted file's number goes to the next new one.
        let is_old_enough = |birth| birth <= then.ctime;
        if then.inode != now.inode
            || !self.around.birth_of(file).map_or(then.size == now.size, is_old_enough)
        {
            return None;
        }
        match self.around.disk_of(record, file) {
            Disk::Same => Some(Standing::Sure),
            Disk::Unknown => Some(Standing::UnlessCommon),
            Disk::Other => None,
        }
    }

    /// For a record whose name was vacated. `None` if the file cannot have come from there.
    pub(super) fn by_likeness(&self, record: usize, file: &Sighting<'_>) -> Option<Standing> {
        let (known, now) = (self.records.baseline(record), file.stat_data);
        let was_copied_since = now.ctime > known.time && now.ctime != now.mtime;
        match self.around.disk_of(record, file) {
            Disk::Same => Some(Standing::Sure),
            _ if was_copied_since => Some(Standing::Sure),
            Disk::Unknown => Some(Standing::IfBorneOut),
            Disk::Other => None,
        }
    }
}
