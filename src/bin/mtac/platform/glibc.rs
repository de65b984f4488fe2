//! Tuning for the GNU C library. Elsewhere it does nothing.

/// Makes large blocks go back to the system when they are freed. By default glibc learns to keep
/// them, and a long-lived process would hold its first scan's buffers for good.
pub fn return_large_blocks() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    // SAFETY: the call takes no pointer, and is made before any other thread is started.
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, 128 << 10);
    }
}

/// A replay by `mtac run` is little more than the start of a process, and loading `libgcc_s` and
/// `libm` would be a seventh of that.
#[cfg(all(target_os = "linux", target_env = "gnu", not(target_feature = "crt-static")))]
mod fewer_libraries {
    // The unwinder's static twin, which gcc ships beside it.
    #[link(name = "gcc_eh", kind = "static", modifiers = "-bundle,+whole-archive")]
    unsafe extern "C" {}

    /// All that `libm` would be needed for: the progress bar's estimate calls it.
    // SAFETY: it has the signature and the meaning of the C function whose name it takes.
    #[unsafe(no_mangle)]
    extern "C" fn pow(base: f64, exponent: f64) -> f64 {
        libm::pow(base, exponent)
    }
}
