//! The map whose keys are Rust values too. An entry is filed under its key's hash, and holds the key.

use std::convert::Infallible;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::borrowed::{Borrowed, Owned};
use super::codec::{Codec, READABLE_VALUES, with_buffer};
use super::map::Map;
use crate::store::Store;
use crate::{Key, Token};

/// Starts the shape of such a map, so that it can be decoded without its types.
pub(super) const SHAPE_PREFIX: &[u8] = b"keyed\0";

/// An entry's key and value. It is stored as the value, the key, and the key's length.
pub(super) fn split(entry: &[u8]) -> Option<(&[u8], &[u8])> {
    let (rest, key_len) = entry.split_last_chunk()?;
    let value_len = rest.len().checked_sub(u32::from_be_bytes(*key_len) as usize)?;
    Some((&rest[value_len..], &rest[..value_len]))
}

impl Store {
    /// As [`map`](Self::map), with keys of any serde type.
    ///
    /// Two keys are the same if serde writes the same of them, whatever the order of their hash maps
    /// and hash sets. As with [`Key::from_name`], they are told apart by SHA-1.
    pub fn map_by<K, V>(&self, name: &str, token: Token) -> MapBy<K, V>
    where
        K: Serialize + DeserializeOwned,
        V: Serialize + DeserializeOwned,
    {
        let (keys, values) = (Codec::new(usize::MAX), Codec::new(READABLE_VALUES));
        let shapes = Token::builder().part(keys.shape().as_bytes()).part(values.shape().as_bytes());
        let mut shape = *shapes.build().as_bytes();
        shape[..SHAPE_PREFIX.len()].copy_from_slice(SHAPE_PREFIX);
        let bytes = self.bytes_of_shape(name, token, Token::new(shape));
        MapBy { entries: Map { bytes, values: Arc::new(values) }, keys: Arc::new(keys) }
    }
}

/// Values of type `V` by keys of type `K`, from [`Store::map_by`]. It behaves as a [`Map`] does. Each
/// call takes a `K` or a [`Borrowed`] form of it.
pub struct MapBy<K, V> {
    entries: Map<V>,
    keys: Arc<Codec<K>>,
}

impl<K: Serialize + DeserializeOwned, V: Serialize + DeserializeOwned> MapBy<K, V> {
    /// As [`Map::expire_after`].
    #[must_use]
    pub fn expire_after(self, time: Duration) -> Self {
        Self { entries: self.entries.expire_after(time), ..self }
    }

    /// The value of `key`.
    pub fn get<Q: Borrowed<K> + ?Sized>(&self, key: &Q) -> Option<V>
    where
        K: Owned<Q>,
    {
        self.get_by_hash(&self.keys.hash(key.form()).ok()?)
    }

    fn get_by_hash(&self, hash: &Key) -> Option<V> {
        self.entries.bytes.with_value(hash, |entry| self.entries.decode(hash, split(entry)?.1))?
    }

    /// As [`Map::insert`]. A key that cannot be encoded is refused as such a value is.
    pub fn insert<Q: Borrowed<K> + ?Sized, B: Borrowed<V> + ?Sized>(&self, key: &Q, value: &B)
    where
        K: Owned<Q>,
        V: Owned<B>,
    {
        let (Map { bytes, values }, mut stored_key) = (&self.entries, Vec::new());
        // A key without a hash has no older value, so any key that is not in use will do.
        let hash = self.keys.hash(key.form());
        let filed_under = *hash.as_ref().unwrap_or(&Key::new([0; Key::LEN]));
        if let Err(why) = hash.and_then(|_| self.keys.encode(key.form(), &mut stored_key)) {
            return bytes.refuse(&filed_under, &format!("the key cannot be encoded: {why}"));
        }
        with_buffer(|entry| match values.encode(value.form(), entry) {
            Ok(()) => {
                entry.extend(&stored_key);
                // A longer key makes an entry that is past the store's limit.
                entry.extend((stored_key.len() as u32).to_be_bytes());
                bytes.insert(filed_under, entry);
            }
            Err(why) => bytes.refuse(&filed_under, &why.to_string()),
        });
    }

    /// As [`Map::get_or_insert_with`].
    pub fn get_or_insert_with<Q: Borrowed<K> + ?Sized>(
        &self,
        key: &Q,
        compute: impl FnOnce() -> V,
    ) -> V
    where
        K: Owned<Q>,
    {
        let Ok(value) = self.get_or_try_insert_with(key, || Ok::<V, Infallible>(compute()));
        value
    }

    /// As [`Map::get_or_try_insert_with`].
    ///
    /// # Errors
    /// Whatever `compute` returns. Nothing is inserted then.
    pub fn get_or_try_insert_with<Q: Borrowed<K> + ?Sized, E>(
        &self,
        key: &Q,
        compute: impl FnOnce() -> Result<V, E>,
    ) -> Result<V, E>
    where
        K: Owned<Q>,
    {
        self.get(key).map_or_else(|| compute().inspect(|value| self.insert(key, value)), Ok)
    }

    /// As [`Map::get_or_insert_once`].
    pub fn get_or_insert_once<Q: Borrowed<K> + ?Sized>(
        &self,
        key: &Q,
        compute: impl FnOnce() -> V,
    ) -> V
    where
        K: Owned<Q>,
    {
        let Ok(value) = self.get_or_try_insert_once(key, || Ok::<V, Infallible>(compute()));
        value
    }

    /// As [`Map::get_or_try_insert_once`].
    ///
    /// # Errors
    /// Whatever `compute` returns. Nothing is inserted then.
    pub fn get_or_try_insert_once<Q: Borrowed<K> + ?Sized, E>(
        &self,
        key: &Q,
        compute: impl FnOnce() -> Result<V, E>,
    ) -> Result<V, E>
    where
        K: Owned<Q>,
    {
        let compute_and_insert = || compute().inspect(|value| self.insert(key, value));
        let Ok(hash) = self.keys.hash(key.form()) else { return compute_and_insert() };
        self.entries.bytes.once(&hash, || self.get_by_hash(&hash), compute_and_insert)
    }

    /// As [`Map::remove`].
    pub fn remove<Q: Borrowed<K> + ?Sized>(&self, key: &Q)
    where
        K: Owned<Q>,
    {
        if let Ok(hash) = self.keys.hash(key.form()) {
            self.entries.remove(&hash);
        }
    }

    /// As [`Map::clear`].
    pub fn clear(&self) {
        self.entries.clear();
    }

    /// As [`Map::len`].
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    /// As [`Map::is_empty`].
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// As [`Map::iter`], with the original keys.
    pub fn iter(&self) -> impl Iterator<Item = (K, V)> + use<K, V> {
        let map = self.clone();
        self.entries.bytes.iter().filter_map(move |(hash, entry)| {
            let (key, value) = split(&entry)?;
            Some((map.keys.decode(key).ok()?, map.entries.decode(&hash, value)?))
        })
    }
}

impl<K, V> Clone for MapBy<K, V> {
    fn clone(&self) -> Self {
        Self { entries: self.entries.clone(), keys: Arc::clone(&self.keys) }
    }
}

impl<K, V> fmt::Debug for MapBy<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("MapBy").field(&self.entries.bytes).finish()
    }
}
