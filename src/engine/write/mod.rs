//! Pending changes, and their way to the disk.

mod blocks;
mod delta;
mod fold;
pub(super) mod merge;
pub(super) mod overlay;
pub(super) mod pending;
mod rewrite;
pub(super) mod save;
