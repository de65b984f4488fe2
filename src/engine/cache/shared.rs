//! The cache that threads share.

use std::convert::Infallible;
use std::marker::PhantomData;
use std::path::Path;
use std::sync::{Arc, Mutex, TryLockError};
use std::time::{Duration, Instant};
use std::{fmt, thread};

use super::backing::Backing;
use crate::engine::format::value::with_encoded;
use crate::engine::write::save::Goal;
use crate::support::read_mostly::ReadMostly;
use crate::support::sync::lock;
use crate::{Cache, Info, Key, RawCache, Result, Status, Validity, Value};

/// A [`RawCache`] behind a lock that is not held while it is saved.
pub(super) struct SharedRaw {
    backing: Arc<Backing>,
    cache: ReadMostly<RawCache>,
    /// Held by whatever replaces the snapshot or the token.
    saving: Mutex<()>,
}

impl SharedRaw {
    fn save(&self, goal: Goal) -> Result<()> {
        let _saving = lock(&self.saving);
        if self.backing.path.is_none() || (goal == Goal::Flush && self.cache.read().pending() == 0)
        {
            return Ok(());
        }
        let token = self.backing.validity.token();
        // These handles outlive the lock, so that lookups do not wait while the memory is freed.
        let (changes, previous) = {
            let mut cache = self.cache.write();
            cache.switch_token(token);
            (cache.changes.start_save(), cache.snapshot.get().cloned())
        };
        if let Some(saved) = self.backing.save(token, &changes, previous.as_deref(), goal)? {
            let mut cache = self.cache.write();
            cache.snapshot = saved;
            cache.changes.end_save();
        }
        Ok(())
    }

    pub(super) fn save_at_exit(&self) {
        // The exiting thread may itself hold a lock, inside a callback, and would wait for ever.
        let is_saving = || matches!(self.saving.try_lock(), Err(TryLockError::WouldBlock));
        self.backing.save_implicitly(|| {
            let started = Instant::now();
            while is_saving() || !self.cache.is_free() {
                if started.elapsed() > self.backing.options.lock_wait {
                    return Ok(());
                }
                thread::sleep(Duration::from_micros(100));
            }
            self.save(Goal::Flush)
        });
    }
}

/// A [`Cache`] that threads share. Clones are handles to the same cache, and dropping the last one
/// saves it.
///
/// Lookups and inserts go on while another thread saves, and threads that only read do not slow
/// each other.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// use mtac::{Key, SharedCache, Validity};
///
/// let squares = SharedCache::<u64>::open(dir.path().join("squares"), Validity::none());
/// std::thread::scope(|scope| {
///     for n in 0..4_u64 {
///         let squares = &squares;
///         scope.spawn(move || squares.insert(Key::from_name(n.to_be_bytes()), n * n));
///     }
/// });
/// assert_eq!(squares.get(&Key::from_name(3_u64.to_be_bytes())), Some(9));
/// # Ok::<(), std::io::Error>(())
/// ```
pub struct SharedCache<V> {
    pub(super) raw: Arc<SharedRaw>,
    value: PhantomData<fn() -> V>,
}

impl<V: Value> SharedCache<V> {
    /// As [`Cache::open`]. For other settings, convert a [`Cache`] with `into`.
    pub fn open(path: impl AsRef<Path>, validity: impl Into<Validity>) -> Self {
        Cache::open(path, validity).into()
    }

    /// As [`Cache::status`].
    pub fn status(&self) -> Status {
        self.raw.cache.read().status()
    }

    /// As [`RawCache::info`].
    pub fn info(&self) -> Option<Info> {
        self.raw.cache.read().info()
    }

    /// As [`Cache::pending`].
    pub fn pending(&self) -> usize {
        self.raw.cache.read().pending()
    }

    /// As [`Cache::get`].
    #[inline(always)]
    pub fn get(&self, key: &Key) -> Option<V> {
        V::decode(key, self.raw.cache.read().get_of_width(key, V::WIDTH)?)
    }

    /// As [`Cache::get_many`]. The values are from one moment.
    pub fn get_many(&self, keys: &[Key]) -> impl ExactSizeIterator<Item = Option<V>> + use<V> {
        let cache = self.raw.cache.read();
        let values = cache.get_many(keys).zip(keys).map(|(bytes, key)| V::decode(key, bytes?));
        values.collect::<Vec<_>>().into_iter()
    }

    /// As [`Cache::insert`]. The value is taken to hold under the present token.
    ///
    /// If another thread can refresh or save while a value is computed, the token may have moved on
    /// by then. [`get_or_insert_with`](SharedCache::get_or_insert_with) notices that; this cannot.
    pub fn insert(&self, key: Key, value: V) {
        with_encoded(&key, &value, |bytes| self.raw.cache.write().put(&key, bytes));
    }

