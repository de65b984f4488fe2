//! Which file a record was made from.
//!
//! Stat data does not say. Fresh disks, clones and subvolumes repeat inode numbers, and writes in one
//! tick of the clock share a ctime, so two files can have equal stat data and different bytes. The
//! manual calls them *twins*.

use std::fs::File;
use std::path::Path;

use super::file::NamedFile;
use crate::hash::Hasher;
use crate::support::stat::{Stat, StatData, Volume, id_of};
use crate::support::sys;

/// What a record has in place of the inode number. It is a file's record if either half matches.
///
/// The high half comes from the file's [identity](Hasher::identity), which takes a system call to learn.
/// The low half comes from its inode number and the present mount. It takes no system call, and is
/// valid until the disk is mounted again.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct FileId(u64);

impl FileId {
    fn new(volume: &Volume, identity: u64, stat: &Stat) -> Self {
        let low = mounted_half(volume, stat).unwrap_or(identity as u32);
        Self(identity & !u64::from(u32::MAX) | u64::from(low))
    }

    /// Matches no file, so the record serves only where size and mtime are trusted.
    pub(super) fn unknown(stat: &Stat) -> Self {
        Self(id_of(stat.data.inode, b"no file"))
    }

    pub(super) fn of_record(recorded: StatData) -> Self {
        Self(recorded.inode)
    }

    pub(super) fn stored_in(self, stat_data: StatData) -> StatData {
        StatData { inode: self.0, ..stat_data }
    }

    /// Whether it was made from this file, since its disk was mounted.
    pub(super) fn matches_on_this_mount(self, volume: &Volume, stat: &Stat) -> bool {
        mounted_half(volume, stat) == Some(self.0 as u32)
    }

    /// Whether it is just the inode number, as in older tables. That names no disk, so the first file
    /// with the same stat data gets the record, and puts its own id in it.
    pub(super) fn is_plain_inode(self, stat: &Stat) -> bool {
        self.0 == stat.data.inode
    }

    pub(super) fn has_same_identity(self, other: Self) -> bool {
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

/// The id that the file would get now.
pub(super) fn file_id_on(
    volume: &Volume,
    file: NamedFile<'_>,
    open: Option<&File>,
) -> Option<FileId> {
    Some(FileId::new(volume, identity_on(volume, file.path, open, &file.stat)?, &file.stat))
}

impl Hasher {
    /// Names this file on this disk, through renames, edits in place, mounts and reboots.
    ///
    /// Two identities can differ for one file: if its disk is in another enclosure, or if its file
    /// system makes inode numbers up. `None` if the file cannot be asked.
    pub(crate) fn identity(&self, path: &Path, open: Option<&File>, stat: &Stat) -> Option<u64> {
        identity_on(&self.shared.volumes.of(path, stat)?, path, open, stat)
    }

    /// The id for a new record of the file. `None` if its stat data vouches for nothing.
    pub(super) fn file_id_for_record(&self, file: NamedFile<'_>, open: &File) -> Option<FileId> {
        let volume = self.shared.volumes.vouching(file.path, &file.stat)?;
        sys::is_on_disk(&volume, file.path, Some(open))
            .then(|| file_id_on(&volume, file, Some(open)))?
    }
}
