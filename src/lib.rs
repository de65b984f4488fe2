//! Remember small facts about objects and files between runs.
//!
//! **A cache may miss, but never answers wrongly.** Trouble with the cache, whether it is missing,
//! damaged, read-only or on a full disk, never fails the work that it was speeding up.
//!
//! Most tools want the `store` module: values of any length, a size bound, and nothing to save. The
//! rest of this page is about tables, which are faster for small values of one width.
//!
//! # A value for each key
//!
//! A [`Cache`] maps 20-byte [`Key`]s, usually hashes, to fixed-width [`Value`]s. It is one file of
//! sorted records, searched through a memory map. New values wait in memory, and are merged in when
//! the cache is dropped. A leak, `exec` or a fatal signal loses them.
//!
//! ```
//! # let dir = tempfile::tempdir()?;
//! # let path = dir.path().join("line-counts");
//! use mtac::{Cache, Key, Token};
//!
//! // Values stored under any other token are not seen.
//! let token = Token::builder().part("line counts").part("v1").build();
//! let key = Key::from_name("some blob");
//! {
//!     let mut counts = Cache::<u32>::open(&path, token);
//!     assert_eq!(counts.get_or_insert_with(key, || 120), 120);
//! } // Saved here. Call `flush` to see the error.
//! assert_eq!(Cache::<u32>::open(&path, token).get(&key), Some(120));
//! # Ok::<(), std::io::Error>(())
//! ```
//!
//! | You need | Use |
//! | --- | --- |
//! | Values of a Rust type | [`Cache`] |
//! | A width chosen at run time, or borrowed bytes | [`RawCache`] |
//! | Writes from several threads | [`SharedCache`] |
//! | A `static`, saved at exit | [`StaticCache`] |
//! | To read a table that is already in memory | [`Table`] |
//! | Damage on disk to be a miss | [`Checked`] values |
//! | Values that expire when something changes | [`Validity`] |
//! | Cheap small saves into a large table | [`Options::incremental`] |
//!
//! # What it costs
//!
//! - Opening does no work in proportion to the file.
//! - A lookup touches a few cache lines if keys are hashes, and O(log n) for any keys. After about
//!   one lookup for every 32 records, lookups build an index of 2.7 bytes a record, a little each.
//! - An unsaved value takes its width and about 30 bytes of memory.
//! - A save rewrites the whole file unless it is incremental, so save in batches.
//! - On Unix a table holds no descriptor. Threads are started only to hash a large table while it is
//!   written, and to free one that was replaced.
//! - Readers never lock. Writers take turns while they save, and merge with the newest file.
//!
//! # Layers
//!
//! Each is a cargo feature. All are on by default; `default-features = false` gives the engine alone.
//!
//! | Feature and module | Adds |
//! | --- | --- |
//! | `store` | Values of any length, in maps that many processes share, with a size bound |
//! | `git` | Merged branches, `cherry`, generation numbers and the graph validity token |
//! | `hash` | File hashing that skips unchanged files, attributes, checksum lists, scrubbing |
//! | `content` | Results cached by the content of their inputs |
//! | `monitor` | A directory monitor, a history of digests, sync plans |
//! | `cli` | The `mtac` command, and the `inspect` module behind `mtac info`, `verify` and `dump --decode` |
//!
//! The library never prints, exits or installs a signal handler. What it cannot return, such as a
//! failure to save on drop, goes to the `log` crate.

#[cfg(feature = "content")]
#[clippy::msrv = "1.88"]
pub mod content;
mod engine;
mod error;
#[cfg(feature = "content")]
mod gc;
#[cfg(feature = "git")]
pub mod git;
#[cfg(feature = "hash")]
#[clippy::msrv = "1.88"]
pub mod hash;
#[cfg(feature = "cli")]
#[clippy::msrv = "1.91"]
pub mod inspect;
#[cfg(feature = "monitor")]
#[clippy::msrv = "1.91"]
pub mod monitor;
#[cfg(feature = "hash")]
#[clippy::msrv = "1.88"]
mod scrub;
#[cfg(feature = "store")]
pub mod store;
mod support;

pub use engine::{
    Cache, Checked, Info, Key, MAX_WIDTH, Options, Plain, Problem, ProblemKind, RawCache,
    SharedCache, StaticCache, Status, Table, Token, TokenBuilder, Validity, Value, dump,
};
pub use error::{Error, ErrorKind, Result};
#[cfg(feature = "hash")]
pub use support::cache_dir::{cache_dir, state_dir};
pub use support::escape::escaped;
#[cfg(feature = "content")]
pub use {content::evict::GcReport, gc::Gc, support::freed::Freed};

/// Compiles the Rust snippets of the manual as documentation tests.
#[cfg(all(doctest, feature = "cli"))]
mod manual {
    #[doc = include_str!("../README.md")]
    struct Readme;
    #[doc = include_str!("../docs/tables.md")]
    struct Tables;
    #[doc = include_str!("../docs/store.md")]
    struct Store;
    #[doc = include_str!("../docs/store-types.md")]
    struct StoreTypes;
    #[doc = include_str!("../docs/git.md")]
    struct Git;
    #[doc = include_str!("../docs/hashing.md")]
    struct Hashing;
    #[doc = include_str!("../docs/scrub.md")]
    struct Scrub;
    #[doc = include_str!("../docs/results.md")]
    struct Results;
    #[doc = include_str!("../docs/monitor.md")]
    struct Monitor;
    #[doc = include_str!("../docs/inspecting.md")]
    struct Inspecting;
}
