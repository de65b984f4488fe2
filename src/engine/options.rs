//! How a cache reads and saves.

use std::time::Duration;

/// Opens a cache with settings other than the defaults.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let path = dir.path().join("sizes");
/// use mtac::{Cache, Options, Validity};
///
/// let sizes: Cache<u64> = Options::new().incremental(true).fsync(false).open(path, Validity::none());
/// # Ok::<(), std::io::Error>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Options {
    pub(super) fsync: bool,
    pub(super) mmap: bool,
    pub(super) incremental: bool,
    pub(super) lock: bool,
    pub(super) lock_wait: Duration,
    pub(super) replace_incompatible: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            fsync: true,
            mmap: true,
            incremental: false,
            lock: true,
            lock_wait: Duration::from_secs(10),
            replace_incompatible: true,
        }
    }
}

impl Options {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// Whether a save waits for the disk. On by default.
    ///
    /// Without it a save is still atomic when the process dies, but a power cut can undo saves or
    /// damage the file, so use [`Checked`](crate::Checked) values.
    pub fn fsync(self, fsync: bool) -> Self {
        Self { fsync, ..self }
    }

    /// Whether the file is mapped. On by default.
    ///
    /// Off, the whole file is read into memory at first use. Choose that on a network file system,
    /// or if another program might truncate the file in place, which would kill a process that has
    /// it mapped.
    pub fn mmap(self, mmap: bool) -> Self {
        Self { mmap, ..self }
    }

    /// Whether small saves go to a delta file beside the table. Off by default.
    ///
    /// Every mtac reader sees the delta, whatever its own setting; other implementations of the
    /// format see only the main file. Merging the delta into a large table is spread over saves, so
    /// that none takes long.
    pub fn incremental(self, incremental: bool) -> Self {
        Self { incremental, ..self }
    }

    /// Whether a save takes the writers' lock. On by default.
    ///
    /// Without the lock a save always rewrites the table, and of two that finish in the same
    /// instant, one can lose its updates.
    pub fn lock(self, lock: bool) -> Self {
        Self { lock, ..self }
    }

    /// How long a save waits for the lock before it goes on without. 10 seconds by default.
    pub fn lock_wait(self, lock_wait: Duration) -> Self {
        Self { lock_wait, ..self }
    }

    /// Whether a save replaces a file that is foreign, damaged, stale or of another width. On by
    /// default. Off, such a save fails with [`Incompatible`](crate::ErrorKind::Incompatible).
    pub fn replace_incompatible(self, replace_incompatible: bool) -> Self {
        Self { replace_incompatible, ..self }
    }
}
