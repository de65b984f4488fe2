//! Opening a table, and finding keys in it.

pub(super) mod batch;
mod cold;
mod content;
pub(super) mod delta;
pub(super) mod filter;
pub(super) mod index;
pub(super) mod layer;
pub(super) mod lazy;
pub(super) mod search;
pub(super) mod snapshot;
pub(super) mod table;
