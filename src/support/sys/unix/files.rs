//! Looking at, opening, locking and replacing files.

use std::fs::{self, File, OpenOptions, Permissions};
use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::{FileExt, OpenOptionsExt, PermissionsExt};
use std::path::Path;
use std::time::Duration;

use rustix::fs::{AtFlags, CWD, FileType, FlockOperation};
use rustix::path::Arg;

use crate::support::stat::{FileKind, NANOS_PER_SECOND, Stat, StatData};
use crate::support::sys::{Links, LockKind};

#[cfg(any(feature = "git", feature = "hash"))]
pub(crate) fn path_of(bytes: &[u8]) -> std::borrow::Cow<'_, Path> {
    use std::os::unix::ffi::OsStrExt;
    Path::new(std::ffi::OsStr::from_bytes(bytes)).into()
}

pub(crate) fn stat(path: &Path) -> io::Result<Stat> {
    stat_at(CWD, path, AtFlags::empty())
}

/// As [`stat`], of a link itself.
pub(crate) fn lstat(path: &Path) -> io::Result<Stat> {
    stat_at(CWD, path, AtFlags::SYMLINK_NOFOLLOW)
}

pub(crate) fn fstat(file: &File) -> io::Result<Stat> {
    #[cfg(target_os = "linux")]
    return stat_at(file, c"", AtFlags::EMPTY_PATH);
    #[cfg(not(target_os = "linux"))]
    Ok(stat_from(&rustix::fs::fstat(file)?))
}

pub(super) fn stat_at(dir: impl AsFd, name: impl Arg + Copy, flags: AtFlags) -> io::Result<Stat> {
    #[cfg(target_os = "linux")]
    match statx(&dir, name, flags) {
        Err(rustix::io::Errno::NOSYS) => {}
        stat => return Ok(stat?),
    }
    Ok(stat_from(&rustix::fs::statat(dir, name, flags)?))
}

#[cfg(target_os = "linux")]
fn statx(dir: impl AsFd, name: impl Arg, flags: AtFlags) -> rustix::io::Result<Stat> {
    use rustix::fs::StatxFlags;
    // A kernel that does not know this gives the id that is reused, or before 5.8 a zero.
    const MNT_ID_UNIQUE: StatxFlags = StatxFlags::from_bits_retain(0x4000);
    let wanted = StatxFlags::BASIC_STATS | MNT_ID_UNIQUE;
    let raw = rustix::fs::statx(dir, name, flags | AtFlags::NO_AUTOMOUNT, wanted)?;
    let [mtime, ctime] =
        [raw.stx_mtime, raw.stx_ctime].map(|time| nanos(time.tv_sec, time.tv_nsec.into()));
    Ok(Stat {
        data: StatData { size: raw.stx_size, mtime, ctime, inode: raw.stx_ino },
        device: rustix::fs::makedev(raw.stx_dev_major, raw.stx_dev_minor),
        mount: raw.stx_mnt_id,
        kind: kind_from(FileType::from_raw_mode(raw.stx_mode.into())),
        links: raw.stx_nlink,
        mode: raw.stx_mode & 0o7777,
        owner: (raw.stx_uid, raw.stx_gid),
        has_blocks: raw.stx_blocks != 0,
    })
}

fn nanos(seconds: i64, rest: i64) -> i64 {
    seconds.saturating_mul(NANOS_PER_SECOND).saturating_add(rest)
}

#[allow(clippy::unnecessary_cast, reason = "the fields' types differ between systems")]
fn stat_from(raw: &rustix::fs::Stat) -> Stat {
    Stat {
        data: StatData {
            size: raw.st_size as u64,
            mtime: nanos(raw.st_mtime as i64, raw.st_mtime_nsec as i64),
            ctime: nanos(raw.st_ctime as i64, raw.st_ctime_nsec as i64),
            inode: raw.st_ino as u64,
        },
        device: raw.st_dev as u64,
        mount: 0,
        kind: kind_from(FileType::from_raw_mode(raw.st_mode as _)),
        links: raw.st_nlink as u32,
        mode: raw.st_mode as u16 & 0o7777,
        owner: (raw.st_uid, raw.st_gid),
        has_blocks: raw.st_blocks != 0,
    }
}

pub(super) fn kind_from(file_type: FileType) -> FileKind {
    match file_type {
        FileType::RegularFile => FileKind::File,
        FileType::Directory => FileKind::Dir,
        FileType::Symlink => FileKind::Link,
        FileType::Fifo | FileType::Socket => FileKind::Pipe,
        _ => FileKind::Device,
    }
}

/// Opens a regular file for reading. A FIFO or device is an error, and never blocks.
pub(crate) fn open_regular(path: &Path, links: Links) -> io::Result<(File, Stat)> {
    let no_follow = if links == Links::Refuse { libc::O_NOFOLLOW } else { 0 };
    let flags = libc::O_NONBLOCK | libc::O_NOCTTY | no_follow;
    let file = OpenOptions::new().read(true).custom_flags(flags).open(path)?;
    let stat = fstat(&file)?;
    match stat.kind {
        FileKind::File => Ok((file, stat)),
        FileKind::Dir => Err(io::Error::from_raw_os_error(libc::EISDIR)),
        _ => Err(io::Error::other("not a regular file")),
    }
}

