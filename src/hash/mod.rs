//! File hashing that skips unchanged files and is never stale.
//!
//! A [`Hasher`] remembers each digest with the file's size, mtime, ctime and inode, and reads the
//! file again only when one of those changes.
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
mod builder;
mod check;
mod examine;
mod freshness;
mod hasher;
pub mod list;
mod outcome;
mod parallel;
mod patterns;
mod populate;
mod read;
mod scrub;
mod store;
mod tree;
mod walk;
pub mod xattr;

pub use algorithm::{Algorithm, Digest};
pub use builder::HasherBuilder;
pub use check::Verdict;
pub use freshness::Trust;
pub use hasher::Hasher;
pub use outcome::{FileHash, Source, Stats};
pub use patterns::Patterns;
pub use populate::Population;
pub use scrub::{Condition, Scrubbed};
pub use walk::Walk;

#[cfg(feature = "monitor")]
pub(crate) use self::freshness::settles_at;
pub(crate) use self::store::hashes_dir;
#[cfg(feature = "content")]
pub(crate) use self::store::remove_unused;
#[cfg(any(feature = "content", feature = "monitor"))]
pub(crate) use self::{
    hasher::working_dir,
    walk::{Entry, Kind},
};
