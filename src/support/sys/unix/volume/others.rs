//! Which file system a file is on, and which of its files it is, on macOS and the BSDs.

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};

use rustix::fs::StatVfsMountFlags;

use crate::support::stat::{Ctime, Stat, Volume};

pub(crate) fn volume_of(path: &Path, file: &Stat) -> io::Result<Volume> {
    let mount = rustix::fs::statvfs(path)?;
    let (ctime, id) = describe(path, &mount, mount.f_flag.contains(StatVfsMountFlags::RDONLY))?;
    let id = id.unwrap_or(file.device);
    Ok(Volume { ctime, id, plain_id: file.device, mounting: Some(id), is_overlay: false })
}

#[cfg(not(target_vendor = "apple"))]
fn describe(
    _: &Path,
    mount: &rustix::fs::StatVfs,
    is_read_only: bool,
) -> io::Result<(Ctime, Option<u64>)> {
    let ctime = if is_read_only { Ctime::MadeUp } else { Ctime::Unproven };
    Ok((ctime, Some(mount.f_fsid).filter(|id| *id != 0)))
}

#[cfg(target_vendor = "apple")]
fn describe(
    path: &Path,
    _: &rustix::fs::StatVfs,
    is_read_only: bool,
) -> io::Result<(Ctime, Option<u64>)> {
    let system = rustix::fs::statfs(path)?;
    let name = system.f_fstypename.map(|letter| letter as u8);
    let ctime = match name.split(|&byte| byte == 0).next().unwrap_or_default() {
        b"apfs" | b"zfs" => Ctime::Real { allows_whole_seconds: false },
        b"hfs" => Ctime::Real { allows_whole_seconds: !is_read_only },
        b"nfs" | b"smbfs" => Ctime::Unproven,
        _ => Ctime::MadeUp,
    };
    let root = system.f_mntonname.map(|letter| letter as u8);
    let root = std::ffi::CStr::from_bytes_until_nul(&root).map_err(io::Error::other)?;
    // Device numbers go by the order of attaching. A share has no UUID, but it has an address.
    let source = system.f_mntfromname.map(|letter| letter as u8);
    let source = source.split(|&byte| byte == 0).next().unwrap_or_default();
    let uuid = uuid_of(root);
    Ok((ctime, Some(crate::support::stat::id_of(0, uuid.as_ref().map_or(source, |uuid| uuid)))))
}

#[cfg(target_vendor = "apple")]
fn uuid_of(root: &std::ffi::CStr) -> Option<[u8; 16]> {
    #[repr(C)]
    #[derive(Default)]
    struct Answer {
        len: u32,
        uuid: [u8; 16],
    }
    let mut answer = Answer::default();
    let mut wanted = libc::attrlist {
        bitmapcount: libc::ATTR_BIT_MAP_COUNT,
        reserved: 0,
        commonattr: 0,
        volattr: libc::ATTR_VOL_INFO | libc::ATTR_VOL_UUID,
        dirattr: 0,
        fileattr: 0,
        forkattr: 0,
    };
    // SAFETY: the name ends in a NUL, and the call writes at most the given size of plain bytes.
    let failed = unsafe {
        let (wanted, answer) = ((&raw mut wanted).cast(), (&raw mut answer).cast());
        libc::getattrlist(root.as_ptr(), wanted, answer, size_of::<Answer>(), 0) != 0
    };
    (!failed && answer.len as usize == size_of::<Answer>() && answer.uuid != [0; 16])
        .then_some(answer.uuid)
}

/// What tells a file from the others of its volume. Only root is told generation numbers here.
pub(crate) fn file_id(_: &Volume, _: &Path, _: Option<&File>, stat: &Stat) -> io::Result<u64> {
    Ok(stat.data.inode)
}

pub(crate) fn is_on_disk(_: &Volume, _: &Path, _: Option<&File>) -> bool {
    true
}

pub(crate) fn handle_of(_: &Path, _: Option<&File>) -> Option<u64> {
    None
}

/// The absolute path of an open file, without links.
#[cfg(target_vendor = "apple")]
pub(crate) fn path_of_open(file: &File) -> Option<PathBuf> {
    Some(super::path_of(rustix::fs::getpath(file).ok()?.as_bytes()).into_owned())
}

#[cfg(not(target_vendor = "apple"))]
pub(crate) fn path_of_open(_: &File) -> Option<PathBuf> {
    None
}
