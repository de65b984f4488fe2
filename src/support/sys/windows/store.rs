//! What only the store needs.

use std::fs::{self, File};
use std::os::windows::fs::FileExt;
use std::path::{Component, Path, Prefix};
use std::time::{Duration, SystemTime};
use std::{env, io, thread};

use memmap2::MmapRaw;

use super::files::{try_lock_byte, unlock_byte};
use crate::support::sys::{Links, LockKind};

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
    super::open_regular(path, Links::Refuse).map(|(file, _)| file)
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

/// Waits for the lock on one byte, which may lie past the end of the file. Death releases it.
pub(crate) fn lock_byte(file: &File, offset: u64) -> io::Result<()> {
    // A call that waited would hold up every other thread's calls on this handle.
    while !try_lock_byte(file, offset, LockKind::Exclusive)? {
        thread::sleep(Duration::from_millis(2));
    }
    Ok(())
}

/// Whether another open file has that lock.
pub(crate) fn is_byte_locked(file: &File, offset: u64) -> io::Result<bool> {
    let was_free = try_lock_byte(file, offset, LockKind::Exclusive)?;
    if was_free {
        unlock_byte(file, offset);
    }
    Ok(!was_free)
}
