//! Remembering digests, and deciding when one still holds.

pub(crate) mod damage;
pub(crate) mod examine;
pub(crate) mod freshness;
mod identity;
pub(crate) mod links;
mod lookup;
pub(crate) mod record;
mod renames;
pub(crate) mod store;
pub(crate) mod volumes;
