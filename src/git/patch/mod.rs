//! Comparing what commits change.
//!
//! Every change gets a cheap `shape`, which is a hash of its paths. Only changes of the same shape
//! are compared in full: by a `loose` patch id for `cherry`, and by a `strict` one for `merged`.

mod change;
mod diff;
mod files;
mod loose;
mod shape;
mod strict;

pub(super) use self::change::Change;
pub(super) use self::diff::Renames;
pub(super) use self::files::{Entry, FileChange, PathId};
pub(super) use self::strict::{NO_CHANGE, StrictId};
