//! The advisory lock that writers hold while they save.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};
use std::{io, thread};

use super::faults::{self, Step};
use super::publish;
use super::sys::{self, LockKind};

/// A locked file beside the one that is saved. It is removed on release, so a directory at rest holds only data.
pub(crate) struct Lock {
    file: File,
    path: PathBuf,
    /// The file was left by a writer that died, which may have left a temporary file too.
    pub(crate) inherited: bool,
}

impl Lock {
    /// `None` if this file system, or this user, has no lock to take. Waiting in vain for `wait` is
    /// an error of the kind `TimedOut`.
    pub(crate) fn acquire(target: &Path, wait: Duration) -> io::Result<Option<Self>> {
        use io::ErrorKind::{PermissionDenied, ReadOnlyFilesystem};
        let path = Self::path_beside(target);
        let started = Instant::now();
        loop {
            match Self::try_acquire(&path) {
                Ok(Some(lock)) => return Ok(Some(lock)),
                Ok(None) if started.elapsed() >= wait => {
                    let message = format!("still locked after {wait:?}");
                    return Err(io::Error::new(io::ErrorKind::TimedOut, message));
                }
                // `flock` has no timeout. The pause stays short, or newcomers would starve a waiter.
                Ok(None) => thread::sleep(Duration::from_millis(1)),
                Err(cause) if sys::lacks_locks(&cause) || sys::is_name_too_long(&cause) => {
                    return Ok(None);
                }
                Err(cause) => match cause.kind() {
                    PermissionDenied | ReadOnlyFilesystem => return Ok(None),
                    _ => return Err(cause),
                },
            }
        }
    }

    pub(crate) fn path_beside(target: &Path) -> PathBuf {
        publish::with_suffix(target, ".mtac-lock")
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
        match sys::try_lock(&file, LockKind::Exclusive) {
            Ok(true) => {}
            Ok(false) => return Ok(None),
            Err(cause) => {
                if !inherited {
                    let _ = sys::remove_file(path);
                }
                return Err(cause);
            }
        }
        // The last holder may have removed the file between our opening and our locking it.
        let held = sys::fstat(&file)?;
        let still_named = sys::lstat(path).is_ok_and(|named| named.is_same_file(&held));
        Ok(still_named.then(|| Self { file, path: path.to_owned(), inherited }))
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        let _ = sys::remove_file(&self.path);
        // Closing is not enough if a child forked meanwhile shares the descriptor.
        sys::unlock(&self.file);
    }
}
