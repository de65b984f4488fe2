//! The file that tells backup tools that a directory is a cache.

pub(crate) const NAME: &str = "CACHEDIR.TAG";

/// What such a file starts with.
pub(crate) const SIGNATURE: &str = "Signature: 8a477f597d28d172789f06886806bc55";
