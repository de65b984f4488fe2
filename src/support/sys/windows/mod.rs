//! Windows.

mod errors;
mod files;
#[cfg(feature = "hash")]
#[clippy::msrv = "1.88"]
mod hashing;
#[cfg(feature = "content")]
#[clippy::msrv = "1.88"]
mod process;
mod replace;
#[cfg(feature = "store")]
mod store;
#[cfg(any(feature = "git", feature = "hash"))]
mod text;
mod verbatim;
#[cfg(feature = "hash")]
mod writers;

use std::ffi::c_void;
use std::fs::File;
use std::io;
use std::sync::OnceLock;

use memmap2::{Mmap, MmapMut};

pub(crate) use self::errors::is_in_use;
pub(crate) use self::files::*;
#[cfg(feature = "hash")]
pub(crate) use self::hashing::*;
#[cfg(feature = "content")]
pub(crate) use self::process::*;
pub(crate) use self::replace::*;
#[cfg(feature = "store")]
pub(crate) use self::store::*;
#[cfg(any(feature = "git", feature = "hash"))]
pub(crate) use self::text::*;
pub(crate) use self::verbatim::exact;
#[cfg(feature = "hash")]
pub(crate) use self::writers::*;
#[cfg(feature = "git")]
use crate::support::stat::Stat;

static EXIT_HANDLER: OnceLock<extern "C" fn()> = OnceLock::new();

/// `process::exit` ends the process without the C library's exit handlers, but the loader still
/// calls the functions in this section.
// SAFETY: the section is the linker's table of thread-local callbacks, and this is a function of
// their type.
#[unsafe(link_section = ".CRT$XLM")]
#[used]
static ON_DETACH: extern "system" fn(*mut c_void, u32, *mut c_void) = on_detach;

extern "system" fn on_detach(_module: *mut c_void, reason: u32, _reserved: *mut c_void) {
    const PROCESS_DETACH: u32 = 0;
    if let (PROCESS_DETACH, Some(handler)) = (reason, EXIT_HANDLER.get()) {
        handler();
    }
}

/// Runs `handler` when the process exits normally, perhaps twice. Returns whether it was registered.
pub(crate) fn at_exit(handler: extern "C" fn()) -> bool {
    unsafe extern "C" {
        /// It runs earlier, while other threads live, where `main` returns.
        safe fn atexit(handler: extern "C" fn()) -> i32;
    }
    // The mention keeps the linker from leaving the callback out.
    std::hint::black_box(&ON_DETACH);
    EXIT_HANDLER.set(handler).is_ok() && atexit(handler) == 0
}

pub(crate) fn map_zeros(len: usize) -> io::Result<MmapMut> {
    MmapMut::map_anon(len)
}

// Windows takes no such hints for a mapped file.
pub(crate) fn set_read_ahead(_: &Mmap, _: bool) {}

pub(crate) fn will_need(_: &Mmap, _: std::ops::Range<usize>) {}

pub(crate) fn is_resident(_: &Mmap, _: usize) -> bool {
    true
}

pub(crate) fn advise_huge_pages(_: &Mmap) {}

pub(crate) fn start_writeback(_: &File, _: u64, _: u64) {}

// A new file inherits its access from its directory.
#[cfg(feature = "git")]
pub(crate) fn is_ours(_: &Stat) -> bool {
    true
}

#[cfg(feature = "git")]
pub(crate) fn set_access_in(_: &std::path::Path, _: &Stat, _: impl Fn(u16, bool) -> u16) {}
