//! What a table is made of. Nothing here touches a file.

pub(super) mod change;
mod composite;
pub(super) mod delta;
pub(super) mod header;
pub(super) mod key;
pub(super) mod records;
pub(super) mod status;
pub(super) mod validity;
pub(super) mod value;
