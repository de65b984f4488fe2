//! The cache of typed values.

use std::convert::Infallible;
use std::fmt;
use std::marker::PhantomData;
use std::path::Path;

use crate::engine::format::value::with_encoded;
use crate::engine::read::batch::Batch;
use crate::{Key, MAX_WIDTH, Options, RawCache, Result, Status, Validity, Value};

/// Values of type `V` by [`Key`], kept in one file between runs.
///
/// New values stay in memory, where they win over the file, until [`flush`](Cache::flush) or drop
/// merges them into it. Trouble with the file never fails a lookup: it makes a miss, and
/// [`status`](Cache::status) says why.
///
/// Lookups take `&self`, so threads can read one cache freely. To write from several, see
/// [`SharedCache`](crate::SharedCache). A child made by `fork` can use its copy, but only an
/// explicit `flush` saves there.
pub struct Cache<V> {
    pub(super) raw: RawCache,
    value: PhantomData<fn() -> V>,
}

impl<V: Value> Cache<V> {
    /// A cache in the file at `path`, which is not touched until first use. Its directory is made
    /// at the first save. See [`Options`] for other settings.
    pub fn open(path: impl AsRef<Path>, validity: impl Into<Validity>) -> Self {
        Options::new().open(path, validity)
    }

    /// A cache without a file, for when there is nowhere to keep one. Saving it does nothing.
    pub fn in_memory() -> Self {
        Self::new(None, Validity::none(), &Options::new())
    }

    fn new(path: Option<&Path>, validity: Validity, options: &Options) -> Self {
        const { assert!(V::WIDTH <= MAX_WIDTH, "the value type is wider than mtac::MAX_WIDTH") };
        Self { raw: RawCache::new(path, V::WIDTH, validity, options), value: PhantomData }
    }

    /// What was found on disk at first use, or at the last save or refresh.
    pub fn status(&self) -> Status {
        self.raw.status()
    }

    /// The number of keys with an unsaved change.
    pub fn pending(&self) -> usize {
        self.raw.pending()
    }

    /// The value of `key`.
    #[inline]
    pub fn get(&self, key: &Key) -> Option<V> {
        V::decode(key, self.raw.get_of_width(key, V::WIDTH)?)
    }

    /// The value of each key, in order. On a large table this is faster than calling
    /// [`get`](Cache::get) for each, because the waits for memory overlap.
    pub fn get_many(&self, keys: &[Key]) -> impl ExactSizeIterator<Item = Option<V>> {
        let mut batch = Batch::new(self.raw.snapshot(), keys, V::WIDTH);
        keys.iter().enumerate().map(move |(position, key)| {
            V::decode(key, self.raw.apply_pending(key, batch.get(position, V::WIDTH))?)
        })
    }

    /// Sets the value of `key`, in memory until the next save.
    #[inline]
    pub fn insert(&mut self, key: Key, value: V) {
        with_encoded(&key, &value, |bytes| self.raw.put(&key, bytes));
    }

    /// The value of `key`, computed and inserted if there is none.
    pub fn get_or_insert_with(&mut self, key: Key, compute: impl FnOnce() -> V) -> V {
        let Ok(value) = self.get_or_try_insert_with(key, || Ok::<V, Infallible>(compute()));
        value
    }

    /// As [`get_or_insert_with`](Cache::get_or_insert_with), for a computation that can fail.
    ///
    /// # Errors
    /// Whatever `compute` returns. Nothing is inserted then.
    pub fn get_or_try_insert_with<E>(
        &mut self,
        key: Key,
        compute: impl FnOnce() -> Result<V, E>,
    ) -> Result<V, E> {
        if let Some(value) = self.get(&key) {
            return Ok(value);
        }
        let value = compute()?;
        with_encoded(&key, &value, |bytes| self.raw.put(&key, bytes));
        Ok(value)
    }

    /// Removes `key`, whatever value it has when the cache is next saved.
    pub fn remove(&mut self, key: &Key) {
        self.raw.remove(key);
    }

    /// Removes the records that `keep` rejects, and any that cannot be decoded.
    ///
    /// A different value that another process saves meanwhile was not judged, and stays.
    pub fn retain(&mut self, mut keep: impl FnMut(&Key, V) -> bool) {
        self.raw.retain(|key, bytes| V::decode(key, bytes).is_some_and(|value| keep(key, value)));
    }

    /// Every record, saved or pending, in key order. The first call checks the order of the whole
    /// file.
    pub fn iter(&self) -> impl Iterator<Item = (Key, V)> {
        self.iter_from(Key::new([0; Key::LEN]))
    }

    /// As [`iter`](Cache::iter), from the first key that is not below `start`.
    pub fn iter_from(&self, start: Key) -> impl Iterator<Item = (Key, V)> {
        self.raw.iter_from(start).filter_map(|(key, bytes)| Some((key, V::decode(&key, bytes)?)))
    }

    /// Picks up what other processes have saved, and asks the validity again.
    ///
    /// Pending values stay and still win, unless the validity has changed.
    pub fn refresh(&mut self) {
        self.raw.refresh();
    }

    /// Merges the pending changes with the newest file and replaces it atomically.
    ///
    /// Nothing is written if nothing would change. If the validity has changed since the cache was
    /// opened, the pending values are dropped, which is not an error. Removals are still saved.
    ///
    /// # Errors
    /// If the file cannot be read or replaced. The changes stay pending, so a retry can save them.
    pub fn flush(&mut self) -> Result<()> {
        self.raw.flush()
    }

    /// Saves, and leaves one sorted file even if nothing is pending: a delta is merged in, a
    /// file that is out of order is sorted, and a missing one is created.
    ///
    /// # Errors
    /// As [`flush`](Cache::flush).
    pub fn compact(&mut self) -> Result<()> {
        self.raw.compact()
    }

    /// Forgets every unsaved change.
    pub fn discard(&mut self) {
        self.raw.discard();
    }
}

impl Options {
    /// As [`Cache::open`].
    pub fn open<V: Value>(
        &self,
        path: impl AsRef<Path>,
        validity: impl Into<Validity>,
    ) -> Cache<V> {
        Cache::new(Some(path.as_ref()), validity.into(), self)
    }
}

impl<V: Value> Extend<(Key, V)> for Cache<V> {
    fn extend<I: IntoIterator<Item = (Key, V)>>(&mut self, records: I) {
        records.into_iter().for_each(|(key, value)| self.insert(key, value));
    }
}

impl<V> fmt::Debug for Cache<V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Cache").field(&self.raw).finish()
    }
}
