//! What only the store needs.

use std::fs::File;
use std::io;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;
use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};

/// Whether a map may reach past the end of its file, and then shows what is appended.
pub(crate) const CAN_MAP_PAST_THE_END: bool = true;

pub(crate) fn write_at(file: &File, bytes: &[u8], offset: u64) -> io::Result<usize> {
    file.write_at(bytes, offset)
}

/// One write. Unlike the standard library's, it can be inlined.
#[inline(always)]
pub(crate) fn append(file: &File, bytes: &[u8]) -> io::Result<usize> {
    Ok(rustix::io::retry_on_intr(|| rustix::io::write(file, bytes))?)
}

#[inline(always)]
pub(crate) fn position_in(file: &File) -> io::Result<u64> {
    Ok(rustix::fs::tell(file)?)
}

/// A steady clock and the time of day. Linux has ones that are up to 10 ms behind, and cheap enough
/// for every call.
#[cfg(target_os = "linux")]
const CLOCKS: [ClockId; 2] = [ClockId::MonotonicCoarse, ClockId::RealtimeCoarse];
#[cfg(not(target_os = "linux"))]
const CLOCKS: [ClockId; 2] = [ClockId::Monotonic, ClockId::Realtime];

/// A steady time in milliseconds.
#[inline]
pub(crate) fn coarse_millis() -> u64 {
    let now = clock_gettime(CLOCKS[0]);
    now.tv_sec as u64 * 1000 + now.tv_nsec as u64 / 1_000_000
}

/// The time since the epoch.
#[inline]
pub(crate) fn coarse_time() -> Duration {
    clock_gettime(CLOCKS[1]).try_into().unwrap_or_default()
}

/// Opens an existing file, not through a link, for writing in place.
pub(crate) fn open_to_edit(path: &Path) -> io::Result<File> {
    File::options()
        .read(true)
        .write(true)
        .custom_flags(libc::O_NONBLOCK | libc::O_NOFOLLOW)
        .open(path)
}

/// The length of a file that others append to. On FUSE, `fstat` can tell of bytes that a map does not
/// have yet, and touching those is fatal.
pub(crate) fn mappable_len(file: &File) -> io::Result<u64> {
    Ok(rustix::fs::seek(file, rustix::fs::SeekFrom::End(0))?)
}

pub(crate) fn lacks_descriptors(cause: &io::Error) -> bool {
    matches!(cause.raw_os_error(), Some(libc::EMFILE | libc::ENFILE))
}
