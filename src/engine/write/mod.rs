//! Pending changes, and their way to the disk.

pub(super) mod merge;
pub(super) mod overlay;
pub(super) mod save;
