//! The system calls that the result cache adds.

use std::ffi::OsStr;
use std::io::{self, IsTerminal, PipeReader};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::fs::FileType;

/// Whether standard input is redirected from something that has data or may get some. A terminal,
/// `/dev/null` and a pipe that has ended empty are not.
pub(crate) fn stdin_may_have_data() -> bool {
    let stdin = io::stdin();
    let Ok(stat) = rustix::fs::fstat(&stdin) else { return false };
    match FileType::from_raw_mode(stat.st_mode) {
        FileType::CharacterDevice => {
            let is_null = rustix::fs::stat("/dev/null").is_ok_and(|it| it.st_rdev == stat.st_rdev);
            !is_null && !stdin.is_terminal()
        }
        FileType::Fifo | FileType::Socket => {
            let mut polled = [PollFd::new(&stdin, PollFlags::IN)];
            let is_ready = rustix::event::poll(&mut polled, Some(&Timespec::default())) == Ok(1);
            !is_ready || rustix::io::ioctl_fionread(&stdin) != Ok(0)
        }
        _ => true,
    }
}

/// Has `start` spawn a command that runs `executable` under the name `program`. As with `execvp`, a
/// file that the kernel cannot execute is a shell script.
pub(crate) fn spawn(
    executable: &Path,
    program: &OsStr,
    start: impl Fn(&mut Command) -> io::Result<Child>,
) -> io::Result<Child> {
    start(Command::new(executable).arg0(program)).or_else(|cause| match cause.raw_os_error() {
        Some(libc::ENOEXEC) => start(Command::new("/bin/sh").arg("--").arg(executable)),
        _ => Err(cause),
    })
}

pub(crate) fn bytes_waiting(pipe: &PipeReader) -> usize {
    rustix::io::ioctl_fionread(pipe).map_or(0, |len| len as usize)
}

/// The positions of the pipes that have something to read, or have ended, within `timeout`.
pub(crate) fn wait_readable(
    pipes: &[Option<PipeReader>],
    timeout: Duration,
) -> io::Result<Vec<usize>> {
    let open =
        pipes.iter().enumerate().filter_map(|(position, pipe)| Some((position, pipe.as_ref()?)));
    let mut polled: Vec<_> =
        open.clone().map(|(_, pipe)| PollFd::new(pipe, PollFlags::IN)).collect();
    let timeout = Timespec::try_from(timeout).map_err(io::Error::other)?;
    rustix::io::retry_on_intr(|| rustix::event::poll(&mut polled, Some(&timeout)))?;
    let ready = open.zip(&polled).filter(|(_, polled)| !polled.revents().is_empty());
    Ok(ready.map(|((position, _), _)| position).collect())
}

/// Renews the mtime of a file that is open for reading.
pub(crate) fn touch(file: &std::fs::File) -> io::Result<()> {
    file.set_modified(std::time::SystemTime::now())
}
