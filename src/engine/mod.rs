//! The MTAC file, and the caches built on it.

mod cache;
pub mod dump;
mod format;
mod options;
mod read;
mod write;

pub use cache::inspect::{Info, Problem, ProblemKind};
pub use cache::raw::RawCache;
pub use cache::shared::SharedCache;
pub use cache::static_cache::StaticCache;
pub use cache::typed::Cache;
pub use format::header::MAX_WIDTH;
pub use format::key::Key;
pub use format::status::Status;
pub use format::validity::{Token, TokenBuilder, Validity};
pub use format::value::{Checked, Plain, Value};
pub use options::Options;
pub use read::table::Table;

/// The store's index files are tables that it searches by the start of a key.
#[cfg(feature = "store")]
pub(crate) use format::header::Header;

#[cfg(feature = "cli")]
pub(crate) use format::value::without_checksum;
