//! Opening and reading the log. Nothing here waits for a writer. A handle that may write also makes
//! a lost index or last-use file again.

pub(super) mod head;
pub(super) mod load;
pub(super) mod segment;
pub(super) mod segments;
pub(super) mod view;
