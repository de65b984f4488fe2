//! Changing the log. Writers take turns at its head, and do all else side by side.

mod append;
mod checkpoint;
mod clean;
mod head_writer;
mod migrate;
mod next_segment;
mod usage;

use std::sync::Mutex;

pub(super) use self::append::{Appended, Label, NewRecord};
use self::head_writer::HeadWriter;
use super::log::Log;

/// A log, and this handle's part in writing to it.
pub(super) struct Writer {
    pub(super) log: Log,
    /// Keeps the handle's threads apart. Lookups never take it.
    head: Mutex<Option<HeadWriter>>,
}

impl Writer {
    pub(super) fn new(log: Log) -> Self {
        Self { log, head: Mutex::default() }
    }
}
