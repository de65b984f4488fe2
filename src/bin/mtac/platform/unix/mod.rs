//! Linux, macOS and other Unix-like systems.

mod signals;
mod streams;

pub use self::signals::*;
pub use self::streams::*;
