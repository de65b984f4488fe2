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
