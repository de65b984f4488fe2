//! Which file system a file is on, and which of its files it is, on Linux.

mod pages;

use std::fs::{self, File};
use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use rustix::fs::{CWD, StatVfsMountFlags};
use rustix::path::Arg;

pub(crate) use self::pages::{dirty_len, write_back};
use super::disk::{self, Disk};
use super::open_regular;
use crate::support::stat::{Ctime, Stat, Volume, id_of};
use crate::support::sys::Links;

const EXT: u32 = 0xef53;
const XFS: u32 = 0x5846_5342;
const BTRFS: u32 = 0x9123_683e;
const F2FS: u32 = 0xf2f5_2010;
const NFS: u32 = 0x6969;
const OVERLAY: u32 = 0x794c_7630;

/// With ZFS and bcachefs.
const REAL: [u32; 6] = [XFS, F2FS, BTRFS, OVERLAY, 0x2fc1_2fc1, 0xca45_1a4e];

/// SquashFS, EROFS, cramfs, romfs, ISO 9660, UDF, FAT and exFAT. FUSE, whose programs report what
/// they like. tmpfs, ramfs and hugetlbfs, where a write through a mapping moves no timestamp.
const MADE_UP: [u32; 12] = [
    0x7371_7368,
    0xe0f5_e1e2,
    0x28cd_3d45,
    0x7275,
    0x9660,
    0x1501_3346,
    0x4d44,
    0x2011_bab0,
    0x6573_5546,
    0x0102_1994,
    0x8584_58f6,
    0x9584_58f6,
];

static BOOT_ID: LazyLock<Option<Vec<u8>>> =
    LazyLock::new(|| fs::read("/proc/sys/kernel/random/boot_id").ok());

pub(crate) fn volume_of(path: &Path, file: &Stat) -> io::Result<Volume> {
    let (magic, mount) = (rustix::fs::statfs(path)?.f_type as u32, rustix::fs::statvfs(path)?);
    let disk = Disk::of(file.device);
    let ctime = match magic {
        // Whole seconds come from 128-byte inodes, which have no birth time, or from the image that
        // a disk was first filled with. Only an image that is mounted as such is likely to be swapped.
        EXT => Ctime::Real {
            allows_whole_seconds: !(mount.f_flag.contains(StatVfsMountFlags::RDONLY)
                || disk.as_ref().map_or(rustix::fs::major(file.device) == 7, Disk::is_loop)
                    && path.metadata()?.created().is_ok()),
        },
        _ if REAL.contains(&magic) => Ctime::Real { allows_whole_seconds: false },
        _ if MADE_UP.contains(&magic) => Ctime::MadeUp,
        _ => Ctime::Unproven,
    };
    // The layers of an overlay share its id, and can repeat each other's inode numbers.
    let is_overlay = magic == OVERLAY;
    let plain_id = mount.f_fsid ^ if mount.f_fsid == 0 || is_overlay { file.device } else { 0 };
    let uuid = match magic {
        XFS => disk::xfs_uuid(path, file)?,
        F2FS => disk::generic_uuid(path, file)?,
        _ => None,
    };
    let own_id = match magic {
        // Their handles say which layer or export a file is in.
        OVERLAY | NFS => mount.f_fsid,
        // Where `f_fsid` is only the device number, the UUID stands in.
        _ => uuid.map_or(plain_id, |uuid| id_of(0, &uuid)),
    };
    let disks = if magic == BTRFS { Disk::of_btrfs(path, file)? } else { Vec::from_iter(disk) };
    let mut names = Vec::from_iter(disks.iter().map(Disk::name));
    names.sort_unstable();
    let id = id_of(own_id, &names.concat());
    let mounting = BOOT_ID.as_ref().filter(|_| !is_overlay).map(|boot| {
        id_of(id, &[&file.device.to_be_bytes(), &file.mount.to_be_bytes(), &boot[..]].concat())
    });
    Ok(Volume { ctime, id, plain_id, mounting, is_overlay })
}

