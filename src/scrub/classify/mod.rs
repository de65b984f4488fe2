//! Deciding which record each file is compared with. Nothing here touches a disk or a clock.
//!
//! Most files concern only the record of their own path, and are [assessed alone](Classifier::assess_alone)
//! as they are read. The rest are *deferred* until all files are in the [`Scan`]. Then `pairing.rs`
//! pairs them with records by the ranked list in `evidence.rs`, and `changes.rs` says what becomes of
//! the records whose files have left.
//!
//! **A good digest leaves the ledger only through a finding that says so.** Each record stays, or is
//! the one that an [`Assessment`] was made against, or has a [`RecordChange`] that keeps its digest.

mod changes;
mod classifier;
mod evidence;
mod file;
mod index;
#[cfg(test)]
mod model;
mod pairing;
mod scan;
mod times;

pub(super) use self::changes::RecordChange;
pub(super) use self::classifier::{Classifier, DiskMatch, FileSystem};
pub(super) use self::file::FoundFile;
pub(super) use self::scan::{Assessment, PathState, Scan};
