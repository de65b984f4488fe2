//! Comparing what commits change.
//!
//! Every change gets a cheap `shape`, which is a hash of its paths. Only changes of the same shape
//! are compared in full: by a `loose` patch id for `cherry`, and by a `strict` one for `merged`.

mod change;
mod diff;
pub(super) mod files;
pub(super) mod loose;
mod shape;
pub(super) mod strict;

pub(super) use self::change::Change;
