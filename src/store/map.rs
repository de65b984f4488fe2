//! The map of byte strings, on which the typed maps are built.

use std::convert::Infallible;
use std::fmt;
use std::sync::Arc;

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

    /// Logs, once for this map, why a stored value cannot be decoded.
    pub(super) fn report_unreadable(&self, key: &Key, why: &str) {
        self.identity.complain(key, why);
    }

    /// Removes the older value of a key whose new one cannot be stored, and says why.
    pub(super) fn refuse(&self, key: &Key, why: &str) {
        self.shared.refuse(&self.identity, key, format_args!("{why}"));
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
