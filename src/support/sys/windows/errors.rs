//! Windows' errors, and waiting out those that pass.

use std::time::{Duration, Instant};
use std::{io, thread};

use windows_sys::Win32::Foundation::{
    ERROR_ACCESS_DENIED, ERROR_SHARING_VIOLATION, ERROR_USER_MAPPED_FILE,
};

pub(super) fn has_code(cause: &io::Error, codes: &[u32]) -> bool {
    cause.raw_os_error().is_some_and(|code| codes.contains(&(code as u32)))
}

/// Windows' calls give 0 on failure.
pub(super) fn check(outcome: i32) -> io::Result<()> {
    if outcome == 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}

/// Whether a call failed because someone has the file open.
pub(crate) fn is_in_use(cause: &io::Error) -> bool {
    has_code(cause, &[ERROR_ACCESS_DENIED, ERROR_SHARING_VIOLATION, ERROR_USER_MAPPED_FILE])
}

pub(super) fn retry_while_in_use<T>(
    timeout: Duration,
    mut attempt: impl FnMut() -> io::Result<T>,
) -> io::Result<T> {
    let started = Instant::now();
    loop {
        match attempt() {
            Err(cause) if is_in_use(&cause) && started.elapsed() < timeout => {
                thread::sleep(Duration::from_millis(1))
            }
            outcome => return outcome,
        }
    }
}
