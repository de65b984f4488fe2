//! Tables as text, as `mtac dump` writes it and `mtac load` reads it.
//!
//! ```
//! # let dir = tempfile::tempdir()?;
//! # let path = dir.path().join("table");
//! use mtac::RawCache;
//! use mtac::dump::{Format, Loader};
//!
//! let record = "0123456789abcdef0123456789abcdef01234567 42\n";
//! Loader::new().format(Format::U32).load(&path, record.as_bytes(), "example")?;
//!
//! let mut text = Vec::new();
//! Format::U32.write_table(&RawCache::open_existing(&path)?, &mut text)?;
//! assert!(text.ends_with(record.as_bytes()));
//! # Ok::<(), mtac::Error>(())
//! ```

mod format;
mod load;
mod prefix;

pub use format::Format;
pub use load::Loader;
pub use prefix::Prefix;
