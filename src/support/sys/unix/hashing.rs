//! The system calls that the hashing layer adds.

#[cfg_attr(not(any(target_os = "linux", target_vendor = "apple")), path = "../no_attributes.rs")]
mod attributes;

use std::borrow::Cow;
use std::fs::{DirBuilder, File, OpenOptions};
use std::io;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

pub(crate) use self::attributes::*;
use super::path_of;
use crate::support::stat::Stat;
use crate::support::sys::bytes_of;

pub(crate) fn usual_cache_dir() -> Option<PathBuf> {
    Some(std::env::home_dir()?.join(".cache"))
}

pub(crate) fn usual_state_dir() -> Option<PathBuf> {
    Some(std::env::home_dir()?.join(".local/state"))
}

pub(crate) fn create_private_dirs(dir: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(dir)
}

/// Creates an empty file or renews its mtime, never through a link.
pub(crate) fn touch_marker(path: &Path) -> io::Result<()> {
    let flags = libc::O_NOFOLLOW | libc::O_NONBLOCK;
    let marker = OpenOptions::new().append(true).create(true).custom_flags(flags).open(path)?;
    marker.set_modified(SystemTime::now())
}

/// The bytes of a path with `/` as its only separator.
pub(crate) fn with_slashes(path: &[u8]) -> Cow<'_, [u8]> {
    path.into()
}

/// The path of `name` in `dir`.
pub(crate) fn join(dir: &Path, name: &[u8]) -> PathBuf {
    let mut path = PathBuf::with_capacity(bytes_of(dir).len() + 1 + name.len());
    path.extend([dir, &path_of(name)]);
    path
}

/// The path to the file of exactly this name.
pub(crate) fn exact(path: &Path) -> Cow<'_, Path> {
    path.into()
}

/// The absolute path, without links.
pub(crate) fn resolve(path: &Path) -> io::Result<PathBuf> {
    path.canonicalize()
}

/// Waits for a `write` call that is under way on the file.
///
/// A write sets the timestamps first and copies its bytes afterwards, so a long one could change the
/// content under stat data that already looks old. On ext4, tmpfs and Btrfs this seek takes the inode
/// lock that the write holds. It moves the file offset.
pub(crate) fn wait_for_writes(file: &File) {
    let _ = rustix::fs::seek(file, rustix::fs::SeekFrom::Data(0));
}

/// Here a write moves the timestamps at once, so an open writer does not matter.
pub(crate) fn has_writer(_: &File) -> bool {
    false
}

#[cfg(feature = "monitor")]
pub(crate) fn has_writer_at(_: &Path) -> bool {
    false
}

/// Whether the kernel makes the file's content up as it is read, as in /proc and /sys.
#[cfg(target_os = "linux")]
pub(crate) fn is_synthetic(file: &File, stat: &Stat) -> bool {
    // Such files occupy no blocks, and their file systems report no capacity. That holds for
    // kinds not invented yet, where a list of magic numbers would not. ramfs looks the same, but
    // its files have blocks unless they are empty.
    !stat.has_blocks && rustix::fs::fstatfs(file).map_or(true, |system| system.f_blocks == 0)
}

#[cfg(not(target_os = "linux"))]
pub(crate) fn is_synthetic(_: &File, stat: &Stat) -> bool {
    // APFS gives no blocks to empty or compressed files either, but macOS has no such files.
    !stat.has_blocks && cfg!(not(target_vendor = "apple"))
}

/// Only Linux can tell how much of a file is dirty.
#[cfg(not(target_os = "linux"))]
pub(crate) fn dirty_len(_: &File, _: &Stat, _is_overlay: bool) -> Option<u64> {
    None
}

/// Not `sync_data`, which on macOS empties the drive's cache even for a clean file.
#[cfg(not(target_os = "linux"))]
pub(crate) fn write_back(file: &File, _is_overlay: bool) -> io::Result<()> {
    Ok(rustix::fs::fsync(file)?)
}
