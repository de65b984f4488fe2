//! Which file a record was made from.
//!
//! Stat data does not say. Fresh disks, clones and subvolumes repeat inode numbers, and writes in one
//! tick of the clock share a ctime, so two *twins* can have one stat data and other bytes.

use std::fs::File;
use std::path::Path;

use super::examine::Subject;
use crate::hash::Hasher;
use crate::support::stat::{Stat, StatData, Volume, id_of};
use crate::support::sys;

/// What a record has in place of the inode number. Either half is enough to claim it.
///
/// The high half is of the file's identity, which takes a system call to learn. The low half is of
/// its inode number under the present mount, which takes none, and so serves until the next mount.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Mark(u64);

impl Mark {
    fn new(volume: &Volume, identity: u64, stat: &Stat) -> Self {
        let low = mounted_half(volume, stat).unwrap_or(identity as u32);
        Self(identity & !u64::from(u32::MAX) | u64::from(low))
    }

    /// For a record that only size and mtime can claim.
    pub(super) fn of_no_file(stat: &Stat) -> Self {
        Self(id_of(stat.data.inode, b"no file"))
    }

    pub(super) fn of(recorded: StatData) -> Self {
        Self(recorded.inode)
    }

    pub(super) fn on(self, stat_data: StatData) -> StatData {
        StatData { inode: self.0, ..stat_data }
    }

    /// Whether it was made from this file, since its disk was mounted.
    pub(super) fn is_of_mounted(self, volume: &Volume, stat: &Stat) -> bool {
        mounted_half(volume, stat) == Some(self.0 as u32)
    }

    /// Whether it is the bare inode number, which earlier releases write. It names no disk, so it
    /// goes to the first file that it fits, and is then replaced.
    pub(super) fn is_bare(self, stat: &Stat) -> bool {
        self.0 == stat.data.inode
    }

    pub(super) fn is_of_same_file(self, other: Self) -> bool {
        self.0 >> 32 == other.0 >> 32
    }
}

fn mounted_half(volume: &Volume, stat: &Stat) -> Option<u32> {
    let (high, low) = ((stat.data.inode >> 32) as u32, stat.data.inode as u32);
    Some(volume.mounting? as u32 ^ low ^ high.wrapping_mul(0x9e37_79b9))
}

fn identity_on(volume: &Volume, path: &Path, open: Option<&File>, stat: &Stat) -> Option<u64> {
    Some(id_of(volume.id, &sys::file_id(volume, path, open, stat).ok()?.to_be_bytes()))
}

/// The mark that the file would get now.
pub(super) fn mark_on(volume: &Volume, file: Subject<'_>, open: Option<&File>) -> Option<Mark> {
    Some(Mark::new(volume, identity_on(volume, file.path, open, &file.stat)?, &file.stat))
}

impl Hasher {
    /// Names this file on this disk, through renames, edits in place, mounts and reboots.
    ///
    /// Two identities can differ for one file: if its disk is in another enclosure, or if its file
    /// system makes inode numbers up. `None` if the file cannot be asked.
    pub(crate) fn identity(&self, path: &Path, open: Option<&File>, stat: &Stat) -> Option<u64> {
        identity_on(&self.shared.volumes.of(path, stat)?, path, open, stat)
    }

    /// The mark for a new record of the file. `None` if its stat data vouches for nothing.
    pub(super) fn mark(&self, file: Subject<'_>, open: &File) -> Option<Mark> {
        let volume = self.shared.volumes.vouching(file.path, &file.stat)?;
        sys::is_on_disk(&volume, file.path, Some(open))
            .then(|| mark_on(&volume, file, Some(open)))?
    }
}
