//! Pending changes, and how they are saved.
//!
//! `save` takes the lock and picks one of two ways: `rewrite` writes a whole main file, and
//! `incremental` writes a delta, with a slice of a `compaction` if one is due. They all change the
//! disk through an `attempt`.

mod attempt;
mod blocks;
mod compaction;
mod delta_builder;
mod incremental;
pub(super) mod merge;
pub(super) mod overlay;
pub(super) mod pending;
mod rewrite;
pub(super) mod save;
