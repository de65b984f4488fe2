//! Cleaning a cache directory, across all the layers that keep things in it.

use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::content::evict::{Eviction, GcReport};
use crate::support::publish;
use crate::{Error, Result, hash};

/// Removes old results, unused hash and history records, and dead writers' temporary files from a
/// cache directory. It follows no link and removes only files that mtac made.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// let report = mtac::Gc::new(&dir).max_size(1 << 30).dry_run(true).run()?;
/// assert_eq!(report.results.count, 0);
/// # Ok::<(), mtac::Error>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Gc {
    dir: PathBuf,
    eviction: Eviction,
}

impl Gc {
    /// A clean-up of the cache directory `dir`.
    pub fn new(dir: impl AsRef<Path>) -> Self {
        Self { dir: dir.as_ref().to_owned(), eviction: Eviction::default() }
    }

    /// Removes what has not been used for this long. 30 days by default. The use of a hash record is
    /// noted once a day.
    pub fn max_age(mut self, max_age: Duration) -> Self {
        self.eviction.max_age = max_age;
        self
    }

    /// Also removes the oldest results until the rest take at most this many bytes. 1 GiB by default.
    pub fn max_size(mut self, max_size: u64) -> Self {
        self.eviction.max_size = max_size;
        self
    }

    /// Whether to only count. Off by default.
    pub fn dry_run(mut self, dry_run: bool) -> Self {
        self.eviction.dry_run = dry_run;
        self
    }

    /// Cleans up. A file that cannot be removed is logged and passed over.
    ///
    /// # Errors
    /// If a directory or a table of the cache cannot be read, or a table cannot be rewritten.
    pub fn run(&self) -> Result<GcReport> {
        let Eviction { max_age, dry_run, .. } = self.eviction;
        require_readable(&self.dir)?;
        let (mut report, unread) = self.eviction.run(&self.dir);
        let is_real_dir =
            |dir: &PathBuf| dir.symlink_metadata().is_ok_and(|metadata| metadata.is_dir());
        let table_dirs = [
            hash::hashes_dir(&self.dir),
            #[cfg(feature = "monitor")]
            crate::monitor::history_dir(&self.dir),
        ];
        for dir in table_dirs.into_iter().filter(is_real_dir).chain([self.dir.clone()]) {
            require_readable(&dir)?;
            publish::remove_orphans(&dir, dry_run)
                .into_iter()
                .for_each(|len| report.temporary_files.add(len));
        }
        report.hash_records = hash::remove_unused(&self.dir, max_age, dry_run)
            .map_err(|error| error.at(&hash::hashes_dir(&self.dir)))?;
        #[cfg(feature = "monitor")]
        {
            report.history_records = crate::monitor::remove_expired(&self.dir, max_age, dry_run)
                .map_err(|error| error.at(&crate::monitor::history_dir(&self.dir)))?;
        }
        unread.map_or(Ok(report), Err)
    }
}

/// A cache that does not exist yet is empty, and no error.
fn require_readable(dir: &Path) -> Result<()> {
    match std::fs::read_dir(dir) {
        Err(cause) if cause.kind() != std::io::ErrorKind::NotFound => Err(Error::io(dir, cause)),
        _ => Ok(()),
    }
}
