//! Looking at, opening and locking files.

use std::fs::{File, OpenOptions};
use std::io;
use std::os::windows::fs::{FileExt, OpenOptionsExt};
use std::os::windows::io::AsRawHandle;
use std::path::Path;
use std::time::Duration;

use windows_sys::Win32::Foundation::{
    ERROR_CANT_RESOLVE_FILENAME, ERROR_FILENAME_EXCED_RANGE, ERROR_INVALID_FUNCTION,
    ERROR_INVALID_NAME, ERROR_LOCK_VIOLATION, ERROR_NOT_SUPPORTED,
};
use windows_sys::Win32::Storage::FileSystem as win;
use windows_sys::Win32::System::IO::OVERLAPPED;

use super::errors::{check, has_code, retry_while_in_use};
use crate::support::stat::{FileKind, Stat, StatData};
use crate::support::sys::{Links, LockKind, bytes_of};

/// 1970, in Windows' ticks of 100 ns since 1601.
const UNIX_EPOCH_TICKS: i64 = 116_444_736_000_000_000;

/// A file cannot be opened in the moment in which someone removes or replaces it.
pub(super) const OPEN_TIMEOUT: Duration = Duration::from_millis(20);

/// Opens a file or directory for its metadata alone, which conflicts with nobody's use of it.
pub(super) fn open_for_metadata(path: &Path, links: Links) -> io::Result<File> {
    let no_follow = if links == Links::Refuse { win::FILE_FLAG_OPEN_REPARSE_POINT } else { 0 };
    OpenOptions::new()
        .access_mode(win::FILE_READ_ATTRIBUTES)
        .custom_flags(win::FILE_FLAG_BACKUP_SEMANTICS | no_follow)
        .open(super::exact(path))
}

pub(crate) fn stat(path: &Path) -> io::Result<Stat> {
    stat_with(path, Links::Follow)
}

/// As [`stat`], of a link itself.
pub(crate) fn lstat(path: &Path) -> io::Result<Stat> {
    stat_with(path, Links::Refuse)
}

