//! What only the store needs.

use std::fs::{self, File};
use std::os::windows::fs::FileExt;
use std::os::windows::io::AsRawHandle;
use std::path::{Component, Path, Prefix};
use std::time::{Duration, SystemTime};
use std::{env, io, thread};

use memmap2::MmapRaw;
use windows_sys::Win32::Foundation::ERROR_LOCK_VIOLATION;
use windows_sys::Win32::Storage::FileSystem as win;
use windows_sys::Win32::System::IO::OVERLAPPED;

use super::errors::{check, has_code};

/// Whether a mapping may reach past the end of its file, and then shows what is appended.
pub(crate) const CAN_MAP_PAST_THE_END: bool = false;

/// The time since the epoch.
pub(crate) fn coarse_time() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

/// Opens an existing file for reading and for writing in place.
pub(crate) fn open_to_edit(path: &Path) -> io::Result<File> {
    File::options().read(true).write(true).open(path)
}

pub(crate) fn read_at(file: &File, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
    file.seek_read(buffer, offset)
}

pub(crate) fn max_file_len() -> u64 {
    u64::MAX
}

pub(crate) fn write_all_at(file: &File, mut bytes: &[u8], mut offset: u64) -> io::Result<()> {
    while !bytes.is_empty() {
        match file.seek_write(bytes, offset)? {
            0 => return Err(io::ErrorKind::WriteZero.into()),
            len => (bytes, offset) = (&bytes[len..], offset + len as u64),
        }
    }
    Ok(())
}

pub(crate) fn write_zeros_at(file: &File, len: usize, offset: u64) -> io::Result<()> {
    write_all_at(file, &vec![0; len], offset)
}

pub(crate) fn may_have_holes(_: &File) -> io::Result<bool> {
    Ok(false)
}

pub(crate) fn open_listed(path: &Path) -> io::Result<File> {
    super::open_regular(path, crate::support::sys::Links::Refuse).map(|(file, _)| file)
}

pub(crate) fn is_address_space_limited() -> bool {
    false
}

/// A file that is not marked as sparse has all its blocks.
pub(crate) fn allocate(_: &File, _: u64) -> io::Result<()> {
    Ok(())
}

pub(crate) fn prefault(_: &MmapRaw, _: usize, _: usize) -> io::Result<()> {
    Ok(())
}

/// The file system that holds a store.
#[derive(Clone, Debug, Default)]
pub(crate) struct FileSystem {
    /// For a network share: bytes that tell this machine's way to it from all others.
    pub(crate) private_mount: Option<Vec<u8>>,
    pub(crate) is_overlay: bool,
}

impl FileSystem {
    pub(crate) fn at(dir: &Path) -> io::Result<Self> {
        // This also turns the letter of a network drive into its share.
        let private_mount = match fs::canonicalize(dir)?.components().next() {
            Some(Component::Prefix(share)) if matches!(share.kind(), Prefix::VerbatimUNC(..)) => {
                let mut name = env::var_os("COMPUTERNAME").unwrap_or_default();
                name.push(share.as_os_str());
                Some(name.into_encoded_bytes())
            }
            _ => None,
        };
        Ok(Self { private_mount, is_overlay: false })
    }

    pub(crate) fn is_safe_for_mapped_writes(&self, _: &File) -> bool {
        false
    }
}

/// Windows does this by itself.
pub(crate) fn inherit_access(_: &File, _: &Path) -> io::Result<()> {
    Ok(())
}

pub(crate) fn create_shared_dir(dir: &Path, _parent: &Path) -> io::Result<()> {
    fs::create_dir(dir)
}

fn byte_at(offset: u64) -> OVERLAPPED {
    let mut place = OVERLAPPED::default();
    place.Anonymous.Anonymous.Offset = offset as u32;
    place.Anonymous.Anonymous.OffsetHigh = (offset >> 33) as u32;
    place
}

fn try_lock_byte(file: &File, offset: u64) -> io::Result<bool> {
    let flags = win::LOCKFILE_FAIL_IMMEDIATELY | win::LOCKFILE_EXCLUSIVE_LOCK;
    // SAFETY: the handle is open and synchronous, so the call is done with the structure on return.
    match check(unsafe {
        win::LockFileEx(file.as_raw_handle(), flags, 0, 1, 0, &mut byte_at(offset))
    }) {
        Err(cause) if has_code(&cause, &[ERROR_LOCK_VIOLATION]) => Ok(false),
        locked => locked.map(|()| true),
    }
}

/// Waits for the lock on one byte, which may lie past the end of the file. Death releases it.
pub(crate) fn lock_byte(file: &File, offset: u64) -> io::Result<()> {
    // A call that waited would hold up every other thread's calls on this handle.
    while !try_lock_byte(file, offset)? {
        thread::sleep(Duration::from_millis(2));
    }
    Ok(())
}

pub(crate) fn unlock_byte(file: &File, offset: u64) {
    // SAFETY: as for taking the lock.
    unsafe { win::UnlockFileEx(file.as_raw_handle(), 0, 1, 0, &mut byte_at(offset)) };
}

/// Whether another open file has that lock.
pub(crate) fn is_byte_locked(file: &File, offset: u64) -> io::Result<bool> {
    let was_free = try_lock_byte(file, offset)?;
    if was_free {
        unlock_byte(file, offset);
    }
    Ok(!was_free)
}
