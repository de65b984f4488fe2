//! Keeps two shared libraries out of the executable.
//!
//! A replay by `mtac run` is little more than the start of a process, and loading `libgcc_s` and
//! `libm` was a fifth of that.

// The unwinder's static twin, which gcc ships beside it.
#[link(name = "gcc_eh", kind = "static", modifiers = "-bundle,+whole-archive")]
unsafe extern "C" {}

/// The only function that `libm` would be needed for: the progress bar's estimate calls it.
// SAFETY: it has the signature and the meaning of the C function whose name it takes.
#[unsafe(no_mangle)]
extern "C" fn pow(base: f64, exponent: f64) -> f64 {
    libm::pow(base, exponent)
}
