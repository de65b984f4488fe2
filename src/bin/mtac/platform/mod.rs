//! Everything in the command that depends on the operating system.

mod glibc;
#[cfg(unix)]
mod unix;

pub use self::glibc::*;
#[cfg(unix)]
pub use self::unix::*;
