//! The map of byte strings, on which the typed maps are built.

use std::convert::Infallible;
use std::sync::{Arc, Once};
use std::time::Duration;
use std::{fmt, io};

use super::blob::Blob;
use super::format::record::{Header, Kind, RecordKey};
use super::limits::lifetime_code;
use super::shared::{Lookup, Shared};
use super::write::Label;
use crate::{Key, Token, escaped};

/// Byte strings by [`Key`], from [`Store::bytes`](super::Store::bytes). Clones refer to the same map.
///
/// No call fails. Trouble makes a miss, and [`Store::flush`](super::Store::flush) reports it.
#[derive(Clone)]
pub struct BytesMap {
    shared: Arc<Shared>,
    identity: Arc<Identity>,
    expire_after: Option<Duration>,
    /// The same time as records hold it.
    lifetime_code: u8,
}

struct Identity {
    name: String,
    label: Label,
    complaint: Once,
}

/// The name, token and shape in the bytes of a label.
pub(super) fn parse_label(label: &[u8]) -> Option<(String, Token, Token)> {
    let (token, rest) = label.split_first_chunk()?;
    let (shape, name) = rest.split_first_chunk()?;
    Some((String::from_utf8(name.into()).ok()?, Token::new(*token), Token::new(*shape)))
}

impl BytesMap {
    pub(super) fn new(shared: &Arc<Shared>, name: &str, token: Token, shape: Token) -> Self {
        let label = Label::new([token.as_bytes(), shape.as_bytes(), name.as_bytes()].concat());
        let identity = Arc::new(Identity { name: name.to_owned(), label, complaint: Once::new() });
        Self { shared: Arc::clone(shared), identity, expire_after: None, lifetime_code: 0 }
    }

    /// The same map, in which a value is a miss once `time` has passed since it was written, however
    /// often it is read. So is a value that is dated in the future.
    ///
    /// The values that are inserted through it record the time, rounded up. After it they are misses
    /// for everyone, and any writer gives their space back.
    #[must_use]
    pub fn expire_after(self, time: Duration) -> Self {
        Self { expire_after: Some(time), lifetime_code: lifetime_code(time), ..self }
    }

    #[inline]
    fn record_key(&self, kind: Kind, key: &Key) -> RecordKey {
        RecordKey { kind, map: self.identity.label.map, key: *key }
    }

    #[inline]
    fn lookup(&self, is_use: bool) -> Lookup {
        Lookup { expire_after: self.expire_after, is_use }
    }

    /// The value of `key`, checked, where it lies in the file. The first few values from each file
    /// are copies, because reading them is quicker than mapping their pages.
    #[inline]
    pub fn get(&self, key: &Key) -> Option<Blob> {
        self.shared
            .get(&self.record_key(Kind::Value, key), self.lookup(true), |value| value.into_blob())
    }

    /// As [`BytesMap::get`], for a caller that is done with the bytes at once.
    #[inline]
    pub(super) fn with_value<T>(&self, key: &Key, read: impl FnOnce(&[u8]) -> T) -> Option<T> {
        self.shared.get(&self.record_key(Kind::Value, key), self.lookup(true), |value| read(&value))
    }

    /// Logs, once for this map, why a stored value cannot be decoded.
    pub(super) fn report_unreadable(&self, key: &Key, why: &str) {
        let Identity { name, complaint, .. } = &*self.identity;
        complaint
            .call_once(|| log::warn!("map {}: key {key} cannot be read: {why}", escaped(name)));
    }

    /// Sets the value of `key`. Once this returns, the value outlives the process, and every lookup
    /// on this machine sees it.
    ///
    /// A value past [`MAX_VALUE_LEN`](super::MAX_VALUE_LEN) or the store's bound is not stored, and
    /// the key's older value goes.
    #[inline]
    pub fn insert(&self, key: Key, value: &[u8]) {
        let (len, limit) = (value.len(), self.shared.snapshots().limits.max_value_len());
        if len > limit {
            return self
                .refuse(&key, &format!("a value of {len} bytes is past the limit of {limit}"));
        }
        self.shared.insert(&self.identity.label, key, value, self.lifetime_code);
    }

