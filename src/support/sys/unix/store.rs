//! What only the store needs.

use std::fs::{self, File, Permissions};
use std::io::{self, IoSlice};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt, PermissionsExt, fchown};
use std::path::Path;
use std::time::Duration;

use memmap2::MmapRaw;
use rustix::process::{Resource, geteuid, getrlimit};
use rustix::time::{ClockId, clock_gettime};

/// Whether a mapping may reach past the end of its file, and then shows what is appended.
pub(crate) const CAN_MAP_PAST_THE_END: bool = true;

/// The time since the epoch. Linux has a clock that is a few milliseconds behind, and much cheaper.
#[inline]
pub(crate) fn coarse_time() -> Duration {
    #[cfg(target_os = "linux")]
    const CLOCK: ClockId = ClockId::RealtimeCoarse;
    #[cfg(not(target_os = "linux"))]
    const CLOCK: ClockId = ClockId::Realtime;
    clock_gettime(CLOCK).try_into().unwrap_or_default()
}

/// Opens an existing file, not through a link, for reading and for writing in place.
pub(crate) fn open_to_edit(path: &Path) -> io::Result<File> {
    let flags = libc::O_NONBLOCK | libc::O_NOFOLLOW;
    File::options().read(true).write(true).custom_flags(flags).open(path)
}

pub(crate) fn read_at(file: &File, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
    file.read_at(buffer, offset)
}

/// The length that `ulimit -f` allows a file. A write past it raises SIGXFSZ, which ends the process.
pub(crate) fn max_file_len() -> u64 {
    getrlimit(Resource::Fsize).current.unwrap_or(u64::MAX)
}

pub(crate) fn write_all_at(file: &File, bytes: &[u8], offset: u64) -> io::Result<()> {
    if offset + bytes.len() as u64 > max_file_len() {
        return Err(io::Error::from_raw_os_error(libc::EFBIG));
    }
    file.write_all_at(bytes, offset)
}

/// Writes zeros in one call, from one page that stays in the processor's cache.
pub(crate) fn write_zeros_at(file: &File, mut len: usize, mut offset: u64) -> io::Result<()> {
    static PAGE: [u8; 4096] = [0; 4096];
    if offset + len as u64 > max_file_len() {
        return Err(io::Error::from_raw_os_error(libc::EFBIG));
    }
    while len > 0 {
        let pages = (0..len)
            .step_by(PAGE.len())
            .map(|start| IoSlice::new(&PAGE[..PAGE.len().min(len - start)]));
        let pages = Vec::from_iter(pages.take(512));
        match rustix::io::retry_on_intr(|| rustix::io::pwritev(file, &pages, offset))? {
            0 => return Err(io::ErrorKind::WriteZero.into()),
            written => (len, offset) = (len - written, offset + written as u64),
        }
    }
    Ok(())
}

/// Whether a file has fewer blocks than its length needs.
pub(crate) fn may_have_holes(file: &File) -> io::Result<bool> {
    file.metadata().map(|file| file.blocks() * 512 < file.len())
}

/// Opens a file that was listed as a regular one, not through a link. It never blocks.
pub(crate) fn open_listed(path: &Path) -> io::Result<File> {
    File::options().read(true).custom_flags(libc::O_NONBLOCK | libc::O_NOFOLLOW).open(path)
}

/// Whether `ulimit -v` is set, so that a large mapping could make the host's own allocations fail.
pub(crate) fn is_address_space_limited() -> bool {
    getrlimit(Resource::As).current.is_some()
}

/// Gives the start of a file its blocks. On a full disk, touching a hole through a mapping can raise SIGBUS.
pub(crate) fn allocate(file: &File, len: u64) -> io::Result<()> {
    #[cfg(target_os = "linux")]
    rustix::fs::fallocate(file, rustix::fs::FallocateFlags::KEEP_SIZE, 0, len)?;
    #[cfg(not(target_os = "linux"))]
    let _ = (file, len);
    Ok(())
}