    /// As [`Cache::get_or_insert_with`].
    ///
    /// No lock is held during `compute`, so it may use the cache, and two threads may both compute
    /// a value. Both then get the one that was inserted first.
    pub fn get_or_insert_with(&self, key: Key, compute: impl FnOnce() -> V) -> V {
        let Ok(value) = self.get_or_try_insert_with(key, || Ok::<V, Infallible>(compute()));
        value
    }

    /// As [`get_or_insert_with`](SharedCache::get_or_insert_with), for a computation that can fail.
    ///
    /// # Errors
    /// Whatever `compute` returns. Nothing is inserted then.
    pub fn get_or_try_insert_with<E>(
        &self,
        key: Key,
        compute: impl FnOnce() -> Result<V, E>,
    ) -> Result<V, E> {
        let decode = |cache: &RawCache| V::decode(&key, cache.get(&key)?);
        let cache = self.raw.cache.read();
        if let Some(value) = decode(&cache) {
            return Ok(value);
        }
        let epoch = cache.epoch;
        drop(cache);

        let value = compute()?;
        let mut cache = self.raw.cache.write();
        // Another thread may have found the validity changed since the computation began.
        if cache.epoch == epoch {
            if let Some(first) = decode(&cache) {
                return Ok(first);
            }
            with_encoded(&key, &value, |bytes| cache.put(&key, bytes));
        }
        Ok(value)
    }

    /// As [`Cache::remove`].
    pub fn remove(&self, key: &Key) {
        self.raw.cache.write().remove(key);
    }

    /// As [`Cache::retain`]. The cache is locked meanwhile, so `keep` must not use it.
    pub fn retain(&self, mut keep: impl FnMut(&Key, V) -> bool) {
        let mut cache = self.raw.cache.write();
        cache.retain(|key, bytes| V::decode(key, bytes).is_some_and(|value| keep(key, value)));
    }

    /// Calls `visit` with every record in key order. The cache is locked meanwhile, so `visit` must
    /// not use it.
    pub fn for_each(&self, mut visit: impl FnMut(&Key, V)) {
        for (key, bytes) in self.raw.cache.read().iter() {
            if let Some(value) = V::decode(&key, bytes) {
                visit(&key, value);
            }
        }
    }

    /// As [`Cache::refresh`].
    pub fn refresh(&self) {
        let SharedRaw { backing, cache, saving } = &*self.raw;
        let _saving = lock(saving);
        let token = backing.validity.token();
        cache.write().switch_token(token);
        let previous = cache.read().snapshot.get().cloned();
        if let Some(previous) = previous {
            let newest = backing.load(token, Some(&previous)).into();
            cache.write().snapshot = newest;
        }
    }

    /// As [`Cache::flush`].
    ///
    /// # Errors
    /// If the file cannot be read or replaced. The changes stay pending.
    pub fn flush(&self) -> Result<()> {
        self.raw.save(Goal::Flush)
    }

    /// As [`Cache::compact`].
    ///
    /// # Errors
    /// If the file cannot be read or replaced. The changes stay pending.
    pub fn compact(&self) -> Result<()> {
        self.raw.save(Goal::Compact)
    }

    /// As [`compact`](SharedCache::compact), for the end of a bulk of inserts into an incremental
    /// table. A large one keeps an empty delta beside it, which makes the next save cheaper.
    ///
    /// # Errors
    /// If the file cannot be read or replaced. The changes stay pending.
    pub fn fold(&self) -> Result<()> {
        self.raw.save(Goal::CompactForIncremental)
    }

    /// Gives back the memory of the files' map and index, for a program that is
    /// about to be idle. Pending changes stay, and the next use opens the newest files.
    pub fn release(&self) {
        let _saving = lock(&self.raw.saving);
        self.raw.cache.write().snapshot.take();
    }
}

impl<V> From<Cache<V>> for SharedCache<V> {
    fn from(cache: Cache<V>) -> Self {
        let backing = Arc::clone(&cache.raw.backing);
        let raw = SharedRaw { backing, cache: ReadMostly::new(cache.raw), saving: Mutex::new(()) };
        Self { raw: Arc::new(raw), value: PhantomData }
    }
}

impl<V> Clone for SharedCache<V> {
    fn clone(&self) -> Self {
        Self { raw: Arc::clone(&self.raw), value: PhantomData }
    }
}

impl<V> fmt::Debug for SharedCache<V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SharedCache").field("path", &self.raw.backing.path).finish_non_exhaustive()
    }
}
