//! Seeing what mtac has stored: counting it, checking it, and showing its records by name.
//!
//! [`find`] gives the [`Item`]s at a path. Nothing here changes or creates a file.
//!
//! ```
//! # let dir = tempfile::tempdir()?;
//! # let cache = mtac::content::ResultCache::builder(dir.path()).build();
//! # cache.insert_bytes(&mtac::content::ResultKey::new([1; 32]), "a result")?;
//! for item in mtac::inspect::find(dir.path())? {
//!     assert_eq!((item.kind.to_string(), item.usage()?.count), ("results".into(), 1));
//!     item.verify(false, |damage| panic!("{damage}"))?;
//! }
//! # Ok::<(), mtac::Error>(())
//! ```

mod decode;
mod find;
mod verify;

use std::fmt;
use std::path::PathBuf;

pub use self::decode::decode_map;
pub use self::find::{find, find_in_cache, is_checksum_list};
pub use self::verify::Damage;
use crate::error::AtPath;
use crate::hash::Algorithm;
use crate::store::Store;
use crate::{RawCache, Result, content, scrub};

/// One table, store, ledger or directory of results.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Item {
    /// What it holds.
    pub kind: Kind,
    /// Its file or directory.
    pub path: PathBuf,
}

/// What an [`Item`] holds. Shown in lower case.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Kind {
    /// The remembered digests of files.
    Digests(Algorithm),
    /// The files that a scrub found damaged, whose remembered digests are not used.
    DamagedFiles,
    /// The recent digests of volatile files.
    History,
    /// A repository's generation numbers.
    Generations,
    /// Stored results.
    Results,
    /// The inputs of each command's last run, which explain a miss.
    LastRuns,
    /// A scrub's ledger.
    Ledger,
    /// Any store.
    Store,
    /// Any other file, which is taken for a table.
    Table,
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Digests(algorithm) => return f.pad(&format!("{algorithm} digests")),
            Self::DamagedFiles => "damaged files",
            Self::History => "history",
            Self::Generations => "generations",
            Self::Results => "results",
            Self::LastRuns => "last runs",
            Self::Ledger => "ledger",
            Self::Store => "store",
            Self::Table => "table",
        })
    }
}

/// How much an [`Item`] holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Usage {
    /// The number of records, values, entries or remembered files.
    pub count: u64,
    /// The size of its files.
    pub bytes: u64,
}

impl Item {
    /// Counts what it holds.
    ///
    /// # Errors
    /// If it cannot be read, or is too damaged to count.
    pub fn usage(&self) -> Result<Usage> {
        let path = &self.path;
        let (count, bytes) = match self.kind {
            Kind::Results | Kind::LastRuns => {
                let entries = content::list_entries(path)?;
                (entries.len() as u64, entries.iter().map(|entry| entry.size).sum())
            }
            Kind::Ledger => (scrub::count_files(path)?, path.metadata().at(path)?.len()),
            Kind::Store => {
                let store = Store::open_existing(path)?;
                let stats = store.stats();
                // Trouble would otherwise pass for an empty store.
                store.flush()?;
                (stats.maps.iter().map(|map| map.values).sum(), stats.disk_bytes)
            }
            _ => RawCache::open_existing(path)?
                .info()
                .map_or((0, 0), |info| (info.records, info.bytes + info.delta_bytes)),
        };
        Ok(Usage { count, bytes })
    }
}
