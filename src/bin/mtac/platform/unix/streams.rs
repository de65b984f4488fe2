//! What the standard streams are connected to.

use std::fs::File;
use std::io::{self, IsTerminal, Write};
use std::os::fd::AsFd;
use std::thread;

use rustix::event::{PollFd, PollFlags};
use rustix::fs::FileType;

/// Rust's runtime opens /dev/null in place of a closed standard output, and results would vanish in it.
/// The loader calls this before that, and it opens /dev/null for reading only, so that writes fail.
#[used]
#[cfg_attr(target_vendor = "apple", unsafe(link_section = "__DATA,__mod_init_func"))]
#[cfg_attr(not(target_vendor = "apple"), unsafe(link_section = ".init_array"))]
static KEEP_CLOSED_STDOUT_UNWRITABLE: extern "C" fn() = {
    extern "C" fn fill_descriptors() {
        // SAFETY: the name ends in a NUL, and neither call needs Rust's runtime. An `open` takes the
        // lowest free descriptor, so a second one is needed if standard input is closed too.
        unsafe {
            while libc::fcntl(libc::STDOUT_FILENO, libc::F_GETFD) == -1
                && libc::open(c"/dev/null".as_ptr(), libc::O_RDONLY) != -1
            {}
        }
    }
    fill_descriptors
};

/// The file behind a standard stream.
pub fn file_of(stream: impl AsFd) -> Option<File> {
    stream.as_fd().try_clone_to_owned().ok().map(File::from)
}

/// `out` as it is, since a terminal takes any bytes.
pub fn for_any_bytes(out: impl Write, _is_terminal: bool) -> impl Write {
    out
}

/// Calls `closed` on another thread once standard output is a pipe that nobody can read.
pub fn on_closed_stdout(closed: impl FnOnce() + Send + 'static) -> io::Result<()> {
    thread::Builder::new().spawn(move || {
        let stdout = io::stdout();
        // Errors and hangups are reported without being asked for.
        let mut polled = [PollFd::new(&stdout, PollFlags::empty())];
        let _ = rustix::io::retry_on_intr(|| rustix::event::poll(&mut polled, None));
        if polled[0].revents().intersects(PollFlags::ERR | PollFlags::HUP) {
            closed();
        }
    })?;
    Ok(())
}

/// Whether standard output and standard error are one file, pipe or terminal, where their order shows.
pub fn outputs_are_one() -> bool {
    let (Ok(out), Ok(err)) = (rustix::fs::fstat(io::stdout()), rustix::fs::fstat(io::stderr()))
    else {
        return false;
    };
    let is_sink = FileType::from_raw_mode(out.st_mode) == FileType::CharacterDevice
        && !io::stdout().is_terminal();
    (out.st_dev, out.st_ino) == (err.st_dev, err.st_ino) && !is_sink
}
