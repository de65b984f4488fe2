//! The system calls that the hashing layer adds.

#[path = "../no_attributes.rs"]
mod attributes;

use std::borrow::Cow;
use std::ffi::OsString;
use std::fs::{self, File, OpenOptions};
use std::os::windows::ffi::OsStringExt;
use std::os::windows::io::AsRawHandle;
use std::path::{Path, PathBuf};
use std::ptr::null_mut;
use std::time::SystemTime;
use std::{env, io};

use windows_sys::Win32::Storage::FileSystem as win;

pub(crate) use self::attributes::*;
use super::errors::{check, retry_while_in_use};
use super::files::{OPEN_TIMEOUT, information, open_for_metadata, stat_with};
use super::path_of;
use super::verbatim::{exact, verbatim};
use crate::support::stat::{Ctime, FileKind, Stat, Volume};
use crate::support::sys::{Links, bytes_of};

/// After this, Windows takes a path as it is, and so `/` is no separator.
const VERBATIM: &[u8] = br"\\?\";

pub(crate) fn usual_cache_dir() -> Option<PathBuf> {
    env::var_os("LOCALAPPDATA")
        .map(PathBuf::from)
        .or_else(|| Some(env::home_dir()?.join(r"AppData\Local")))
}

pub(crate) fn usual_state_dir() -> Option<PathBuf> {
    Some(usual_cache_dir()?.join("State"))
}

/// What is under a user's profile is private already.
pub(crate) fn create_private_dirs(dir: &Path) -> io::Result<()> {
    fs::create_dir_all(dir)
}

/// Creates an empty file or renews its mtime, never through a link.
pub(crate) fn touch_marker(path: &Path) -> io::Result<()> {
    if path.is_symlink() {
        return Err(io::ErrorKind::InvalidInput.into());
    }
    OpenOptions::new().append(true).create(true).open(path)?.set_modified(SystemTime::now())
}

/// The bytes of a path with `/` as its only separator.
pub(crate) fn with_slashes(path: &[u8]) -> Cow<'_, [u8]> {
    if path.contains(&b'\\') {
        plain(path).iter().map(|&byte| if byte == b'\\' { b'/' } else { byte }).collect()
    } else {
        path.into()
    }
}

fn plain(path: &[u8]) -> Cow<'_, [u8]> {
    match path.strip_prefix(VERBATIM) {
        Some([b'U', b'N', b'C', b'\\', share @ ..]) => [br"\\", share].concat().into(),
        Some(on_drive @ [_, b':', ..]) => on_drive.into(),
        _ => path.into(),
    }
}

/// The path of `name` in `dir`, joined with `/` so that lists are the same on every system.
pub(crate) fn join(dir: &Path, name: &[u8]) -> PathBuf {
    match bytes_of(dir) {
        start if start.starts_with(VERBATIM) => dir.join(path_of(name)),
        start @ ([] | [_, b':'] | [.., b'/' | b'\\']) => {
            path_of(&[start, name].concat()).into_owned()
        }
        start => path_of(&[start, b"/", name].concat()).into_owned(),
    }
}

/// The absolute path, without links.
pub(crate) fn resolve(path: &Path) -> io::Result<PathBuf> {
    Ok(path_of(&plain(bytes_of(&exact(path).canonicalize()?))).into_owned())
}

pub(crate) struct Dir(PathBuf);

impl Dir {
    pub(crate) fn open(path: &Path) -> io::Result<Self> {
        Ok(Self(exact(path).into_owned()))
    }

    /// Calls `visit` with each name and its kind. The times in a listing lag, so they are not used.
    pub(crate) fn for_each(
        &self,
        mut visit: impl FnMut(&[u8], Option<FileKind>),
    ) -> io::Result<()> {
        for entry in self.entries()? {
            let entry = entry?;
            let kind = entry.file_type().ok().filter(|kind| !kind.is_symlink());
            visit(
                bytes_of(&entry.file_name()),
                kind.map(|kind| if kind.is_dir() { FileKind::Dir } else { FileKind::File }),
            );
        }
        Ok(())
    }

