//! Finding a file's dirty pages and writing them back, on Linux.
//!
//! A file on an overlay has no pages of its own, so `cachestat` and `sync_file_range` see none. FIEMAP
//! is passed on to the file in the layer.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;

use rustix::ioctl::{Opcode, Updater, ioctl, opcode};

use super::BTRFS;
use crate::support::stat::Stat;

const FIEMAP_FLAG_SYNC: u32 = 1;
const FIEMAP_EXTENT_DELALLOC: u32 = 4;

/// About how many of the file's bytes are not on the disk yet. `None` if the kernel does not say.
pub(crate) fn dirty_len(file: &File, stat: &Stat, is_overlay: bool) -> Option<u64> {
    let size = stat.data.size;
    // Failing a count, a new file still shows by a last byte that has no place on the disk yet.
    let is_new = || {
        extent_flags(file, size.saturating_sub(1), 0)
            .is_ok_and(|flags| flags & FIEMAP_EXTENT_DELALLOC != 0)
    };
    let counted = if is_overlay { None } else { count_dirty_pages(file) };
    counted.map(|pages| pages * 4096).or_else(|| is_new().then_some(size))
}

/// `None` before Linux 6.5, and for another user's file that we may not write to.
fn count_dirty_pages(file: &File) -> Option<u64> {
    const SYS_CACHESTAT: libc::c_long = 451;
    let (whole_file, mut counts) = ([0_u64; 2], [0_u64; 5]);
    // SAFETY: the arrays have the layouts of `struct cachestat_range` and `struct cachestat`.
    let outcome = unsafe {
        libc::syscall(SYS_CACHESTAT, file.as_raw_fd(), &raw const whole_file, &raw mut counts, 0)
    };
    let [_cached, dirty, being_written, ..] = counts;
    (outcome == 0).then_some(dirty + being_written)
}

/// Writes the file's dirty pages to the disk, and waits for that. For a clean file it takes a few
/// microseconds, where `sync_data` would empty the drive's cache.
pub(crate) fn write_back(file: &File, is_overlay: bool) -> io::Result<()> {
    const WRITE_AND_WAIT: u32 = libc::SYNC_FILE_RANGE_WAIT_BEFORE
        | libc::SYNC_FILE_RANGE_WRITE
        | libc::SYNC_FILE_RANGE_WAIT_AFTER;
    let is_done = if is_overlay {
        extent_flags(file, 0, FIEMAP_FLAG_SYNC).is_ok()
    } else {
        // Btrfs writes to new blocks, which a power cut loses until the file's map of them is saved too.
        rustix::fs::fstatfs(file)?.f_type as u32 != BTRFS
            // SAFETY: the call takes only numbers, and the descriptor is open.
            && unsafe { libc::sync_file_range(file.as_raw_fd(), 0, 0, WRITE_AND_WAIT) } == 0
    };
    if is_done { Ok(()) } else { file.sync_data() }
}

/// The flags of the extent that holds the byte at `offset`, or 0 for a hole.
pub(super) fn extent_flags(file: &File, offset: u64, request_flags: u32) -> io::Result<u32> {
    const FS_IOC_FIEMAP: Opcode = opcode::read_write::<[u64; 4]>(b'f', 11);
    /// A `struct fiemap` with room for one `struct fiemap_extent`.
    #[repr(C)]
    #[derive(Default)]
    struct Request {
        start: u64,
        length: u64,
        flags: u32,
        mapped_extents: u32,
        extent_count: u32,
        reserved: u32,
        extent_place: [u64; 5],
        extent_flags: u32,
        extent_reserved: [u32; 3],
    }
    let mut request = Request {
        start: offset,
        length: 1,
        flags: request_flags,
        extent_count: 1,
        ..Request::default()
    };
    // SAFETY: the kernel writes the header and at most the one extent that there is room for.
    unsafe { ioctl(file, Updater::<FS_IOC_FIEMAP, _>::new(&mut request)) }?;
    Ok(request.extent_flags)
}