    /// Removes the older value of a key whose new one cannot be stored, and has the next flush say why.
    #[cold]
    pub(super) fn refuse(&self, key: &Key, why: &str) {
        let message =
            format!("map {}: key {key} is not stored: {why}", escaped(&self.identity.name));
        self.shared.snapshots().defer_error(io::Error::new(io::ErrorKind::InvalidInput, message));
        self.shared.remove_older(self.record_key(Kind::Removal, key));
    }

    /// The value of `key`, computed and inserted if there is none.
    ///
    /// No lock is held during `compute`, so it may use the store, and two threads or processes may
    /// both compute a value. [`get_or_insert_once`](Self::get_or_insert_once) prevents that.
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
        self.get(&key).map_or_else(|| Ok(self.insert_computed(key, compute()?.into())), Ok)
    }

    fn insert_computed(&self, key: Key, value: Vec<u8>) -> Blob {
        self.insert(key, &value);
        Blob::from_vec(value)
    }

    /// The value of `key`, computed and inserted if there is none. Of the threads and processes that
    /// ask for one key at once, one computes, and the others wait for its value.
    ///
    /// If that one fails, panics or is killed, the next takes over at once. Other keys are not held
    /// up, and `compute` may use the store.
    pub fn get_or_insert_once<B: Into<Vec<u8>>>(
        &self,
        key: Key,
        compute: impl FnOnce() -> B,
    ) -> Blob {
        let Ok(value) = self.get_or_try_insert_once(key, || Ok::<B, Infallible>(compute()));
        value
    }

    /// As [`get_or_insert_once`](Self::get_or_insert_once), for a computation that can fail.
    ///
    /// # Errors
    /// Whatever `compute` returns. Nothing is inserted then.
    pub fn get_or_try_insert_once<B: Into<Vec<u8>>, E>(
        &self,
        key: Key,
        compute: impl FnOnce() -> Result<B, E>,
    ) -> Result<Blob, E> {
        self.once(&key, || self.get(&key), || Ok(self.insert_computed(key, compute()?.into())))
    }

    /// Calls `compute_and_insert` if `lookup` finds nothing, even once this thread has the key's lock.
    pub(super) fn once<T, E>(
        &self,
        key: &Key,
        lookup: impl Fn() -> Option<T>,
        compute_and_insert: impl FnOnce() -> Result<T, E>,
    ) -> Result<T, E> {
        if let Some(value) = lookup() {
            return Ok(value);
        }
        let _lock = self
            .shared
            .computations
            .lock(self.shared.snapshots(), self.record_key(Kind::Value, key).hash());
        lookup().map_or_else(compute_and_insert, Ok)
    }

    /// Removes `key`, as lastingly as an insert sets it.
    pub fn remove(&self, key: &Key) {
        self.shared.remove(self.record_key(Kind::Removal, key));
    }

    /// Removes every value of this map, in one small write.
    pub fn clear(&self) {
        self.shared.remove(RecordKey::of_map(Kind::Clear, self.identity.label.map));
    }

    fn headers(&self) -> impl Iterator<Item = Header> + use<> {
        let map = self.identity.label.map;
        Shared::headers(Arc::clone(&self.shared), self.lookup(false))
            .filter(move |header| header.record_key.map == map)
    }

    /// The number of live values. It takes time in proportion to the whole store.
    pub fn len(&self) -> usize {
        self.headers().count()
    }

    /// Whether no value is live. It may take time in proportion to the whole store.
    pub fn is_empty(&self) -> bool {
        self.headers().next().is_none()
    }

    /// Every key with its value, in no order. It takes time in proportion to the whole store, and
    /// does not count as a use.
    ///
    /// The store may be changed meanwhile. A key that stays comes once, with its value of that moment.
    pub fn iter(&self) -> impl Iterator<Item = (Key, Blob)> + use<> {
        let map = self.clone();
        self.headers().filter_map(move |Header { record_key: RecordKey { key, .. }, .. }| {
            let value =
                map.shared.get(&map.record_key(Kind::Value, &key), map.lookup(false), |value| {
                    value.into_blob()
                });
            Some((key, value?))
        })
    }
}

impl fmt::Debug for BytesMap {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (dir, name) = (&self.shared.snapshots().path, &self.identity.name);
        f.debug_struct("BytesMap").field("dir", dir).field("name", name).finish_non_exhaustive()
    }
}
