//! Linux, macOS and other Unix-like systems.

#[cfg(feature = "git")]
mod access;
#[cfg(feature = "hash")]
mod dir;
#[cfg(all(feature = "hash", target_os = "linux"))]
#[path = "volume/disk.rs"]
#[clippy::msrv = "1.88"]
mod disk;
mod files;
#[cfg(feature = "hash")]
#[clippy::msrv = "1.88"]
mod hashing;
mod memory;
#[cfg(feature = "content")]
#[clippy::msrv = "1.88"]
mod process;
#[cfg(feature = "store")]
mod store;
#[cfg(feature = "hash")]
#[cfg_attr(target_os = "linux", path = "volume/linux.rs")]
#[cfg_attr(not(target_os = "linux"), path = "volume/others.rs")]
#[clippy::msrv = "1.88"]
mod volume;

#[cfg(feature = "git")]
pub(crate) use self::access::*;
pub(crate) use self::files::*;
pub(crate) use self::memory::*;
#[cfg(feature = "content")]
pub(crate) use self::process::*;
#[cfg(feature = "store")]
pub(crate) use self::store::*;
#[cfg(feature = "hash")]
pub(crate) use self::{dir::*, hashing::*, volume::*};

/// Runs `handler` when the process exits normally. Returns whether it was registered.
pub(crate) fn at_exit(handler: extern "C" fn()) -> bool {
    // SAFETY: `atexit` only stores the pointer, which is to a safe function of static lifetime.
    unsafe { libc::atexit(handler) == 0 }
}
