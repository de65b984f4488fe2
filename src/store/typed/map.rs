//! The map of Rust values by [`Key`].

use std::convert::Infallible;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::borrowed::{Borrowed, Owned};
use super::codec::{Codec, READABLE_VALUES, with_buffer};
use crate::store::{BytesMap, Store};
use crate::{Key, Token};

impl Store {
    /// The map of `V` with this name and token. A name is any text.
    ///
    /// `V` may be any serde type. After a change to its names, fields or variants, the older values are
    /// misses. What they mean, only the token can tell; see [`Token::of_this_build`].
    pub fn map<V: Serialize + DeserializeOwned>(&self, name: &str, token: Token) -> Map<V> {
        let values = Arc::new(Codec::new(READABLE_VALUES));
        Map { bytes: self.bytes_of_shape(name, token, values.shape()), values }
    }
}

/// Values of type `V` by [`Key`], from [`Store::map`]. It behaves as a [`BytesMap`] of their
/// encodings does.
pub struct Map<V> {
    pub(super) bytes: BytesMap,
    pub(super) values: Arc<Codec<V>>,
}

impl<V: Serialize + DeserializeOwned> Map<V> {
    /// As [`BytesMap::expire_after`].
    #[must_use]
    pub fn expire_after(self, time: Duration) -> Self {
        Self { bytes: self.bytes.expire_after(time), ..self }
    }

    /// The value of `key`.
    pub fn get(&self, key: &Key) -> Option<V> {
        self.bytes.with_value(key, |stored| self.decode(key, stored))?
    }

    #[inline]
    pub(super) fn decode(&self, key: &Key, stored: &[u8]) -> Option<V> {
        let value = self.values.decode(stored);
        value.map_err(|why| self.bytes.report_unreadable(key, &why.to_string())).ok()
    }

    /// As [`BytesMap::insert`], with a `V` or a [`Borrowed`] form of it. A value that cannot be encoded
    /// is refused as one that is too long is.
    pub fn insert<B: Borrowed<V> + ?Sized>(&self, key: Key, value: &B)
    where
        V: Owned<B>,
    {
        with_buffer(|stored| match self.values.encode(value.form(), stored) {
            Ok(()) => self.bytes.insert(key, stored),
            Err(why) => self.bytes.refuse(&key, &why.to_string()),
        });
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

    /// As [`BytesMap::get_or_insert_once`].
    pub fn get_or_insert_once(&self, key: Key, compute: impl FnOnce() -> V) -> V {
        let Ok(value) = self.get_or_try_insert_once(key, || Ok::<V, Infallible>(compute()));
        value
    }

    /// As [`BytesMap::get_or_try_insert_once`].
    ///
    /// # Errors
    /// Whatever `compute` returns. Nothing is inserted then.
    pub fn get_or_try_insert_once<E>(
        &self,
        key: Key,
        compute: impl FnOnce() -> Result<V, E>,
    ) -> Result<V, E> {
        self.bytes.once(
            &key,
            || self.get(&key),
            || compute().inspect(|value| self.insert(key, value)),
        )
    }

    /// As [`BytesMap::remove`].
    pub fn remove(&self, key: &Key) {
        self.bytes.remove(key);
    }

    /// As [`BytesMap::clear`].
    pub fn clear(&self) {
        self.bytes.clear();
    }

    /// As [`BytesMap::len`]. It decodes no value, so it counts any that a changed type has made misses.
    pub fn len(&self) -> usize {
        self.bytes.len()
    }

    /// As [`BytesMap::is_empty`].
    pub fn is_empty(&self) -> bool {
        self.bytes.is_empty()
    }

    /// As [`BytesMap::iter`].
    pub fn iter(&self) -> impl Iterator<Item = (Key, V)> + use<V> {
        let map = self.clone();
        self.bytes.iter().filter_map(move |(key, stored)| Some((key, map.decode(&key, &stored)?)))
    }
}

impl<V> Clone for Map<V> {
    fn clone(&self) -> Self {
        Self { bytes: self.bytes.clone(), values: Arc::clone(&self.values) }
    }
}

impl<V> fmt::Debug for Map<V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Map").field(&self.bytes).finish()
    }
}