pub(super) fn stat_with(path: &Path, links: Links) -> io::Result<Stat> {
    // Opening a named pipe would connect to it.
    if bytes_of(path).get(..9).is_some_and(|start| start.eq_ignore_ascii_case(br"\\.\pipe\")) {
        return Ok(bare(FileKind::Pipe));
    }
    fstat(&open_for_metadata(path, links)?)
}

fn bare(kind: FileKind) -> Stat {
    Stat {
        data: StatData::default(),
        device: 0,
        mount: 0,
        kind,
        links: 1,
        mode: 0,
        owner: (0, 0),
        has_blocks: true,
    }
}

/// # Safety
/// `T` must be the plain structure that `class` fills in.
pub(super) unsafe fn information<T: Default>(
    file: &File,
    class: win::FILE_INFO_BY_HANDLE_CLASS,
) -> io::Result<T> {
    let mut value = T::default();
    // SAFETY: the handle is open, and the call writes at most the given size, as a valid `T`.
    check(unsafe {
        win::GetFileInformationByHandleEx(
            file.as_raw_handle(),
            class,
            (&raw mut value).cast(),
            size_of::<T>() as u32,
        )
    })?;
    Ok(value)
}

pub(crate) fn fstat(file: &File) -> io::Result<Stat> {
    // SAFETY: the handle is open, and the call takes no pointer.
    match unsafe { win::GetFileType(file.as_raw_handle()) } {
        win::FILE_TYPE_DISK => {}
        win::FILE_TYPE_PIPE => return Ok(bare(FileKind::Pipe)),
        _ => return Ok(bare(FileKind::Device)),
    }
    let mut general = win::BY_HANDLE_FILE_INFORMATION::default();
    // SAFETY: the handle is open, and each structure is the one that its call fills in.
    let (times, id) = unsafe {
        check(win::GetFileInformationByHandle(file.as_raw_handle(), &raw mut general))?;
        (
            information::<win::FILE_BASIC_INFO>(file, win::FileBasicInfo)?,
            information::<win::FILE_ID_INFO>(file, win::FileIdInfo),
        )
    };
    let has = |attribute| general.dwFileAttributes & attribute != 0;
    // Not every reparse point is a link: cloud storage and deduplication use them too.
    let kind = match () {
        () if has(win::FILE_ATTRIBUTE_REPARSE_POINT) && file.metadata()?.is_symlink() => {
            FileKind::Link
        }
        () if has(win::FILE_ATTRIBUTE_DIRECTORY) => FileKind::Dir,
        () => FileKind::File,
    };
    let wide = |high: u32, low: u32| u64::from(high) << 32 | u64::from(low);
    // On ReFS only the 128-bit id is unique.
    let id = id
        .map(|id| u128::from_le_bytes(id.FileId.Identifier))
        .map(|id| id as u64 ^ ((id >> 64) as u64).rotate_left(32));
    let nanos = |ticks: i64| ticks.saturating_sub(UNIX_EPOCH_TICKS).saturating_mul(100);
    let stat_data = StatData {
        size: wide(general.nFileSizeHigh, general.nFileSizeLow),
        mtime: nanos(times.LastWriteTime),
        ctime: nanos(times.ChangeTime),
        inode: id.unwrap_or(wide(general.nFileIndexHigh, general.nFileIndexLow)),
    };
    Ok(Stat {
        data: stat_data,
        device: general.dwVolumeSerialNumber.into(),
        links: general.nNumberOfLinks,
        ..bare(kind)
    })
}

/// Opens a regular file for reading. The standard library lets others rename and remove it meanwhile.
pub(crate) fn open_regular(path: &Path, links: Links) -> io::Result<(File, Stat)> {
    let path = &*super::exact(path);
    if links == Links::Refuse && path.is_symlink() {
        return Err(io::Error::from_raw_os_error(ERROR_CANT_RESOLVE_FILENAME as i32));
    }
    let open =
        || OpenOptions::new().read(true).custom_flags(win::FILE_FLAG_BACKUP_SEMANTICS).open(path);
    let file = retry_while_in_use(OPEN_TIMEOUT, open)?;
    let stat = fstat(&file)?;
    match stat.kind {
        FileKind::File => Ok((file, stat)),
        FileKind::Dir => Err(io::Error::new(io::ErrorKind::IsADirectory, "Is a directory")),
        _ => Err(io::Error::other("not a regular file")),
    }
}

/// Whether [`Links::Refuse`], or a loop of links, is why a call failed.
pub(crate) fn is_refused_link(cause: &io::Error) -> bool {
    has_code(cause, &[ERROR_CANT_RESOLVE_FILENAME])
}

pub(crate) fn is_name_too_long(cause: &io::Error) -> bool {
    has_code(cause, &[ERROR_FILENAME_EXCED_RANGE, ERROR_INVALID_NAME])
}

pub(crate) fn read_exact_at(file: &File, mut buffer: &mut [u8], mut offset: u64) -> io::Result<()> {
    while !buffer.is_empty() {
        match file.seek_read(buffer, offset)? {
            0 => return Err(io::ErrorKind::UnexpectedEof.into()),
            len => (buffer, offset) = (&mut buffer[len..], offset + len as u64),
        }
    }
    Ok(())
}

/// It inherits its access from its directory.
pub(crate) fn create_new(path: &Path, _private: bool) -> io::Result<File> {
    OpenOptions::new().read(true).write(true).create_new(true).open(path)
}

/// Opens an existing file, so that each write goes to its end in one step.
pub(crate) fn open_to_append(path: &Path) -> io::Result<File> {
    OpenOptions::new().read(true).append(true).open(path)
}

pub(crate) fn copy_access(_: &File, _: &Stat) -> io::Result<()> {
    Ok(())
}

pub(crate) fn open_for_locking(path: &Path) -> io::Result<File> {
    File::open(path)
}

/// Locks on Windows bar others from the locked bytes, so a file's lock is on one that no file reaches.
const FAR_BYTE: u64 = 1 << 62;

/// Takes a lock that only those who ask for it notice. `false` if someone else holds it.
pub(crate) fn try_lock(file: &File, kind: LockKind) -> io::Result<bool> {
    try_lock_byte(file, FAR_BYTE, kind)
}

pub(crate) fn unlock(file: &File) {
    unlock_byte(file, FAR_BYTE);
}

fn byte_at(offset: u64) -> OVERLAPPED {
    let mut place = OVERLAPPED::default();
    place.Anonymous.Anonymous.Offset = offset as u32;
    place.Anonymous.Anonymous.OffsetHigh = (offset >> 32) as u32;
    place
}

pub(super) fn try_lock_byte(file: &File, offset: u64, kind: LockKind) -> io::Result<bool> {
    let flags = win::LOCKFILE_FAIL_IMMEDIATELY
        | if kind == LockKind::Shared { 0 } else { win::LOCKFILE_EXCLUSIVE_LOCK };
    let (handle, mut place) = (file.as_raw_handle(), byte_at(offset));
    // SAFETY: the handle is open and synchronous, so the call is done with the structure on return.
    match check(unsafe { win::LockFileEx(handle, flags, 0, 1, 0, &raw mut place) }) {
        Err(cause) if has_code(&cause, &[ERROR_LOCK_VIOLATION]) => Ok(false),
        locked => locked.map(|()| true),
    }
}

pub(crate) fn unlock_byte(file: &File, offset: u64) {
    // SAFETY: as for taking the lock.
    unsafe { win::UnlockFileEx(file.as_raw_handle(), 0, 1, 0, &mut byte_at(offset)) };
}

/// Whether the file system has no lock to offer.
pub(crate) fn lacks_locks(cause: &io::Error) -> bool {
    cause.kind() == io::ErrorKind::Unsupported
        || has_code(cause, &[ERROR_INVALID_FUNCTION, ERROR_NOT_SUPPORTED])
}

pub(crate) fn sync_file(file: &File) -> io::Result<()> {
    file.sync_all()
}

/// Windows documents no way to do this. Flushing a directory works on NTFS, and may fail elsewhere.
pub(crate) fn sync_dir(dir: &Path) -> io::Result<()> {
    let _ = OpenOptions::new()
        .write(true)
        .custom_flags(win::FILE_FLAG_BACKUP_SEMANTICS)
        .open(dir)
        .and_then(|dir| dir.sync_all());
    Ok(())
}
