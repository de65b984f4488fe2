//! The system calls that the result cache adds.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, PipeReader};
use std::os::windows::io::{AsRawHandle, HandleOrInvalid, OwnedHandle};
use std::path::Path;
use std::process::{Child, Command};
use std::ptr::null_mut;
use std::thread;
use std::time::{Duration, Instant, SystemTime};

use windows_sys::Win32::Storage::FileSystem as win;
use windows_sys::Win32::System::Pipes::PeekNamedPipe;

use super::errors::check;

/// What the standard library can start.
const STARTABLE: [&str; 4] = ["com", "exe", "bat", "cmd"];

/// Whether standard input is redirected from something that has data or may get some. A console, `NUL`
/// and a pipe that has ended empty are not.
pub(crate) fn stdin_may_have_data() -> bool {
    // SAFETY: the call takes no pointer, and fails for a handle that is not open.
    match unsafe { win::GetFileType(io::stdin().as_raw_handle()) } {
        win::FILE_TYPE_DISK => true,
        win::FILE_TYPE_PIPE => peek(&io::stdin()).is_ok(),
        _ => false,
    }
}

/// Has `start` spawn a command that runs `executable`.
pub(crate) fn spawn(
    executable: &Path,
    _program: &OsStr,
    start: impl Fn(&mut Command) -> io::Result<Child>,
) -> io::Result<Child> {
    let extension = executable.extension().unwrap_or_default();
    if !STARTABLE.iter().any(|known| extension.eq_ignore_ascii_case(known)) {
        return Err(io::Error::other(
            "only a shell starts this kind of file; name its interpreter first",
        ));
    }
    start(&mut Command::new(executable))
}

/// An error once the pipe is empty and its writers have gone.
fn peek(pipe: &impl AsRawHandle) -> io::Result<usize> {
    let mut waiting = 0;
    // SAFETY: the handle is open, and the one pointer that is not null is to a number.
    check(unsafe {
        PeekNamedPipe(pipe.as_raw_handle(), null_mut(), 0, null_mut(), &raw mut waiting, null_mut())
    })?;
    Ok(waiting as usize)
}

pub(crate) fn bytes_waiting(pipe: &PipeReader) -> usize {
    peek(pipe).unwrap_or(0)
}

/// The positions of the pipes that have something to read, or have ended, within `timeout`.
/// Anonymous pipes cannot be waited on, so they are asked, less often the longer they are silent.
pub(crate) fn wait_readable(
    pipes: &[Option<PipeReader>],
    timeout: Duration,
) -> io::Result<Vec<usize>> {
    let started = Instant::now();
    loop {
        let is_ready =
            |at: &usize| pipes[*at].as_ref().is_some_and(|pipe| !matches!(peek(pipe), Ok(0)));
        let ready: Vec<usize> = (0..pipes.len()).filter(is_ready).collect();
        if !ready.is_empty() || started.elapsed() >= timeout {
            return Ok(ready);
        }
        thread::sleep(started.elapsed() / 8);
    }
}

/// Renews the mtime of a file that is open for reading, which does not allow that by itself.
pub(crate) fn touch(file: &File) -> io::Result<()> {
    let sharing = win::FILE_SHARE_READ | win::FILE_SHARE_WRITE | win::FILE_SHARE_DELETE;
    // SAFETY: the handle is open, and the call gives a new one that we own, or the invalid value.
    let handle = unsafe {
        HandleOrInvalid::from_raw_handle(win::ReOpenFile(
            file.as_raw_handle(),
            win::FILE_WRITE_ATTRIBUTES,
            sharing,
            0,
        ))
    };
    File::from(OwnedHandle::try_from(handle).map_err(|_| io::Error::last_os_error())?)
        .set_modified(SystemTime::now())
}
