//! The bytes and names that a store puts on the disk. FORMAT.md specifies them.

pub(super) mod names;
pub(super) mod record;
