//! The handles through which values are put and got.

use std::convert::Infallible;
use std::fmt;
use std::marker::PhantomData;
use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::codec;
use super::format::names::Slice;
use super::shared::{Identity, Shared};
use super::view::Blob;
use crate::Key;

/// Byte strings by [`Key`], from [`Store::bytes`](super::Store::bytes). Clones are handles to the
/// same map.
///
/// No call fails. Trouble makes a miss, and [`Store::flush`](super::Store::flush) reports it.
#[derive(Clone)]
pub struct BytesMap {
    shared: Arc<Shared>,
    identity: Arc<Identity>,
}

impl BytesMap {
    pub(super) fn new(shared: &Arc<Shared>, identity: Identity) -> Self {
        Self { shared: Arc::clone(shared), identity: Arc::new(identity) }
    }

    /// The value of `key`, checked, where it lies in the file. Only the first few short values from a
    /// large file are copies, because reading them is quicker than mapping their pages.
    #[inline]
    pub fn get(&self, key: &Key) -> Option<Blob> {
        self.shared.get(&self.identity, key, true)
    }

    /// Sets the value of `key`. Once this returns, the value outlives the process.
    ///
    /// A value past [`MAX_VALUE_LEN`](super::MAX_VALUE_LEN) or the store's bound is logged and not
    /// stored, and the key's older value goes.
    pub fn insert(&self, key: Key, value: &[u8]) {
        self.shared.insert(&self.identity, &key, value);
    }

    /// The value of `key`, computed and inserted if there is none.
    ///
    /// No lock is held during `compute`, so it may use the store, and two threads or processes may
    /// both compute a value.
    pub fn get_or_insert_with<B: Into<Vec<u8>>>(
        &self,
        key: Key,
        compute: impl FnOnce() -> B,
    ) -> Blob {
        let Ok(value) = self.get_or_try_insert_with(key, || Ok::<B, Infallible>(compute()));
        value
    }

    /// As [`get_or_insert_with`](Self::get_or_insert_with), for a computation that can fail.
    ///
    /// # Errors
    /// Whatever `compute` returns. Nothing is inserted then.
    pub fn get_or_try_insert_with<B: Into<Vec<u8>>, E>(
        &self,
        key: Key,
        compute: impl FnOnce() -> Result<B, E>,
    ) -> Result<Blob, E> {
        if let Some(value) = self.get(&key) {
            return Ok(value);
        }
        let value = compute()?.into();
        self.insert(key, &value);
        Ok(Blob::owned(value))
    }

    /// Removes `key`, as lastingly as an insert sets it.
    pub fn remove(&self, key: &Key) {
        self.shared.remove(&self.identity, key);
    }

    /// Removes every value of this map, in one small write.
    pub fn clear(&self) {
        self.shared.clear(&self.identity);
    }

    /// Every key with its value, in no order. It takes time in proportion to the whole store, and
    /// does not count as a use.
    ///
    /// The store may be changed meanwhile. A key that stays comes once, with its value of that moment.
    pub fn iter(&self) -> impl Iterator<Item = (Key, Blob)> + use<> {
        let (listed, read) = (self.clone(), self.clone());
        let keys_in = move |slice: Slice| {
            let keys = listed.shared.read(|log| {
                let mut keys = Vec::new();
                log.visit(slice, Some(listed.identity.id), |found| keys.push(found.subject.key))?;
                Ok(keys)
            });
            keys.unwrap_or_default()
        };
        let keys =
            Slice::all_of(self.shared.read(|log| Ok(log.depth())).unwrap_or(0)).flat_map(keys_in);
        keys.filter_map(move |key| Some((key, read.shared.get(&read.identity, &key, false)?)))
    }
}

impl fmt::Debug for BytesMap {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (dir, name) = (&self.shared.dir, self.identity.name());
        f.debug_struct("BytesMap").field("dir", dir).field("name", &name).finish_non_exhaustive()
    }
}

/// Values of type `V` by [`Key`], from [`Store::map`](super::Store::map). It behaves as a
/// [`BytesMap`] of their encodings does.
pub struct Map<V> {
    bytes: BytesMap,
    value: PhantomData<fn() -> V>,
}

impl<V: Serialize + DeserializeOwned> Map<V> {
    pub(super) fn new(bytes: BytesMap) -> Self {
        Self { bytes, value: PhantomData }
    }

    /// The value of `key`.
    pub fn get(&self, key: &Key) -> Option<V> {
        self.decode(key, &self.bytes.get(key)?)
    }

    fn decode(&self, key: &Key, bytes: &[u8]) -> Option<V> {
        codec::decode(bytes).map_err(|why| self.bytes.identity.complain(key, &why)).ok()
    }

    /// As [`BytesMap::insert`]. A value that cannot be encoded is refused as one that is too long is.
    pub fn insert(&self, key: Key, value: &V) {
        match codec::encode(value) {
            Ok(bytes) => self.bytes.insert(key, &bytes),
            Err(why) => self.bytes.shared.refuse(&self.bytes.identity, &key, format_args!("{why}")),
        }
    }

    /// As [`BytesMap::get_or_insert_with`].
    pub fn get_or_insert_with(&self, key: Key, compute: impl FnOnce() -> V) -> V {
        let Ok(value) = self.get_or_try_insert_with(key, || Ok::<V, Infallible>(compute()));
        value
    }

    /// As [`BytesMap::get_or_try_insert_with`].
    ///
    /// # Errors
    /// Whatever `compute` returns. Nothing is inserted then.
    pub fn get_or_try_insert_with<E>(
        &self,
        key: Key,
        compute: impl FnOnce() -> Result<V, E>,
    ) -> Result<V, E> {
        self.get(&key).map_or_else(|| compute().inspect(|value| self.insert(key, value)), Ok)
    }

    /// As [`BytesMap::remove`].
    pub fn remove(&self, key: &Key) {
        self.bytes.remove(key);
    }

    /// As [`BytesMap::clear`].
    pub fn clear(&self) {
        self.bytes.clear();
    }

    /// As [`BytesMap::iter`].
    pub fn iter(&self) -> impl Iterator<Item = (Key, V)> + use<V> {
        let map = self.clone();
        self.bytes.iter().filter_map(move |(key, bytes)| Some((key, map.decode(&key, &bytes)?)))
    }
}

impl<V> Clone for Map<V> {
    fn clone(&self) -> Self {
        Self { bytes: self.bytes.clone(), value: PhantomData }
    }
}

impl<V> fmt::Debug for Map<V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Map").field(&self.bytes).finish()
    }
}