/// Makes the pages of a range writable in one call, which fails where touching them would raise SIGBUS.
pub(crate) fn prefault(map: &MmapRaw, offset: usize, len: usize) -> io::Result<()> {
    #[cfg(target_os = "linux")]
    match map.advise_range(memmap2::Advice::PopulateWrite, offset, len) {
        // Kernels before 5.14 do not know the advice, and fault each page in when it is touched.
        Err(cause) if cause.raw_os_error() == Some(libc::EINVAL) => {}
        advised => advised?,
    }
    #[cfg(not(target_os = "linux"))]
    let _ = (map, offset, len);
    Ok(())
}

/// The file system that holds a store.
#[derive(Clone, Debug, Default)]
pub(crate) struct FileSystem {
    /// For a mount that shares neither memory nor locks with other ways to the same files: bytes
    /// that tell it from every other mount on any machine.
    pub(crate) private_mount: Option<Vec<u8>>,
    /// The first write to a file may replace it with a copy that has the same inode number.
    pub(crate) is_overlay: bool,
    #[cfg_attr(not(target_os = "linux"), expect(dead_code))]
    overwrites_in_place: bool,
}

#[cfg(target_os = "linux")]
impl FileSystem {
    pub(crate) fn at(dir: &Path) -> io::Result<Self> {
        // The magic numbers are those of linux/magic.h, and OpenZFS's.
        const EXT4: u32 = 0xef53;
        const TMPFS: u32 = 0x0102_1994;
        const OVERLAY: u32 = 0x794c_7630;
        const BTRFS_ZFS_BCACHEFS_RAMFS: [u32; 4] =
            [0x9123_683e, 0x2fc1_2fc1, 0xca45_1a4e, 0x8584_58f6];
        const GFS2_OCFS2: [u32; 2] = [0x0116_1970, 0x7461_636f];

        let magic = rustix::fs::statfs(dir)?.f_type as u32;
        let (is_overlay, overwrites_in_place) = (magic == OVERLAY, [EXT4, TMPFS].contains(&magic));
        let mut private_mount = None;
        if !is_overlay && !overwrites_in_place && !BTRFS_ZFS_BCACHEFS_RAMFS.contains(&magic) {
            let device = dir.metadata()?.dev();
            // A block device is mounted once, unless a cluster shares it. All other file systems
            // have a major number of 0.
            if rustix::fs::major(device) == 0 || GFS2_OCFS2.contains(&magic) {
                let boot = fs::read("/proc/sys/kernel/random/boot_id")?;
                private_mount = Some([&boot[..], &device.to_be_bytes()].concat());
            }
        }
        Ok(Self { private_mount, is_overlay, overwrites_in_place })
    }

    /// Whether a write through a mapping to allocated blocks of `file` needs no new space. Where
    /// blocks are copied on write, as on Btrfs or after a reflink on XFS, a full disk raises SIGBUS.
    pub(crate) fn is_safe_for_mapped_writes(&self, file: &File) -> bool {
        // An overlay passes on the flags of the file beneath it, and only ext4 sets this one.
        const FS_EXTENT_FL: u32 = 0x0008_0000;
        let is_on_ext4 =
            || rustix::fs::ioctl_getflags(file).is_ok_and(|flags| flags.bits() & FS_EXTENT_FL != 0);
        self.overwrites_in_place || (self.is_overlay && is_on_ext4())
    }
}

#[cfg(not(target_os = "linux"))]
impl FileSystem {
    pub(crate) fn at(dir: &Path) -> io::Result<Self> {
        let mounted = rustix::fs::statfs(dir)?;
        let is_fuse =
            mounted.f_fstypename.map(|letter| letter as u8).windows(4).any(|w| w == b"fuse");
        let mut private_mount = None;
        if is_fuse || mounted.f_flags as u64 & libc::MNT_LOCAL as u64 == 0 {
            let mut host = [0_u8; 256];
            // SAFETY: the call writes at most the given length to the buffer.
            unsafe { libc::gethostname(host.as_mut_ptr().cast(), host.len()) };
            private_mount = Some([host.as_slice(), &mounted.f_mntonname.map(|l| l as u8)].concat());
        }
        Ok(Self { private_mount, ..Self::default() })
    }

