//! The MTAC file, and the caches built on it.
//!
//! Reading goes `records` (bytes), `search` and `index` (one key), `layer` (one open file),
//! `snapshot` (a table with its delta). Writing goes `overlay` (pending changes), `merge`, `save`.
//! `raw`, `cache`, `shared` and `static_cache` are the public faces.

mod cache;
mod delta;
pub mod dump;
mod header;
mod home;
mod index;
mod inspect;
mod key;
mod layer;
mod lock;
mod merge;
mod options;
mod overlay;
mod raw;
mod records;
mod save;
mod search;
mod shared;
mod snapshot;
mod static_cache;
mod status;
mod table;
mod validity;
mod value;

pub use cache::Cache;
pub use header::MAX_WIDTH;
pub use inspect::{Info, Problem, ProblemKind};
pub use key::Key;
pub use options::Options;
pub use raw::RawCache;
pub use shared::SharedCache;
#[cfg(feature = "hash")]
pub(crate) use shared::SharedRaw;
pub use static_cache::StaticCache;
pub use status::Status;
pub use table::Table;
pub use validity::{Token, TokenBuilder, Validity};
#[cfg(feature = "hash")]
pub(crate) use value::{CHECK_LEN, seal, unseal};
pub use value::{Checked, Plain, Value};
