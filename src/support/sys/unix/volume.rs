//! What kind of file system a file is on.

use std::io;
use std::path::Path;

use rustix::fs::StatVfsMountFlags;

use crate::support::stamp::{Ctime, Stat, Volume};

#[cfg(target_os = "linux")]
pub(crate) fn volume_of(path: &Path, file: &Stat) -> io::Result<Volume> {
    const EXT: u32 = 0xef53;
    const OVERLAY: u32 = 0x794c_7630;
    // XFS, Btrfs, ZFS, F2FS, bcachefs.
    const REAL: [u32; 5] = [0x5846_5342, 0x9123_683e, 0x2fc1_2fc1, 0xf2f5_2010, 0xca45_1a4e];
    // SquashFS, EROFS, cramfs, romfs, ISO 9660, UDF, FAT and exFAT. FUSE, whose programs report what
    // they like. tmpfs, ramfs and hugetlbfs, where a write through a mapping moves no timestamp.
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

    let (magic, mount) = (rustix::fs::statfs(path)?.f_type as u32, rustix::fs::statvfs(path)?);
    let ctime = match magic {
        // Whole seconds come from 128-byte inodes, which have no birth time, or from the image that
        // a disk was first filled with. Only an image that is mounted as such is likely to be swapped.
        EXT => Ctime::Real {
            allows_whole_seconds: !(mount.f_flag.contains(StatVfsMountFlags::RDONLY)
                || is_loop_device(file.device) && path.metadata()?.created().is_ok()),
        },
        _ if magic == OVERLAY || REAL.contains(&magic) => {
            Ctime::Real { allows_whole_seconds: false }
        }
        _ if MADE_UP.contains(&magic) => Ctime::MadeUp,
        _ => Ctime::Unproven,
    };
    // The layers of an overlay share its id, and can repeat each other's inode numbers.
    let needs_device = mount.f_fsid == 0 || magic == OVERLAY;
    Ok(Volume { ctime, id: mount.f_fsid ^ if needs_device { file.device } else { 0 } })
}

#[cfg(target_os = "linux")]
fn is_loop_device(device: u64) -> bool {
    let (major, minor) = (rustix::fs::major(device), rustix::fs::minor(device));
    // Partitions are numbered apart from their device.
    let place = || std::fs::read_link(format!("/sys/dev/block/{major}:{minor}"));
    major == 7 || place().is_ok_and(|place| place.to_string_lossy().contains("/loop"))
}

#[cfg(target_vendor = "apple")]
pub(crate) fn volume_of(path: &Path, file: &Stat) -> io::Result<Volume> {
    let name = rustix::fs::statfs(path)?.f_fstypename.map(|letter| letter as u8);
    let is_read_only = rustix::fs::statvfs(path)?.f_flag.contains(StatVfsMountFlags::RDONLY);
    let ctime = match name.split(|&byte| byte == 0).next().unwrap_or_default() {
        b"apfs" | b"zfs" => Ctime::Real { allows_whole_seconds: false },
        b"hfs" => Ctime::Real { allows_whole_seconds: !is_read_only },
        b"nfs" | b"smbfs" => Ctime::Unproven,
        _ => Ctime::MadeUp,
    };
    Ok(Volume { ctime, id: file.device })
}

#[cfg(not(any(target_os = "linux", target_vendor = "apple")))]
pub(crate) fn volume_of(path: &Path, file: &Stat) -> io::Result<Volume> {
    let is_read_only = rustix::fs::statvfs(path)?.f_flag.contains(StatVfsMountFlags::RDONLY);
    Ok(Volume {
        ctime: if is_read_only { Ctime::MadeUp } else { Ctime::Unproven },
        id: file.device,
    })
}
