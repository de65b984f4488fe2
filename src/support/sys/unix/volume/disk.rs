//! What Linux can tell about the disks under a file system.

use std::fs;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::UNIX_EPOCH;

use rustix::fs::{Mode, OFlags};
use rustix::ioctl::{Opcode, Updater, ioctl, opcode};

use super::{path_of, stat};
use crate::support::hex;
use crate::support::stat::Stat;

type Uuid = [u8; 16];

/// From `XFS_IOC_FSGEOMETRY_V4`, which every kernel has.
pub(super) fn xfs_uuid(path: &Path, file: &Stat) -> io::Result<Option<Uuid>> {
    uuid::<{ opcode::read::<[u8; 112]>(b'X', 124) }>(path, file, 64)
}

/// From `FS_IOC_GETFSUUID`, which recent kernels have.
pub(super) fn generic_uuid(path: &Path, file: &Stat) -> io::Result<Option<Uuid>> {
    uuid::<{ opcode::read::<[u8; 17]>(0x15, 0) }>(path, file, 1)
}

/// From `BTRFS_IOC_FS_INFO`.
fn btrfs_uuid(path: &Path, file: &Stat) -> io::Result<Option<Uuid>> {
    uuid::<{ opcode::read::<[u8; 1024]>(0x94, 31) }>(path, file, 16)
}

/// The UUID at `offset` in the answer to one of the requests above.
fn uuid<const REQUEST: Opcode>(
    path: &Path,
    file: &Stat,
    offset: usize,
) -> io::Result<Option<Uuid>> {
    let flags = OFlags::RDONLY | OFlags::NONBLOCK | OFlags::NOCTTY | OFlags::CLOEXEC;
    let open = |path: &Path| rustix::fs::open(path, flags, Mode::empty());
    // Its directory will do, and then a cached file stays unopened.
    let is_beside = |dir: &PathBuf| stat(dir).is_ok_and(|dir| dir.device == file.device);
    let dir = path.parent().map(|dir| Path::new(".").join(dir)).filter(is_beside);
    let opened = dir.and_then(|dir| open(&dir).ok()).map_or_else(|| open(path), Ok)?;
    let mut answer = [0_u8; 1024];
    // SAFETY: each request takes zeros or nothing, and writes no more plain bytes than fit here.
    let asked = unsafe { ioctl(&opened, Updater::<REQUEST, _>::new(&mut answer)) };
    Ok(asked.ok().and(answer[offset..].first_chunk().copied()))
}

/// A block device's place in sysfs.
pub(super) struct Disk(PathBuf);

impl Disk {
    pub(super) fn of(device: u64) -> Option<Self> {
        let (major, minor) = (rustix::fs::major(device), rustix::fs::minor(device));
        (major != 0).then(|| Self::at(format!("/sys/dev/block/{major}:{minor}").into()))?
    }

    /// Btrfs makes its device numbers up, and lists its disks under its UUID.
    pub(super) fn of_btrfs(path: &Path, file: &Stat) -> io::Result<Vec<Self>> {
        let Some(uuid) = btrfs_uuid(path, file)? else { return Ok(Vec::new()) };
        let mut name = Vec::new();
        hex::push(&mut name, &uuid);
        [20, 16, 12, 8].into_iter().for_each(|at| name.insert(at, b'-'));
        let links = fs::read_dir(Path::new("/sys/fs/btrfs").join(path_of(&name)).join("devices"));
        Ok(links.into_iter().flatten().filter_map(|link| Self::at(link.ok()?.path())).collect())
    }

    fn at(link: PathBuf) -> Option<Self> {
        Some(Self(link.with_file_name(fs::read_link(&link).ok()?)))
    }

    pub(super) fn is_loop(&self) -> bool {
        self.0.to_string_lossy().contains("/loop")
    }

    /// What a copy of its bytes does not take along: which drive, volume or image file it is, and
    /// which partition of that.
    pub(super) fn name(&self) -> Vec<u8> {
        let partition = fs::read(self.0.join("partition")).ok();
        let whole = self.0.join(if partition.is_some() { ".." } else { "." });
        let read = |name| fs::read(whole.join(name)).ok();
        let image = || {
            let path = read("loop/backing_file")?;
            // The next file gets a deleted one's inode number, and one image can hold several disks.
            let file = fs::metadata(path_of(path.trim_ascii_end())).map_or(path, |file| {
                let born = file.created().ok().and_then(|at| at.duration_since(UNIX_EPOCH).ok());
                [file.ino().into(), born.unwrap_or_default().as_nanos()]
                    .map(u128::to_be_bytes)
                    .concat()
            });
            Some([file, read("loop/offset")?].concat())
        };
        // Not virtio's `serial`: the kernel asks the host for that each time, behind all other I/O.
        let names = ["dm/uuid", "wwid", "device/wwid", "device/serial"];
        let name = if self.is_loop() { image() } else { names.into_iter().find_map(read) };
        name.into_iter().chain(partition).flatten().collect()
    }
}