/// Whether [`Links::Refuse`], or a loop of links, is why a call failed.
pub(crate) fn is_refused_link(cause: &io::Error) -> bool {
    let refusal = if cfg!(target_os = "freebsd") { libc::EMLINK } else { libc::ELOOP };
    [Some(refusal), Some(libc::ELOOP)].contains(&cause.raw_os_error())
}

pub(crate) fn is_name_too_long(cause: &io::Error) -> bool {
    cause.raw_os_error() == Some(libc::ENAMETOOLONG)
}

pub(crate) fn read_exact_at(file: &File, buffer: &mut [u8], offset: u64) -> io::Result<()> {
    file.read_exact_at(buffer, offset)
}

pub(crate) fn create_new(path: &Path, private: bool) -> io::Result<File> {
    let mode = if private { 0o600 } else { 0o666 };
    OpenOptions::new().write(true).create_new(true).mode(mode).open(path)
}

/// Opens an existing file, not through a link, so that each write goes to its end in one step.
pub(crate) fn open_to_append(path: &Path) -> io::Result<File> {
    let flags = libc::O_NONBLOCK | libc::O_NOFOLLOW;
    OpenOptions::new().read(true).append(true).custom_flags(flags).open(path)
}

/// Gives `file` the mode and owner of `like`.
pub(crate) fn copy_access(file: &File, like: &Stat) -> io::Result<()> {
    // Only root can give a file away, and others only to their own groups.
    let chown = |user| std::os::unix::fs::fchown(file, user, Some(like.owner.1));
    let _ = chown(Some(like.owner.0)).or_else(|_| chown(None));
    file.set_permissions(Permissions::from_mode(like.mode.into())).or_else(|cause| {
        // File systems without modes, such as FAT.
        match cause.kind() {
            io::ErrorKind::PermissionDenied | io::ErrorKind::Unsupported => Ok(()),
            _ => Err(cause),
        }
    })
}

/// Opens an existing lock file: for writing, which NFS needs, or else for reading.
pub(crate) fn open_for_locking(path: &Path) -> io::Result<File> {
    let flags = libc::O_NONBLOCK | libc::O_NOFOLLOW;
    let open = |write| OpenOptions::new().read(true).write(write).custom_flags(flags).open(path);
    open(true).or_else(|_| open(false))
}

/// Takes an advisory lock. `false` if someone else holds it.
pub(crate) fn try_lock(file: &File, kind: LockKind) -> io::Result<bool> {
    let operation = match kind {
        LockKind::Shared => FlockOperation::NonBlockingLockShared,
        LockKind::Exclusive => FlockOperation::NonBlockingLockExclusive,
    };
    match rustix::fs::flock(file, operation) {
        Err(rustix::io::Errno::WOULDBLOCK) => Ok(false),
        locked => Ok(locked.map(|()| true)?),
    }
}

pub(crate) fn unlock(file: &File) {
    let _ = rustix::fs::flock(file, FlockOperation::Unlock);
}

/// Whether the file system has no lock to offer, or like NFS, none for a read-only descriptor.
pub(crate) fn lacks_locks(cause: &io::Error) -> bool {
    cause.kind() == io::ErrorKind::Unsupported
        || matches!(cause.raw_os_error(), Some(libc::ENOLCK | libc::EBADF | libc::ENOTSUP))
}

/// Gives `from` the name `to`, in one step.
pub(crate) fn replace(from: &Path, to: &Path, _timeout: Duration) -> io::Result<()> {
    fs::rename(from, to)
}

pub(crate) fn replace_even_if_open(from: &Path, to: &Path) -> io::Result<()> {
    fs::rename(from, to)
}

/// Whether a file can be replaced in one step while someone has it open or mapped.
pub(crate) const CAN_REPLACE_OPEN_FILES: bool = true;

/// Whether [`replace`] failed because the file is open.
pub(crate) fn is_in_use(cause: &io::Error) -> bool {
    cause.kind() == io::ErrorKind::ResourceBusy
}

/// Removes a file that others may have open. Its name is free at once.
pub(crate) fn remove_file(path: &Path) -> io::Result<()> {
    fs::remove_file(path)
}

pub(crate) fn sync_file(file: &File) -> io::Result<()> {
    // On macOS this also empties the drive's own cache, which network file systems refuse.
    file.sync_all().or_else(|cause| match cause.raw_os_error() {
        Some(libc::ENOTSUP | libc::ENOTTY | libc::EINVAL) if cfg!(target_vendor = "apple") => {
            Ok(rustix::fs::fsync(file)?)
        }
        _ => Err(cause),
    })
}

pub(crate) fn sync_dir(dir: &Path) -> io::Result<()> {
    sync_file(&File::open(dir)?)
}
