//! The advisory lock that writers hold while they save.

use std::fs::{self, File, TryLockError};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};
use std::{io, thread};

use crate::support::faults::{self, Step};
use crate::support::sys;

/// A locked file beside the table. It is removed on release, so a directory at rest holds only data.
pub(crate) struct Lock {
    file: File,
    path: PathBuf,
    /// The file was left by a writer that died, which may have left a draft too.
    pub(crate) inherited: bool,
}

impl Lock {
    /// `None` if the lock is not to be had within `wait`, or not at all on this file system.
    pub(crate) fn acquire(table: &Path, wait: Duration) -> io::Result<Option<Self>> {
        use io::ErrorKind::{InvalidFilename, PermissionDenied, ReadOnlyFilesystem};
        let path = table.with_added_extension("mtac-lock");
        let started = Instant::now();
        loop {
            match Self::try_acquire(&path) {
                Ok(Some(lock)) => return Ok(Some(lock)),
                Ok(None) if started.elapsed() >= wait => {
                    log::warn!(
                        "{}: still locked after {wait:?}; saving without it",
                        crate::escaped(&path)
                    );
                    return Ok(None);
                }
                // `flock` has no timeout. The pause stays short, or newcomers would starve a waiter.
                Ok(None) => thread::sleep(Duration::from_millis(1)),
                Err(cause) if sys::lacks_locks(&cause) => return Ok(None),
                Err(cause) => match cause.kind() {
                    InvalidFilename | PermissionDenied | ReadOnlyFilesystem => return Ok(None),
                    _ => return Err(cause),
                },
            }
        }
    }

    fn try_acquire(path: &Path) -> io::Result<Option<Self>> {
        faults::before(Step::Lock)?;
        let (file, inherited) = match sys::create_new(path, false) {
            Ok(file) => (file, false),
            Err(cause) if cause.kind() != io::ErrorKind::AlreadyExists => return Err(cause),
            Err(_) => match sys::open_for_locking(path) {
                Ok(file) => (file, true),
                Err(cause) if cause.kind() == io::ErrorKind::NotFound => return Ok(None),
                Err(cause) => return Err(cause),
            },
        };
        match file.try_lock() {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => return Ok(None),
            Err(TryLockError::Error(cause)) => {
                if !inherited {
                    let _ = fs::remove_file(path);
                }
                return Err(cause);
            }
        }
        // The last holder may have removed the file between our opening and our locking it.
        let held = file.metadata()?;
        let still_named =
            fs::symlink_metadata(path).is_ok_and(|named| sys::is_same_file(&named, &held));
        Ok(still_named.then(|| Self { file, path: path.to_owned(), inherited }))
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
        // Closing is not enough if a child forked meanwhile shares the descriptor.
        let _ = self.file.unlock();
    }
}
