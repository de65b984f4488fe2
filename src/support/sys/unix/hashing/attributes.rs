//! Extended attributes, on Linux and macOS.

use std::fs::File;
use std::io;
use std::path::Path;

use rustix::fs::XattrFlags;
use rustix::io::Errno;

#[cfg(target_vendor = "apple")]
const NO_ATTRIBUTE: Errno = Errno::NOATTR;
#[cfg(not(target_vendor = "apple"))]
const NO_ATTRIBUTE: Errno = Errno::NODATA;

/// The value of an attribute. `None` if it is absent, unsupported or longer than `buffer`.
pub(crate) fn get_xattr<'a>(
    path: &Path,
    name: &str,
    buffer: &'a mut [u8],
) -> io::Result<Option<&'a [u8]>> {
    found(rustix::fs::getxattr(path, name, &mut *buffer), buffer)
}

/// As [`get_xattr`], for an open file.
pub(crate) fn get_open_xattr<'a>(
    file: &File,
    name: &str,
    buffer: &'a mut [u8],
) -> io::Result<Option<&'a [u8]>> {
    found(rustix::fs::fgetxattr(file, name, &mut *buffer), buffer)
}

fn found(len: Result<usize, Errno>, buffer: &[u8]) -> io::Result<Option<&[u8]>> {
    match len {
        Ok(len) => Ok(buffer.get(..len)),
        Err(NO_ATTRIBUTE | Errno::NOTSUP | Errno::RANGE) => Ok(None),
        Err(cause) => Err(cause.into()),
    }
}

pub(crate) fn set_xattr(file: &File, name: &str, value: &[u8]) -> io::Result<()> {
    Ok(rustix::fs::fsetxattr(file, name, value, XattrFlags::empty())?)
}

pub(crate) fn remove_xattr(file: &File, name: &[u8]) -> io::Result<()> {
    match rustix::fs::fremovexattr(file, name) {
        Ok(()) | Err(NO_ATTRIBUTE) => Ok(()),
        Err(cause) => Err(cause.into()),
    }
}

/// The names of a file's attributes, each followed by a NUL.
pub(crate) fn list_xattrs(file: &File) -> io::Result<Vec<u8>> {
    const LONGEST_LIST: usize = 64 << 10;
    let mut names = vec![0; 512];
    loop {
        match rustix::fs::flistxattr(file, &mut names[..]) {
            Ok(len) => return Ok(names[..len].to_vec()),
            Err(Errno::NOTSUP) => return Ok(Vec::new()),
            Err(Errno::RANGE) if names.len() < LONGEST_LIST => names.resize(LONGEST_LIST, 0),
            Err(cause) => return Err(cause.into()),
        }
    }
}
