//! Letting one of all threads and processes compute a key's value, while the others wait.

use std::cell::RefCell;
use std::collections::HashSet;
use std::fs::File;
use std::path::Path;
use std::sync::{Arc, Condvar, Mutex, PoisonError, Weak};
use std::{io, process};

use super::directory::Directory;
use super::snapshots::Snapshots;
use crate::support::sync::lock;
use crate::support::sys;

thread_local! {
    /// The stores and hashes of the keys that this thread is computing, through any handle.
    static OWN_KEYS: RefCell<Vec<(Arc<Path>, u64)>> = const { RefCell::new(Vec::new()) };
}

/// The keys that one handle's threads are computing or waiting to compute.
#[derive(Default)]
pub(super) struct Computations {
    keys: Mutex<HashSet<u64>>,
    finished: Condvar,
    /// The file of locks while any thread uses it, and the process that opened it.
    file: Mutex<(Weak<File>, u32)>,
}

/// The right to compute one key's value. Dropping it, or the death of the process, passes it on.
pub(super) struct KeyLock<'a> {
    computations: &'a Computations,
    hash: u64,
    file: Option<Arc<File>>,
}

impl Computations {
    /// Waits for the lock of the key with this hash. `None` if this thread has it already.
    pub(super) fn lock(&self, snapshots: &Snapshots, hash: u64) -> Option<KeyLock<'_>> {
        // Byte 0 is the lock of `Directory::publish_if_absent`.
        let hash = hash >> 2 | 2;
        let own = (Arc::clone(&snapshots.path), hash);
        if OWN_KEYS.with_borrow(|keys| keys.contains(&own)) {
            return None;
        }
        let keys = self.finished.wait_while(lock(&self.keys), |keys| !keys.insert(hash));
        drop(keys.unwrap_or_else(PoisonError::into_inner));
        OWN_KEYS.with_borrow_mut(|keys| keys.push(own));
        // Without the file no value could be stored either, so other processes have nothing to wait for.
        let file = snapshots.require_write_access().and_then(|()| self.open_file(snapshots));
        let file = file.ok().filter(|file| sys::lock_byte(file, hash).is_ok());
        Some(KeyLock { computations: self, hash, file })
    }

    fn open_file(&self, snapshots: &Snapshots) -> io::Result<Arc<File>> {
        let mut shared = lock(&self.file);
        if let Some(file) = shared.0.upgrade().filter(|_| shared.1 == process::id()) {
            return Ok(file);
        }
        let snapshot = snapshots.last_snapshot();
        let file = Arc::new(match snapshot.view() {
            Some(_) => snapshot.directory.open_locks()?,
            None => Directory::create(&snapshots.path)
                .and_then(|()| Directory::open(&snapshots.path)?.0.open_locks())?,
        });
        *shared = (Arc::downgrade(&file), process::id());
        Ok(file)
    }
}

impl Drop for KeyLock<'_> {
    fn drop(&mut self) {
        self.file.iter().for_each(|file| sys::unlock_byte(file, self.hash));
        OWN_KEYS.with_borrow_mut(Vec::pop);
        lock(&self.computations.keys).remove(&self.hash);
        self.computations.finished.notify_all();
    }
}
