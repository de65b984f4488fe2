//! Where checksum attributes are not kept, as on Windows and the BSDs. The table takes over there.

use std::fs::File;
use std::io;
use std::path::Path;

pub(crate) fn get_xattr<'a>(_: &Path, _: &str, _: &'a mut [u8]) -> io::Result<Option<&'a [u8]>> {
    Ok(None)
}

pub(crate) fn get_open_xattr<'a>(
    _: &File,
    _: &str,
    _: &'a mut [u8],
) -> io::Result<Option<&'a [u8]>> {
    Ok(None)
}

pub(crate) fn set_xattr(_: &File, _: &str, _: &[u8]) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}

pub(crate) fn remove_xattr(_: &File, _: &[u8]) -> io::Result<()> {
    Ok(())
}

pub(crate) fn list_xattrs(_: &File) -> io::Result<Vec<u8>> {
    Ok(Vec::new())
}
