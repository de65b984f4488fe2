//! What only the store needs.

use std::fs::File;
use std::io::{self, Seek, Write};
use std::os::windows::fs::FileExt;
use std::path::Path;
use std::sync::LazyLock;
use std::time::{Duration, Instant, SystemTime};

/// Whether a map may reach past the end of its file, and then shows what is appended.
pub(crate) const CAN_MAP_PAST_THE_END: bool = false;

pub(crate) fn write_at(file: &File, bytes: &[u8], offset: u64) -> io::Result<usize> {
    file.seek_write(bytes, offset)
}

/// A steady time in milliseconds.
pub(crate) fn coarse_millis() -> u64 {
    static START: LazyLock<Instant> = LazyLock::new(Instant::now);
    START.elapsed().as_millis() as u64
}

/// The time since the epoch.
pub(crate) fn coarse_time() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

/// One write.
pub(crate) fn append(mut file: &File, bytes: &[u8]) -> io::Result<usize> {
    file.write(bytes)
}

pub(crate) fn position_in(mut file: &File) -> io::Result<u64> {
    file.stream_position()
}

/// Opens an existing file for writing in place.
pub(crate) fn open_to_edit(path: &Path) -> io::Result<File> {
    File::options().read(true).write(true).open(path)
}

pub(crate) fn mappable_len(file: &File) -> io::Result<u64> {
    Ok(file.metadata()?.len())
}

pub(crate) fn lacks_descriptors(cause: &io::Error) -> bool {
    super::errors::has_code(cause, &[windows_sys::Win32::Foundation::ERROR_TOO_MANY_OPEN_FILES])
}