    /// Systems differ in their error for a directory that a file has replaced, so what is there now
    /// decides. That may be a directory again.
    fn entries(&self) -> io::Result<fs::ReadDir> {
        let mut tries = 0;
        loop {
            let cause = match retry_while_in_use(OPEN_TIMEOUT, || fs::read_dir(&self.0)) {
                Err(cause) => cause,
                entries => return entries,
            };
            match fs::metadata(&self.0) {
                Ok(now) if !now.is_dir() => return Err(io::ErrorKind::NotADirectory.into()),
                Ok(_) if tries < 2 => tries += 1,
                Err(gone) if gone.kind() == io::ErrorKind::NotFound => return Err(gone),
                _ => return Err(cause),
            }
        }
    }

    pub(crate) fn stat(&self, name: &[u8], links: Links) -> io::Result<Stat> {
        let path = join(&self.0, name);
        stat_with(&verbatim(&path).unwrap_or(path), links)
    }
}

pub(crate) fn volume_of(path: &Path, stat: &Stat) -> io::Result<Volume> {
    let (file, mut name) = (open_for_metadata(path, Links::Follow)?, [0; 64]);
    // SAFETY: the handle is open, the buffer has the given length, the other results are optional,
    // and the structure is the one that its class fills in.
    let is_remote = unsafe {
        let (handle, len) = (file.as_raw_handle(), name.len() as u32);
        check(win::GetVolumeInformationByHandleW(
            handle,
            null_mut(),
            0,
            null_mut(),
            null_mut(),
            null_mut(),
            name.as_mut_ptr(),
            len,
        ))?;
        information::<win::FILE_REMOTE_PROTOCOL_INFO>(&file, win::FileRemoteProtocolInfo).is_ok()
    };
    let ctime = match String::from_utf16_lossy(&name).trim_end_matches('\0') {
        _ if is_remote => Ctime::Unproven,
        "NTFS" | "ReFS" => Ctime::Real { allows_whole_seconds: false },
        _ => Ctime::MadeUp,
    };
    let id = stat.device;
    Ok(Volume { ctime, id, plain_id: id, mounting: Some(id), is_overlay: false })
}

/// What tells a file from the others of its volume. An NTFS id counts the reuses of its slot.
pub(crate) fn file_id(_: &Volume, _: &Path, _: Option<&File>, stat: &Stat) -> io::Result<u64> {
    Ok(stat.data.inode)
}

pub(crate) fn handle_of(_: &Path, _: Option<&File>) -> Option<u64> {
    None
}

/// The path of an open file, as [`resolve`] would give it.
pub(crate) fn path_of_open(file: &File) -> Option<PathBuf> {
    let mut units = vec![0; 1 << 15];
    // SAFETY: the handle is open, and the buffer has the given length.
    let len = unsafe {
        let (handle, len) = (file.as_raw_handle(), units.len() as u32);
        win::GetFinalPathNameByHandleW(handle, units.as_mut_ptr(), len, win::VOLUME_NAME_DOS)
    };
    let path = OsString::from_wide(units.get(..len as usize).filter(|path| !path.is_empty())?);
    Some(path_of(&plain(bytes_of(&path))).into_owned())
}

pub(crate) fn is_on_disk(_: &Volume, _: &Path, _: Option<&File>) -> bool {
    true
}

pub(crate) fn wait_for_writes(_: &File) {}

pub(crate) fn is_synthetic(_: &File, _: &Stat) -> bool {
    false
}

/// Windows cannot tell, and writes a file back only for a handle that may write to it. A mapping is
/// found by [`has_writer`](super::has_writer).
pub(crate) fn dirty_len(_: &File, _: &Stat, _is_overlay: bool) -> Option<u64> {
    None
}

pub(crate) fn write_back(_: &File, _is_overlay: bool) -> io::Result<()> {
    Ok(())
}
