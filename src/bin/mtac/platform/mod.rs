//! Everything in the command that depends on the operating system.

#[cfg(any(windows, test))]
mod console;
mod glibc;
#[cfg(unix)]
mod unix;
#[cfg(windows)]
mod windows;

pub use self::glibc::*;
#[cfg(unix)]
pub use self::unix::*;
#[cfg(windows)]
pub use self::windows::*;
