//! Values of any length, in any number of maps, with nothing to remember to save.
//!
//! ```
//! # let scratch = tempfile::tempdir()?;
//! # let dir = scratch.path().join("my-tool");
//! use mtac::store::Store;
//! use mtac::{Key, Token};
//!
//! let store = Store::builder().max_size(100 << 20).open(dir);
//! // A token names what the values depend on. Under another token, the name is another map.
//! let token = Token::builder().part("changed paths 1").build();
//! let paths = store.map::<Vec<String>>("changed paths", token);
//!
//! let commit = Key::from_name("some commit");
//! let found = paths.get_or_insert_with(commit, || vec!["src/lib.rs".to_owned()]);
//! assert_eq!(paths.get(&commit), Some(found));
//! # Ok::<(), std::io::Error>(())
//! ```
//!
//! - An insert or removal that has returned outlives its process, however that ends, and every later
//!   lookup on that machine sees it. A power cut may undo what came after the last [`Store::flush`].
//! - Every value is checked. Damage, eviction or a crash gives the newest value or a miss.
//! - Any number of threads, processes and users may share one store. Lookups never wait.
//! - Trouble with the disk never fails a call. It costs misses, and [`Store::flush`] reports it.
//!
//! The manual's page on the store has the details.

mod blob;
mod change;
mod directory;
mod format;
mod index;
mod inspect;
mod limits;
mod map;
mod once;
mod read;
mod retry;
mod shared;
mod snapshots;
#[cfg(test)]
mod tests;
mod typed;
mod uses;
mod v1;
mod write;

use std::fmt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

pub use self::blob::Blob;
pub use self::inspect::{MapStats, Stats};
use self::limits::Limits;
pub use self::limits::MAX_VALUE_LEN;
pub use self::map::BytesMap;
use self::shared::Shared;
use self::snapshots::{Access, Snapshots};
pub use self::typed::*;
use crate::error::AtPath;
use crate::support::paths::make_absolute;
use crate::{Result, Token};

/// A directory of maps. A `Store`, its clones and its maps are one *handle*, and share their state.
#[derive(Clone)]
pub struct Store {
    shared: Arc<Shared>,
}

impl Store {
    /// The store in `dir`, without a bound. The directory is not touched until first use, and is made
    /// at the first insert. Other files may lie in it.
    pub fn open(dir: impl AsRef<Path>) -> Self {
        Self::builder().open(dir)
    }

    /// Starts a store with bounds.
    pub fn builder() -> Builder {
        Builder::default()
    }

    fn new(dir: &Path, limits: Limits, access: Access) -> Self {
        Self {
            shared: Arc::new(Shared::new(Snapshots::new(
                make_absolute(dir).into(),
                limits,
                access,
            ))),
        }
    }

    /// The map of byte strings with this name and token.
    pub fn bytes(&self, name: &str, token: Token) -> BytesMap {
        self.bytes_of_shape(name, token, Token::default())
    }

    /// The map with this name, token and shape. A shape stands for the type of the values.
    fn bytes_of_shape(&self, name: &str, token: Token, shape: Token) -> BytesMap {
        BytesMap::new(&self.shared, name, token, shape)
    }

    /// Waits until the store's changes, whoever made them, are on the disk, where a power cut cannot
    /// undo them.
    ///
    /// # Errors
    /// If that fails, or with the first trouble that any call has met since the last flush.
    pub fn flush(&self) -> Result<()> {
        self.shared.flush().at(&self.shared.snapshots().path)
    }

    /// Gives back the space of all dead values now, by copying all live ones. Other threads and
    /// processes go on meanwhile. A store does this by itself, a little at a time.
    ///
    /// # Errors
    /// If a file cannot be read or written. No value is lost then.
    pub fn compact(&self) -> Result<()> {
        let Shared { writer, .. } = &*self.shared;
        // Any lookup migrates a store of the earlier format.
        let opened = writer.snapshots.require_write_access().map(|()| self.shared.read(|_| Ok(())));
        opened
            .and_then(|_| self.shared.remove_empty_log_if_disk_full(writer.compact()))
            .at(&writer.snapshots.path)?;
        self.flush()
    }
}

impl fmt::Debug for Store {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Store").field("dir", &self.shared.snapshots().path).finish_non_exhaustive()
    }
}

/// Opens a [`Store`] with bounds. They are not stored, so every user of a directory should give them.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Builder {
    limits: Limits,
    access: Access,
}

impl Builder {
    /// Keeps the store's files within 1.25 times this many bytes, by evicting the oldest values. One
    /// that has been read usually gets a second chance.
    pub fn max_size(mut self, bytes: u64) -> Self {
        self.limits.max_size = Some(bytes);
        self
    }

    /// Makes a miss of a value that has not been read or written for this long. It may stay for 3%
    /// and an eighth of a second longer. A time of more than 3 years may never be reached.
    pub fn max_age(mut self, time: Duration) -> Self {
        self.limits.max_age = Some(time);
        self
    }

    /// Never changes or creates a file. Lookups still see what others write. An insert or removal
    /// only hides that key from this handle, and the next flush says so.
    pub fn read_only(mut self, is_read_only: bool) -> Self {
        self.access = if is_read_only { Access::ReadOnly } else { Access::ReadWrite };
        self
    }

    /// As [`Store::open`].
    pub fn open(&self, dir: impl AsRef<Path>) -> Store {
        Store::new(dir.as_ref(), self.limits, self.access)
    }
}
