//! Maps of Rust values.

mod codec;

use std::convert::Infallible;
use std::fmt;
use std::marker::PhantomData;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{BytesMap, Store};
use crate::{Key, Token};

impl Store {
    /// The map of `V` with this name and token. A name is any text.
    ///
    /// Under another token or type it is another map. A type is told by its name and by the names and
    /// types of its fields and variants. What they mean, only the token can tell.
    ///
    /// Values are encoded by postcard, which does not describe itself. So they cannot use serde's
    /// `skip_serializing_if`, `flatten`, `untagged` or `tag`; those that do are logged, and are misses.
    pub fn map<V: Serialize + DeserializeOwned>(&self, name: &str, token: Token) -> Map<V> {
        Map::new(self.bytes_of_shape(name, token, codec::shape_of::<V>()))
    }
}

/// Values of type `V` by [`Key`], from [`Store::map`](super::Store::map). It behaves as a
/// [`BytesMap`] of their encodings does.
pub struct Map<V> {
    bytes: BytesMap,
    value: PhantomData<fn() -> V>,
}

impl<V: Serialize + DeserializeOwned> Map<V> {
    fn new(bytes: BytesMap) -> Self {
        Self { bytes, value: PhantomData }
    }

    /// The value of `key`.
    pub fn get(&self, key: &Key) -> Option<V> {
        self.decode(key, &self.bytes.get(key)?)
    }

    fn decode(&self, key: &Key, bytes: &[u8]) -> Option<V> {
        codec::decode(bytes).map_err(|why| self.bytes.report_unreadable(key, &why)).ok()
    }

    /// As [`BytesMap::insert`]. A value that cannot be encoded is refused as one that is too long is.
    pub fn insert(&self, key: Key, value: &V) {
        match codec::encode(value) {
            Ok(bytes) => self.bytes.insert(key, &bytes),
            Err(why) => self.bytes.refuse(&key, &why),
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
