//! The result cache.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::entry_dir::{EntryDir, RESULTS};
use super::evict::{BackgroundPass, Eviction};
use super::fingerprint::Fingerprint;
use super::{Inputs, ResultKey, entry};
use crate::hash::{Hasher, Trust};
use crate::support::paths::make_absolute;
use crate::support::sync::lock;
use crate::{Error, Freed, Result};

/// Builds a [`ResultCache`].
#[derive(Clone, Debug)]
#[must_use]
pub struct ResultCacheBuilder {
    dir: PathBuf,
    eviction: Eviction,
    auto_evict: bool,
    trust: Trust,
}

impl ResultCacheBuilder {
    /// How long a result stays after it was last stored or hit. 30 days by default.
    pub fn max_age(mut self, max_age: Duration) -> Self {
        self.eviction.max_age = max_age;
        self
    }

    /// The total bytes of results that eviction leaves, oldest going first. 1 GiB by default.
    pub fn max_size(mut self, max_size: u64) -> Self {
        self.eviction.max_size = max_size;
        self
    }

    /// Whether eviction starts by itself in the background: on building, at most once a process and once
    /// an hour, and whenever about a sixteenth of the size bound has been stored. On by default.
    /// Dropping the cache gives such a pass up to 200 ms to finish.
    pub fn auto_evict(self, auto_evict: bool) -> Self {
        Self { auto_evict, ..self }
    }

    /// What must be unchanged for an input file not to be read again. [`Trust::Strict`] by default.
    pub fn trust(self, trust: Trust) -> Self {
        Self { trust, ..self }
    }

    /// The cache. Its directories are made when something is first stored.
    pub fn build(self) -> ResultCache {
        let Self { dir, eviction, auto_evict, trust } = self;
        ResultCache {
            hasher: Hasher::builder().cache_dir(&dir).trust(trust).build(),
            auto_eviction: auto_evict.then(|| Arc::new(Mutex::new(eviction.start_if_due(&dir)))),
            dir,
            eviction,
        }
    }
}

/// Results as JSON files, named by a hash of their inputs. Threads and processes can share one.
#[derive(Clone, Debug)]
pub struct ResultCache {
    dir: PathBuf,
    eviction: Eviction,
    hasher: Hasher,
    /// The latest automatic pass. `None` if automatic eviction is off.
    auto_eviction: Option<Arc<Mutex<Option<BackgroundPass>>>>,
}

impl ResultCache {
    /// The cache of the application `app`, in its [`cache_dir`](crate::cache_dir).
    ///
    /// # Errors
    /// If `app` is not a plain file name, or no home directory is known.
    pub fn for_app(app: &str) -> Result<Self> {
        Ok(Self::builder(crate::cache_dir(app)?).build())
    }

    /// Starts a cache in `dir`, or one with other settings.
    pub fn builder(dir: impl AsRef<Path>) -> ResultCacheBuilder {
        ResultCacheBuilder {
            dir: make_absolute(dir.as_ref()),
            eviction: Eviction::default(),
            auto_evict: true,
            trust: Trust::default(),
        }
    }

    /// The cache directory.
    pub fn dir(&self) -> &Path {
        &self.dir
    }

    /// The hasher that gives the digests of input files. Its table is in the cache directory.
    pub fn hasher(&self) -> &Hasher {
        &self.hasher
    }

    /// The key of `inputs` as they are now. Files that have not changed are not read.
    ///
    /// # Errors
    /// If an input is missing, unreadable or keeps changing.
    pub fn key(&self, inputs: &Inputs) -> Result<ResultKey> {
        Ok(Fingerprint::take(inputs, &self.hasher)?.key)
    }

    /// The result for `inputs`, computed if there is none.
    ///
    /// Only a success is stored, and only if no input changed meanwhile and no file, even an excluded one,
    /// came or went in an input directory. A result that cannot be stored is still returned.
    ///
    /// # Errors
    /// Whatever `compute` returns, or as [`key`](ResultCache::key).
    pub fn get_or_compute<T, E>(
        &self,
        inputs: &Inputs,
        compute: impl FnOnce() -> Result<T, E>,
    ) -> Result<T, E>
    where
        T: Serialize + DeserializeOwned + PartialEq,
        E: From<Error>,
    {
        let mut before = Fingerprint::take(inputs, &self.hasher)?;
        if let Some(value) = self.get(&before.key) {
            return Ok(value);
        }
        before.prepare_for_run();
        let value = compute()?;
        if before.change_during_run(inputs, &self.hasher).is_none()
            && let Err(error) = self.insert(&before.key, &value)
        {
            log::warn!("{error}");
        }
        Ok(value)
    }

    /// The value stored under `key`. Anything missing, unreadable or damaged is a miss.
    pub fn get<T: DeserializeOwned>(&self, key: &ResultKey) -> Option<T> {
        RESULTS.read(&self.dir, key, entry::decode)
    }

    /// The bytes, or the string, stored under `key`.
    pub fn get_bytes(&self, key: &ResultKey) -> Option<Vec<u8>> {
        RESULTS.read(&self.dir, key, entry::decode_bytes)
    }

    /// Stores a value atomically.
    ///
    /// # Errors
    /// If it would not come back equal, as with a NaN, is past
    /// [`MAX_ENTRY_LEN`](super::MAX_ENTRY_LEN), or cannot be written.
    pub fn insert<T: Serialize + DeserializeOwned + PartialEq>(
        &self,
        key: &ResultKey,
        value: &T,
    ) -> Result<()> {
        self.write(RESULTS, key, &entry::encode(key, value)?)
    }

    /// Stores bytes or a string atomically: as a JSON string if they are text, else as base64.
    ///
    /// # Errors
    /// If they are past [`MAX_ENTRY_LEN`](super::MAX_ENTRY_LEN), or cannot be written.
    pub fn insert_bytes(&self, key: &ResultKey, bytes: impl AsRef<[u8]>) -> Result<()> {
        self.write(RESULTS, key, &entry::encode_bytes(key, bytes.as_ref())?)
    }

    pub(super) fn write(&self, entry_dir: EntryDir, key: &ResultKey, text: &[u8]) -> Result<()> {
        entry_dir.write(&self.dir, key, text)?;
        if let Some(mut pass) = self.auto_eviction.as_deref().map(lock)
            && self.eviction.is_due_after_writing(text.len())
            && !pass.as_ref().is_some_and(BackgroundPass::is_running)
        {
            *pass = self.eviction.start(&self.dir);
        }
        Ok(())
    }

    /// Evicts now, by the builder's age and size. What cannot be removed is logged and passed over.
    pub fn evict(&self) -> Freed {
        self.eviction.run(&self.dir).0.results
    }
}
