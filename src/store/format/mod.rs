//! What a store is made of. FORMAT.md specifies it, and nothing here touches a file.

pub(super) mod names;
pub(super) mod record;
pub(super) mod scan;
