//! The hasher: a handle on settings, tables and threads.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::{env, fmt};

use super::builder::WriteBack;
use super::cache::damage::DamageTable;
use super::cache::links::Turns;
use super::cache::table::DigestTable;
use super::cache::volumes::Volumes;
use super::parallel::Workers;
use super::{Algorithm, FileHash, HasherBuilder, Source, Stats};
use crate::error::AtPath;
use crate::{Error, ErrorKind, Result};

/// How often a file that changes under us is read before it is called unstable.
const ATTEMPTS: u32 = 4;

/// Hashes files, reading only those that have changed.
///
/// Threads can share it, and clones share one cache. With a cache directory it saves every few
/// seconds while it works, and when the last clone is dropped. Trouble with the cache never fails a
/// hash.
#[derive(Clone)]
pub struct Hasher {
    pub(crate) shared: Arc<Shared>,
    pub(crate) workers: Arc<Workers>,
    pub(crate) algorithm: Algorithm,
    cancelled: Option<Arc<AtomicBool>>,
    pub(crate) attempts: u32,
    pub(crate) write_back: WriteBack,
}

#[derive(Default)]
pub(crate) struct Shared {
    pub(crate) settings: HasherBuilder,
    pub(crate) built_at: i64,
    pub(super) tables: [OnceLock<DigestTable>; Algorithm::ALL.len()],
    pub(crate) volumes: Volumes,
    pub(crate) turns: Turns,
    /// How many files have asked to be written back under [`WriteBack::IfQuick`].
    pub(crate) quick_write_backs: AtomicU64,
    damage: OnceLock<DamageTable>,
    pub(crate) cached: AtomicU64,
    pub(crate) hashed: AtomicU64,
    pub(super) bytes_read: AtomicU64,
}

impl HasherBuilder {
    /// The hasher. Nothing is opened or created until it is used.
    pub fn build(self) -> Hasher {
        Hasher {
            workers: Arc::new(Workers::new(self.jobs)),
            algorithm: self.algorithm,
            cancelled: None,
            attempts: ATTEMPTS,
            write_back: self.write_back(),
            shared: Arc::new(Shared {
                built_at: self.clock.now(),
                settings: self,
                ..Shared::default()
            }),
        }
    }
}

impl Default for Hasher {
    fn default() -> Self {
        Self::builder().build()
    }
}

impl Hasher {
    /// A SHA-256 hasher that remembers digests in memory only.
    pub fn new() -> Self {
        Self::default()
    }

    /// Starts a hasher with other settings.
    pub fn builder() -> HasherBuilder {
        HasherBuilder::default()
    }

    /// The hash function.
    pub fn algorithm(&self) -> Algorithm {
        self.algorithm
    }

    /// A clone that uses another hash function.
    #[must_use]
    pub fn with_algorithm(&self, algorithm: Algorithm) -> Self {
        Self { algorithm, ..self.clone() }
    }

    /// A clone for background work: it has its own threads, and stops once `cancelled` is set.
    pub(crate) fn in_background(&self, cancelled: &Arc<AtomicBool>) -> Self {
        let workers = Arc::new(Workers::new(self.workers.jobs));
        Self { workers, cancelled: Some(Arc::clone(cancelled)), ..self.clone() }
    }

    /// For a caller that schedules its own retries.
    #[cfg(feature = "monitor")]
    pub(crate) fn without_retries(self) -> Self {
        Self { attempts: 1, ..self }
    }

    pub(crate) fn with_write_back(&self, write_back: WriteBack) -> Self {
        Self { write_back, ..self.clone() }
    }

    pub(crate) fn cache_dir(&self) -> Option<&Path> {
        self.shared.settings.cache_dir.as_deref()
    }

    /// The digest of the file at `path`, following links. A pipe or device is read to its end and
    /// never cached.
    ///
    /// # Errors
    /// If the file cannot be read, or with [`Unstable`](crate::ErrorKind::Unstable) if it keeps changing.
    pub fn hash(&self, path: impl AsRef<Path>) -> Result<FileHash> {
        let path = path.as_ref();
        let cwd = if path.is_absolute() { PathBuf::new() } else { working_dir() };
        self.examine_path(&cwd, path)?
            .map_or_else(|| self.hash_stream(path), |examined| Ok(examined.hash))
    }

    /// The digest of everything that `reader` gives. Never cached.
    ///
    /// # Errors
    /// If `reader` fails.
    pub fn hash_reader(&self, reader: impl Read) -> Result<FileHash> {
        let (digest, size) = self.read_stream(reader)?;
        self.shared.hashed.fetch_add(1, Ordering::Relaxed);
        Ok(FileHash { digest, size, source: Source::Read })
    }

    /// What has been done so far. It can be polled from another thread to show progress.
    pub fn stats(&self) -> Stats {
        let Shared { cached, hashed, bytes_read, .. } = &*self.shared;
        let [cached, hashed, bytes_read] =
            [cached, hashed, bytes_read].map(|count| count.load(Ordering::Relaxed));
        Stats { cached, hashed, bytes_read }
    }

    /// Saves the digests learnt so far. Other threads can go on hashing.
    ///
    /// # Errors
    /// If a table cannot be saved.
    pub fn flush(&self) -> Result<()> {
        self.save_damage();
        let tables = self.shared.tables.iter().filter_map(OnceLock::get);
        tables.map(DigestTable::flush).fold(Ok(()), Result::and)
    }

    /// Unmaps the table until it is next needed, for a caller that is about to be idle.
    #[cfg(feature = "monitor")]
    pub(crate) fn release_table(&self) {
        self.table().inspect(|table| table.release());
    }

    pub(crate) fn hash_stream(&self, path: &Path) -> Result<FileHash> {
        self.hash_reader(File::open(path).at(path)?).map_err(|error| error.at(path))
    }

    /// `None` if caching is off.
    pub(crate) fn table(&self) -> Option<&DigestTable> {
        let settings = &self.shared.settings;
        let open = || DigestTable::open(self.cache_dir(), self.algorithm, settings.clock.clone());
        settings.cache.then(|| self.shared.tables[self.algorithm as usize].get_or_init(open))
    }

    pub(super) fn damage(&self) -> &DamageTable {
        self.shared.damage.get_or_init(|| DamageTable::open(self.cache_dir()))
    }

    pub(crate) fn save_damage(&self) {
        self.shared.damage.get().inspect(|damage| damage.save());
    }

    pub(crate) fn check_cancelled(&self) -> Result<()> {
        if self.cancelled.as_ref().is_some_and(|cancelled| cancelled.load(Ordering::Relaxed)) {
            return Err(Error::new(ErrorKind::Cancelled, "cancelled"));
        }
        Ok(())
    }
}

/// The current directory. If it is unknown, any name will do:
/// a record is checked against the file, so a wrong key is a miss.
pub(crate) fn working_dir() -> PathBuf {
    env::current_dir().unwrap_or_else(|_| "?".into())
}

impl fmt::Debug for Hasher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Hasher")
            .field("algorithm", &self.algorithm)
            .field("cache_dir", &self.cache_dir())
            .finish_non_exhaustive()
    }
}
