//! Filling the cache in the background.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};

use super::builder::WriteBack;
use super::{Hasher, Walk};
use crate::Result;

/// Hashing that goes on in the background. Dropping this leaves it running.
#[derive(Debug)]
pub struct Population {
    thread: JoinHandle<Result<()>>,
    cancelled: Arc<AtomicBool>,
}

impl Hasher {
    /// Starts hashing a directory or a [`Walk`] on threads of its own, so that later calls find the
    /// files cached. Lookups do not wait for it.
    ///
    /// # Errors
    /// If a thread cannot be started.
    pub fn populate(&self, files: impl Into<Walk>) -> Result<Population> {
        let (walk, cancelled) = (files.into(), Arc::new(AtomicBool::new(false)));
        let hasher = self.in_background(&cancelled).with_write_back(WriteBack::Always);
        let thread = thread::Builder::new().name("mtac-populate".into()).spawn(move || {
            let mut first_failure = None;
            let walked = hasher.examine_all(hasher.files_of(&walk), |entry| {
                first_failure = first_failure.take().or(entry.found.err());
                hasher.check_cancelled()
            });
            if let Err(error) = hasher.flush() {
                log::warn!("{error}");
            }
            walked.and(first_failure.map_or(Ok(()), Err))
        })?;
        Ok(Population { thread, cancelled })
    }
}

impl Population {
    /// Asks it to stop, even in the middle of a file. What it has learnt is kept.
    pub fn cancel(&self) {
        self.cancelled.store(true, Ordering::Relaxed);
    }

    /// Whether [`wait`](Population::wait) would return at once.
    pub fn is_finished(&self) -> bool {
        self.thread.is_finished()
    }

    /// Waits until it has finished and saved.
    ///
    /// # Errors
    /// [`Cancelled`](crate::ErrorKind::Cancelled) if it was; else the first file that could not be
    /// hashed. The others were hashed all the same.
    pub fn wait(self) -> Result<()> {
        self.thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }
}