    pub(crate) fn is_safe_for_mapped_writes(&self, _: &File) -> bool {
        false
    }
}

/// Makes a new file or directory as usable to others as `dir`, which holds it: it gets that group and
/// its permissions, and from root also that owner. A file system without modes is left alone.
pub(crate) fn inherit_access(file: &File, dir: &Path) -> io::Result<()> {
    const STICKY: u32 = 0o1000;
    const OTHERS_WRITE: u32 = 0o002;
    let (own, dir) = (file.metadata()?, fs::metadata(dir)?);
    // Whoever may write in a directory can replace what is in it, unless it is sticky, as /tmp is.
    let followed_bits = match (dir.mode() & OTHERS_WRITE != 0, dir.mode() & STICKY != 0) {
        (true, true) => return Ok(()),
        (true, false) => 0o077,
        (false, _) => 0o070,
    };
    let owner = if geteuid().is_root() { dir.uid() } else { own.uid() };
    let has_group = (own.uid(), own.gid()) == (owner, dir.gid())
        || fchown(file, Some(owner), Some(dir.gid())).is_ok();
    let followed_bits = followed_bits & if has_group || followed_bits == 0o077 { 0o777 } else { 0 };
    let given = dir.mode() & followed_bits & if own.is_dir() { 0o777 } else { 0o666 };
    let closed_to_others = 0o007 & !dir.mode();
    let mode = own.mode() & 0o7777 & !followed_bits & !closed_to_others | given;
    if mode != own.mode() & 0o7777 {
        let _ = file.set_permissions(Permissions::from_mode(mode));
    }
    Ok(())
}

/// Makes a directory inside `parent`, as [`inherit_access`] says.
pub(crate) fn create_shared_dir(dir: &Path, parent: &Path) -> io::Result<()> {
    fs::create_dir(dir)?;
    let flags = libc::O_DIRECTORY | libc::O_NOFOLLOW;
    inherit_access(&File::options().read(true).custom_flags(flags).open(dir)?, parent)
}

// Locks that belong to an open file keep two handles in one process apart. FreeBSD has only those
// that belong to a process.
#[cfg(target_os = "freebsd")]
use libc::{F_GETLK as GET_LOCK, F_SETLK as SET_LOCK, F_SETLKW as WAIT_FOR_LOCK};
#[cfg(not(target_os = "freebsd"))]
use libc::{F_OFD_GETLK as GET_LOCK, F_OFD_SETLK as SET_LOCK, F_OFD_SETLKW as WAIT_FOR_LOCK};

/// Gives a command about the lock on the byte at `offset`, and returns the kind of lock in its answer.
fn byte_lock(
    file: &File,
    command: libc::c_int,
    kind: libc::c_short,
    offset: u64,
) -> io::Result<libc::c_short> {
    // SAFETY: the structure holds only integers.
    let mut lock: libc::flock = unsafe { std::mem::zeroed() };
    (lock.l_type, lock.l_len) = (kind, 1);
    lock.l_start = (offset % libc::off_t::MAX as u64) as libc::off_t;
    // SAFETY: the descriptor is open, and these commands take a pointer to that structure.
    while unsafe { libc::fcntl(file.as_raw_fd(), command, &raw mut lock) } != 0 {
        let cause = io::Error::last_os_error();
        if cause.kind() != io::ErrorKind::Interrupted {
            return Err(cause);
        }
    }
    Ok(lock.l_type)
}

/// Waits for the lock on one byte, which may lie past the end of the file. Death releases it.
pub(crate) fn lock_byte(file: &File, offset: u64) -> io::Result<()> {
    byte_lock(file, WAIT_FOR_LOCK, libc::F_WRLCK as _, offset).map(drop)
}

pub(crate) fn unlock_byte(file: &File, offset: u64) {
    let _ = byte_lock(file, SET_LOCK, libc::F_UNLCK as _, offset);
}

/// Whether another open file has that lock.
pub(crate) fn is_byte_locked(file: &File, offset: u64) -> io::Result<bool> {
    Ok(byte_lock(file, GET_LOCK, libc::F_WRLCK as _, offset)? != libc::F_UNLCK as libc::c_short)
}
