//! Opening a table, and finding keys in it.

pub(super) mod batch;
pub(super) mod delta;
pub(super) mod index;
pub(super) mod layer;
pub(super) mod loaded;
pub(super) mod search;
pub(super) mod snapshot;
pub(super) mod table;
