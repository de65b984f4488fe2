//! What a cache found on disk.

use std::{fmt, io};

use crate::Token;

/// What a cache found on disk. Anything but `Valid` is an empty cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Status {
    /// A table with the expected width and token.
    Valid,
    /// No file.
    Missing,
    /// A file that ends before the header does.
    Short,
    /// A file that does not start with `MTAC`.
    Foreign,
    /// A table in a version of the format other than 1.
    WrongVersion {
        /// The file's version.
        found: u32,
    },
    /// A table whose values have another width.
    WrongWidth {
        /// The cache's width.
        expected: usize,
        /// The file's width.
        found: usize,
    },
    /// A table written under another token.
    Stale {
        /// The cache's token.
        expected: Token,
        /// The file's token.
        found: Token,
    },
    /// The validity function gave no token, so the file was not looked at.
    UnknownValidity,
    /// The table's incremental saves fail their checksum, so any value in it might be outdated.
    DamagedDelta,
    /// The file could not be read. A save fails rather than replace it.
    Unreadable(io::ErrorKind),
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Valid => f.write_str("a valid table"),
            Self::Missing => f.write_str("No such file or directory"),
            Self::Short => f.write_str("not an MTAC table: shorter than the 32-byte header"),
            Self::Foreign => f.write_str("not an MTAC table: it does not start with 'MTAC'"),
            Self::WrongVersion { found } => write!(f, "MTAC version {found}, expected version 1"),
            Self::WrongWidth { expected, found } => {
                write!(f, "the table has width {found}, expected {expected}")
            }
            Self::Stale { expected, found } => {
                write!(f, "the table has validity token {found}, expected {expected}")
            }
            Self::UnknownValidity => f.write_str("the validity token is not known"),
            Self::DamagedDelta => f.write_str("the table's delta file is damaged"),
            Self::Unreadable(cause) => write!(f, "cannot be read: {cause}"),
        }
    }
}
