//! Locks that ignore poisoning.
//!
//! Users' callbacks may panic under our locks, but never between two halves of an update.

use std::sync::{Mutex, MutexGuard, PoisonError};

pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
