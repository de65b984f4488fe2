//! Results cached under a hash of everything that they depend on.
//!
//! Describe a computation's [`Inputs`], and a [`ResultCache`] runs it only if it has no result for
//! exactly that content and this executable. [`Run`] does the same for a whole command.
//!
//! ```
//! # let dir = tempfile::tempdir()?;
//! # let (cache_dir, source) = (dir.path().join("cache"), dir.path().join("notes.txt"));
//! # std::fs::write(&source, "three short words")?;
//! use mtac::content::{Inputs, ResultCache};
//!
//! let cache = ResultCache::builder(cache_dir).build();
//! let inputs = Inputs::new().bytes("task", "count words").files(&source);
//! let words = cache.get_or_compute(&inputs, || {
//!     Ok::<_, mtac::Error>(std::fs::read_to_string(&source)?.split_whitespace().count())
//! })?;
//! assert_eq!(words, 3);
//! # Ok::<(), mtac::Error>(())
//! ```

mod ancestors;
mod cache;
mod checkout;
mod entry;
mod entry_dir;
pub(crate) mod evict;
mod fingerprint;
mod inputs;
mod key;
mod manifest;
mod run;

pub use cache::{ResultCache, ResultCacheBuilder};
pub use entry::MAX_ENTRY_LEN;
#[cfg(feature = "cli")]
pub(crate) use entry_dir::{LAST_RUNS, RESULTS, list_entries};
pub use inputs::Inputs;
pub use key::ResultKey;
pub use run::{Explanation, Finished, MAX_OUTPUT_LEN, Run, Started};
