//! Changing the log. Writers take turns at its head, and do all else side by side.

mod append;
mod checkpoint;
mod clean;
mod head_writer;
mod migrate;
mod next_segment;
mod space;

use std::sync::Mutex;

pub(super) use self::append::{Appended, Label, NewRecord};
use self::head_writer::HeadWriter;
use super::snapshots::Snapshots;
use crate::support::sync::lock;

/// The snapshots of one opened store, and its part in writing to the log.
pub(super) struct Writer {
    pub(super) snapshots: Snapshots,
    /// Keeps the handle's threads apart. Lookups never take it.
    head_writer: Mutex<Option<HeadWriter>>,
}

impl Writer {
    pub(super) fn new(snapshots: Snapshots) -> Self {
        Self { snapshots, head_writer: Mutex::default() }
    }

    /// Closes the head, which has been removed, so that the disk gets its space back.
    pub(super) fn close_head(&self) {
        *lock(&self.head_writer) = None;
    }
}
