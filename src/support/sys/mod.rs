//! Everything that depends on the operating system or the processor.

#[cfg(not(unix))]
compile_error!("mtac needs a Unix-like system");

#[cfg(feature = "hash")]
mod hashing;
#[cfg(feature = "content")]
mod process;

use std::ffi::OsStr;
use std::fs::{File, Metadata, OpenOptions, Permissions};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::Path;
use std::time::UNIX_EPOCH;

use memmap2::{Mmap, MmapOptions};

#[cfg(feature = "hash")]
pub(crate) use self::hashing::*;
#[cfg(feature = "content")]
pub(crate) use self::process::*;
use super::stamp::{NANOS_PER_SECOND, Stamp};

pub(crate) fn bytes_of<T: AsRef<OsStr> + ?Sized>(name: &T) -> &[u8] {
    name.as_ref().as_bytes()
}

#[cfg(any(feature = "git", feature = "hash"))]
pub(crate) fn path_of(bytes: &[u8]) -> &Path {
    Path::new(OsStr::from_bytes(bytes))
}

pub(super) fn stamp_of(metadata: &Metadata) -> Stamp {
    let nanos = |seconds: i64, rest| seconds.saturating_mul(NANOS_PER_SECOND).saturating_add(rest);
    Stamp {
        size: metadata.len(),
        mtime: nanos(metadata.mtime(), metadata.mtime_nsec()),
        ctime: nanos(metadata.ctime(), metadata.ctime_nsec()),
        inode: metadata.ino(),
    }
}

/// When the file was created, in nanoseconds since the epoch, or 0 if that is not recorded.
pub(crate) fn birth_of(metadata: &Metadata) -> u64 {
    let born = metadata.created().ok().and_then(|time| time.duration_since(UNIX_EPOCH).ok());
    born.map_or(0, |age| age.as_nanos() as u64)
}

pub(crate) fn is_same_file(a: &Metadata, b: &Metadata) -> bool {
    (a.dev(), a.ino()) == (b.dev(), b.ino())
}

pub(crate) fn is_unlinked(metadata: &Metadata) -> bool {
    metadata.nlink() == 0
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Links {
    Follow,
    Refuse,
}

/// Opens a regular file for reading. A FIFO or device is an error, and never blocks.
pub(crate) fn open_regular(path: &Path, links: Links) -> io::Result<(File, Metadata)> {
    let no_follow = if links == Links::Refuse { libc::O_NOFOLLOW } else { 0 };
    let flags = libc::O_NONBLOCK | libc::O_NOCTTY | no_follow;
    let file = OpenOptions::new().read(true).custom_flags(flags).open(path)?;
    match file.metadata()? {
        metadata if metadata.is_file() => Ok((file, metadata)),
        metadata if metadata.is_dir() => Err(io::Error::from_raw_os_error(libc::EISDIR)),
        _ => Err(io::Error::other("not a regular file")),
    }
}

/// Whether [`Links::Refuse`], or a loop of links, is why a call failed.
pub(crate) fn is_refused_link(cause: &io::Error) -> bool {
    cause.raw_os_error() == Some(libc::ELOOP)
}

/// Whether nothing is at the path.
#[cfg(any(feature = "git", feature = "hash"))]
pub(crate) fn is_absent(cause: &io::Error) -> bool {
    matches!(cause.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory)
}

pub(crate) fn create_new(path: &Path, private: bool) -> io::Result<File> {
    let mode = if private { 0o600 } else { 0o666 };
    OpenOptions::new().write(true).create_new(true).mode(mode).open(path)
}

/// Opens an existing lock file: for writing, which NFS needs, or else for reading.
pub(crate) fn open_for_locking(path: &Path) -> io::Result<File> {
    let flags = libc::O_NONBLOCK | libc::O_NOFOLLOW;
    let open = |write| OpenOptions::new().read(true).write(write).custom_flags(flags).open(path);
    open(true).or_else(|_| open(false))
}

pub(crate) fn copy_access(file: &File, like: &Metadata) -> io::Result<()> {
    // Only root can give a file away, and others only to their own groups.
    let chown = |user| std::os::unix::fs::fchown(file, user, Some(like.gid()));
    let _ = chown(Some(like.uid())).or_else(|_| chown(None));
    file.set_permissions(Permissions::from_mode(like.mode() & 0o7777)).or_else(|cause| {
        // File systems without modes, such as FAT.
        match cause.kind() {
            io::ErrorKind::PermissionDenied | io::ErrorKind::Unsupported => Ok(()),
            _ => Err(cause),
        }
    })
}

/// Whether the file system has no locks to offer.
pub(crate) fn lacks_locks(cause: &io::Error) -> bool {
    cause.kind() == io::ErrorKind::Unsupported || cause.raw_os_error() == Some(libc::ENOLCK)
}

pub(crate) fn read_exact_at(file: &File, buffer: &mut [u8], offset: u64) -> io::Result<()> {
    file.read_exact_at(buffer, offset)
}

/// Maps a file that is only ever replaced by rename.
pub(crate) fn map_published(file: &File, len: usize) -> io::Result<Mmap> {
    // SAFETY: the mapping is read-only, and every MTAC writer makes a new file and renames it into
    // place, so the mapped bytes do not change. A program that edits a table in place breaks that
    // contract; `Options::mmap(false)` is the documented defence.
    unsafe { MmapOptions::new().len(len).map(file) }
}

/// Asks for huge pages, which spare random lookups most of their TLB misses. Only a hint.
pub(crate) fn advise_huge_pages(map: &Mmap) {
    #[cfg(target_os = "linux")]
    let _ = map.advise(memmap2::Advice::HugePage);
    #[cfg(not(target_os = "linux"))]
    let _ = map;
}

/// Starts writing a range to disk, so that the disk works while the rest is merged. Only a hint.
pub(crate) fn start_writeback(file: &File, offset: u64, len: u64) {
    #[cfg(target_os = "linux")]
    // SAFETY: the call takes no pointer, and `file` keeps the descriptor open.
    unsafe {
        let descriptor = std::os::fd::AsRawFd::as_raw_fd(file);
        libc::sync_file_range(descriptor, offset as _, len as _, libc::SYNC_FILE_RANGE_WRITE);
    }
    #[cfg(not(target_os = "linux"))]
    let _ = (file, offset, len);
}

/// Runs `handler` when the process exits normally. Returns whether it was registered.
pub(crate) fn at_exit(handler: extern "C" fn()) -> bool {
    // SAFETY: `atexit` only stores the pointer, which is to a safe function of static lifetime.
    unsafe { libc::atexit(handler) == 0 }
}

/// Starts loading an item into the processor's cache.
#[inline(always)]
pub(crate) fn prefetch<T: Copy>(item: &T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: SSE is part of x86-64, and a prefetch neither reads nor faults.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T0>(std::ptr::from_ref(item).cast());
    }
    #[cfg(not(target_arch = "x86_64"))]
    std::hint::black_box(*item);
}
