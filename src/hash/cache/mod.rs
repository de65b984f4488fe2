//! Remembering digests, and deciding when one still holds.

pub(super) mod damage;
pub(super) mod examine;
pub(super) mod freshness;
mod identity;
pub(super) mod links;
mod lookup;
pub(super) mod record;
mod renames;
pub(super) mod store;
pub(super) mod volumes;
