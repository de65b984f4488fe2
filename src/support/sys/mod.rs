//! Everything in the library that depends on the operating system or the processor.

mod cpu;
mod image;
#[cfg(unix)]
mod unix;
#[cfg(windows)]
mod windows;

use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::path::Path;

use memmap2::{Mmap, MmapOptions};
use tempfile::NamedTempFile;

pub(crate) use self::cpu::*;
pub(crate) use self::image::*;
#[cfg(unix)]
pub(crate) use self::unix::*;
#[cfg(windows)]
pub(crate) use self::windows::*;

/// The start of the name of a temporary file, and the number of letters or digits after it.
pub(crate) const TEMPORARY_PREFIX: &str = ".mtac-tmp-";
pub(crate) const TEMPORARY_RANDOM_LEN: usize = 10;

/// Calls `make` with a free name for a temporary file in `dir`. The file is removed on drop.
pub(crate) fn make_temporary<T>(
    dir: &Path,
    make: impl FnMut(&Path) -> io::Result<T>,
) -> io::Result<NamedTempFile<T>> {
    tempfile::Builder::new()
        .prefix(TEMPORARY_PREFIX)
        .rand_bytes(TEMPORARY_RANDOM_LEN)
        .make_in(dir, make)
}

/// What a call does with a symbolic link at the end of its path.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Links {
    Follow,
    Refuse,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum LockKind {
    Exclusive,
    Shared,
}

/// A name's own bytes on Unix, and its WTF-8 on Windows. [`path_of`] is the way back.
pub(crate) fn bytes_of<T: AsRef<OsStr> + ?Sized>(name: &T) -> &[u8] {
    name.as_ref().as_encoded_bytes()
}

/// Whether nothing is at the path.
#[cfg(any(feature = "git", feature = "hash"))]
pub(crate) fn is_absent(cause: &io::Error) -> bool {
    matches!(cause.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory)
}

/// Maps a file that is only ever replaced by rename.
pub(crate) fn map_published(file: &File, len: usize) -> io::Result<Mmap> {
    // SAFETY: the mapping is read-only, and every MTAC writer makes a new file and renames it into
    // place, so the mapped bytes do not change. A program that edits a table in place breaks that
    // contract; `Options::mmap(false)` is the documented defence.
    unsafe { MmapOptions::new().len(len).map(file) }
}
