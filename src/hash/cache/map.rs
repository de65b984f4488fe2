//! The store in a cache directory, for values that have no fixed length: directory names and checkpoints.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, Once};
use std::time::Duration;
use std::{fmt, fs};

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::store::{Map, Store};
use crate::support::cache_dir;
use crate::support::sync::lock;
use crate::{Key, Token};

/// Room for the names of about 400,000 directories.
const MAX_SIZE: u64 = 64 << 20;
const MAX_AGE: Duration = Duration::from_secs(100 * 86_400);

/// A map in memory that reaches this many values starts afresh.
const MAX_IN_MEMORY: usize = 1 << 17;

pub(crate) fn store_dir(cache_dir: &Path) -> PathBuf {
    cache_dir.join("store")
}

/// A map of that store, or without a cache directory, one in memory.
pub(crate) enum CacheMap<V> {
    Stored { map: Map<V>, cache_dir: PathBuf, dir_made: Once },
    InMemory(Mutex<HashMap<Key, V>>),
}

impl<V: Clone + Serialize + DeserializeOwned> CacheMap<V> {
    pub(crate) fn open(cache_dir: Option<&Path>, name: &str, token: Token) -> Self {
        let Some(dir) = cache_dir else { return Self::InMemory(Mutex::default()) };
        let store = Store::builder().max_size(MAX_SIZE).max_age(MAX_AGE).open(store_dir(dir));
        Self::Stored {
            map: store.map(name, token),
            cache_dir: dir.to_owned(),
            dir_made: Once::new(),
        }
    }

    pub(crate) fn get(&self, key: &Key) -> Option<V> {
        match self {
            Self::Stored { map, .. } => map.get(key),
            Self::InMemory(map) => lock(map).get(key).cloned(),
        }
    }

    pub(crate) fn insert(&self, key: Key, value: V) {
        match self {
            Self::Stored { map, cache_dir, dir_made } => {
                dir_made.call_once(|| make_store_dir(cache_dir));
                map.insert(key, &value);
            }
            Self::InMemory(map) => {
                let mut map = lock(map);
                if map.len() >= MAX_IN_MEMORY {
                    map.clear();
                }
                map.insert(key, value);
            }
        }
    }

    #[cfg(feature = "monitor")]
    pub(crate) fn remove(&self, key: &Key) {
        match self {
            Self::Stored { map, .. } if map.get(key).is_some() => map.remove(key),
            Self::Stored { .. } => {}
            Self::InMemory(map) => _ = lock(map).remove(key),
        }
    }
}

impl<V> fmt::Debug for CacheMap<V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("CacheMap")
    }
}

/// A failure only costs misses.
fn make_store_dir(cache_dir: &Path) {
    let dir = store_dir(cache_dir);
    if !dir.is_dir() && cache_dir::create(cache_dir, &dir).is_ok() {
        remove_replaced_tables(cache_dir);
    }
}

/// Older cache directories have these values in tables.
fn remove_replaced_tables(cache_dir: &Path) {
    let names = crate::hash::Algorithm::ALL.iter().map(|it| format!("hashes/{it}-directories"));
    for name in names.chain(["history/checkpoints".to_owned()]) {
        for extension in ["mtac", "mtac-delta"] {
            let _ = fs::remove_file(cache_dir.join(&name).with_extension(extension));
        }
    }
}

/// Removes the values that have not been used for `age`, and gives their space back.
#[cfg(feature = "content")]
pub(crate) fn remove_unused(cache_dir: &Path, age: Duration) -> crate::Result<()> {
    remove_replaced_tables(cache_dir);
    let dir = store_dir(cache_dir);
    if dir.symlink_metadata().is_ok_and(|metadata| metadata.is_dir()) {
        Store::builder().max_age(age).open(dir).compact()?;
    }
    Ok(())
}
