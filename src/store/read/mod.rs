//! Reading the log. Nothing here takes a lock or waits.

pub(super) mod head;
pub(super) mod load;
pub(super) mod segment;
pub(super) mod segments;
pub(super) mod view;
