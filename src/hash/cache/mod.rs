//! Remembering digests, and deciding when one still holds.
//!
//! [`examine`] is a file's way through: `lookup` finds a record that is still valid, or else the file is
//! read and its digest remembered. [`freshness`], [`volumes`] and [`writeback`] decide whether stat data
//! can vouch for content, and `identity` says which file a record was made from.

pub(crate) mod damage;
pub(crate) mod examine;
pub(crate) mod file;
pub(crate) mod freshness;
mod identity;
pub(crate) mod links;
mod lookup;
pub(crate) mod map;
pub(crate) mod record;
mod renames;
pub(crate) mod table;
pub(crate) mod volumes;
pub(crate) mod writeback;
