//! The files that a command's arguments name.

use std::ffi::OsString;
use std::path::PathBuf;

use crate::support::stamp::FileKind;
use crate::support::sys::{self, bytes_of, path_of};
use crate::{Error, Result};

/// The regular files named by an argument, by the value in `--option=value`, or as `@file`.
///
/// # Errors
/// If one is a pipe or a descriptor, whose content cannot be known without taking it.
pub(super) fn files_in(args: &[OsString], has_stdin: bool) -> Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    for arg in args.iter().map(bytes_of) {
        let value = arg.iter().position(|&byte| byte == b'=').map(|sign| &arg[sign + 1..]);
        for name in [Some(arg), value, arg.strip_prefix(b"@")].into_iter().flatten() {
            if has_stdin && matches!(name, b"/dev/stdin" | b"/dev/fd/0") {
                continue;
            }
            let is_descriptor = ["/dev/fd/", "/dev/std", "/proc/self/fd/"]
                .iter()
                .any(|start| name.starts_with(start.as_bytes()));
            let path = path_of(name);
            match sys::stat(&path).map(|stat| stat.kind) {
                Ok(kind) if kind == FileKind::Pipe || is_descriptor => {
                    return Err(Error::invalid("this argument is a pipe or a descriptor").at(&path));
                }
                Ok(FileKind::File) => files.push(path.into_owned()),
                _ => {}
            }
        }
    }
    Ok(files)
}