/// What tells a file from the others of its volume, and from its twin on a clone.
pub(crate) fn file_id(
    volume: &Volume,
    path: &Path,
    open: Option<&File>,
    stat: &Stat,
) -> io::Result<u64> {
    // Such handles last no longer than the kernel remembers the file.
    if matches!(volume.ctime, Ctime::MadeUp) {
        return Ok(stat.data.inode);
    }
    let by_number = || id_of(volume.plain_id, &stat.data.inode.to_be_bytes());
    Ok(handle(path, open, volume.is_overlay)?.unwrap_or_else(by_number))
}

/// Tells apart two files with one device and inode number, where the system can.
pub(crate) fn handle_of(path: &Path, open: Option<&File>) -> Option<u64> {
    [false, true].into_iter().find_map(|is_overlay| handle(path, open, is_overlay).ok()?)
}

/// The absolute path of an open file, without links.
pub(crate) fn path_of_open(file: &File) -> Option<PathBuf> {
    fs::read_link(format!("/proc/self/fd/{}", file.as_raw_fd())).ok()
}

/// Stands for the handle by which NFS would know the file: its inode number and generation, which
/// most file systems draw at random, and its subvolume or layer. `None` where there are no handles.
fn handle(path: &Path, open: Option<&File>, is_overlay: bool) -> io::Result<Option<u64>> {
    /// Asks for a handle that is only good for comparing, the one kind that an overlay gives.
    const AT_HANDLE_FID: i32 = 0x200;
    /// The kind that the kernel then makes of the bare inode number, for want of better.
    const GENERIC: i32 = 0x81;
    #[repr(C)]
    struct Handle {
        len: u32,
        kind: i32,
        bytes: [u8; 128],
    }
    let (mut handle, mut mount) = (Handle { len: 128, kind: 0, bytes: [0; 128] }, 0_i32);
    let (dir, name, flags) = match open {
        Some(file) => (file.as_fd(), Path::new(""), libc::AT_EMPTY_PATH),
        None => (CWD, path, libc::AT_SYMLINK_FOLLOW),
    };
    let flags = flags | if is_overlay { AT_HANDLE_FID } else { 0 };
    let outcome = name.into_with_c_str(|name| {
        let (call, dir) = (libc::SYS_name_to_handle_at, dir.as_raw_fd());
        // SAFETY: the name ends in a NUL, the handle has the room that it declares, and the mount
        // id is an `int`.
        Ok(
            match unsafe {
                libc::syscall(call, dir, name.as_ptr(), &raw mut handle, &raw mut mount, flags)
            } {
                0 => Ok(()),
                _ => Err(io::Error::last_os_error()),
            },
        )
    })?;
    // From the file system, an old kernel or a sandbox.
    let refusals = [libc::EOPNOTSUPP, libc::EOVERFLOW, libc::EINVAL, libc::ENOSYS, libc::EPERM];
    match outcome {
        Ok(()) if is_overlay && handle.kind == GENERIC => Ok(None),
        Ok(()) => Ok(handle.bytes.get(..handle.len as usize).map(|bytes| id_of(0, bytes))),
        Err(cause) if refusals.map(Some).contains(&cause.raw_os_error()) => Ok(None),
        Err(cause) => Err(cause),
    }
}

/// `false` for a file of an overlay whose own layer is in memory, an image or FUSE.
///
/// A container cannot see the layers, so the file is asked. Only one on a real disk has both a birth
/// time, which images lack, and a map of its blocks, which tmpfs and FUSE lack.
pub(crate) fn is_on_disk(volume: &Volume, path: &Path, open: Option<&File>) -> bool {
    let ask = |file: &File| {
        pages::extent_flags(file, 0, 0).is_ok()
            && file.metadata().is_ok_and(|metadata| metadata.created().is_ok())
    };
    let open_and_ask = || open_regular(path, Links::Follow).is_ok_and(|(file, _)| ask(&file));
    !volume.is_overlay || open.map_or_else(open_and_ask, ask)
}
