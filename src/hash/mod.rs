//! File hashing that skips unchanged files and is never stale.
//!
//! A [`Hasher`] remembers each digest with the file's size, mtime, ctime, inode and disk, and reads
//! the file again only when one of those changes.
//!
//! ```
//! # let dir = tempfile::tempdir()?;
//! # let (cache_dir, path) = (dir.path().join("cache"), dir.path().join("greeting"));
//! use mtac::hash::{Algorithm, Hasher};
//!
//! std::fs::write(&path, "hello")?;
//! let hasher = Hasher::builder().algorithm(Algorithm::Md5).cache_dir(cache_dir).build();
//! assert_eq!(hasher.hash(&path)?.digest.to_string(), "5d41402abc4b2a76b9719d911017c592");
//! # Ok::<(), mtac::Error>(())
//! ```
//!
//! `docs/hashing.md` says what each mode trusts.

mod algorithm;
pub(crate) mod builder;
pub(crate) mod cache;
pub(crate) mod hasher;
pub mod list;
pub(crate) mod outcome;
pub(crate) mod parallel;
mod populate;
#[cfg(feature = "monitor")]
pub(crate) mod prefix;
pub(crate) mod read;
mod tree;
pub(crate) mod walk;
pub mod xattr;

pub use crate::scrub::{Condition, Finding, Ledger, Remembered, Scrub};
pub use algorithm::{Algorithm, Digest};
pub use builder::HasherBuilder;
pub use cache::freshness::Trust;
#[doc(hidden)]
pub use cache::volumes::UNCACHED_LOG_TARGET;
pub use hasher::Hasher;
pub use list::check::Verdict;
pub use outcome::{FileHash, Source, Stats};
pub use populate::Population;
pub use walk::{Patterns, Walk};

#[cfg(feature = "content")]
pub(crate) use self::cache::record::hashes_dir;
#[cfg(feature = "content")]
pub(crate) use self::cache::table::remove_unused;
#[cfg(feature = "cli")]
pub(crate) use self::cache::{
    damage::damage_token,
    record::{Record, records_token},
};
#[cfg(feature = "monitor")]
pub(crate) use self::{
    builder::WriteBack,
    cache::examine::unstable,
    cache::map::{CacheMap, store_dir},
    cache::writeback::ReadStart,
    parallel::Task,
    walk::{Matcher, Tree},
};
#[cfg(any(feature = "content", feature = "monitor"))]
pub(crate) use self::{
    cache::file::NamedFile,
    cache::freshness::vouches_from,
    hasher::working_dir,
    outcome::Examined,
    walk::{Entry, Found, Kind},
};
