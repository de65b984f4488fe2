//! The cache that lives in a `static` and is saved when the program exits.

use std::fmt;
use std::ops::Deref;
use std::sync::{Arc, Mutex, OnceLock};

use super::shared::SharedRaw;
use crate::support::sync::lock;
use crate::support::sys;
use crate::{Cache, SharedCache};

static OPENED: Mutex<Vec<Arc<SharedRaw>>> = Mutex::new(Vec::new());

/// A [`SharedCache`] for a `static`: opened at first use, and saved when the program exits, by
/// returning from `main` or through [`std::process::exit`].
///
/// A fatal signal, an abort and `_exit` save nothing. Call [`flush`](SharedCache::flush) to save
/// earlier or to see the error. On Windows the save at `process::exit` relies on a callback of the
/// loader, which Wine 8 does not make.
///
/// Thread-locals are gone by the time of that last save. A validity function that needs one must
/// read it with `try_with` and give `None` on failure, and the program must flush before it exits.
///
/// ```no_run
/// use mtac::{Cache, Key, StaticCache, Validity};
///
/// static LENGTHS: StaticCache<u64> = StaticCache::new(|| Cache::open("lengths", Validity::none()));
///
/// let length = LENGTHS.get_or_insert_with(Key::from_name("word"), || 4);
/// ```
pub struct StaticCache<V> {
    open: fn() -> Cache<V>,
    cache: OnceLock<SharedCache<V>>,
}

impl<V> StaticCache<V> {
    /// A cache that `open` makes at first use.
    pub const fn new(open: fn() -> Cache<V>) -> Self {
        Self { open, cache: OnceLock::new() }
    }
}

impl<V> Deref for StaticCache<V> {
    type Target = SharedCache<V>;

    fn deref(&self) -> &SharedCache<V> {
        self.cache.get_or_init(|| {
            let cache = SharedCache::from((self.open)());
            let mut opened = lock(&OPENED);
            if opened.is_empty() && !sys::at_exit(save_all) {
                log::warn!("cannot register an exit handler; static caches need an explicit flush");
            }
            opened.push(Arc::clone(&cache.raw));
            cache
        })
    }
}

extern "C" fn save_all() {
    // A copy, because a validity function may open another static cache.
    let opened = lock(&OPENED).clone();
    opened.iter().for_each(|cache| cache.save_at_exit());
}

impl<V> fmt::Debug for StaticCache<V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("StaticCache").field(&self.cache.get()).finish()
    }
}
