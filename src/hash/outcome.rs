//! What hashing gives back.

use std::fmt;

use super::Digest;
use crate::support::stat::Stat;

/// A file's digest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct FileHash {
    /// The digest of the content.
    pub digest: Digest,
    /// The number of bytes in the content.
    pub size: u64,
    /// Where the digest came from.
    pub source: Source,
}

/// Where a digest came from. Shown as `read`, `table` or `xattr`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Source {
    /// The file's bytes.
    Read,
    /// The hasher's table, in memory or on disk.
    Table,
    /// The file's attributes.
    Xattr,
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Read => "read",
            Self::Table => "table",
            Self::Xattr => "xattr",
        })
    }
}

/// What a hasher and its clones have done so far.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// Digests that came from the table or from attributes.
    pub cached: u64,
    /// Digests that came from reading.
    pub hashed: u64,
    /// Bytes read, attempts that were thrown away included.
    pub bytes_read: u64,
}

/// A digest, and the version of the file that it is of.
#[derive(Clone, Copy)]
pub(crate) struct Examined {
    pub(crate) hash: FileHash,
    /// `None` if the kernel makes the content up as it is read.
    #[cfg_attr(not(any(feature = "content", feature = "monitor")), expect(dead_code))]
    pub(crate) stat: Option<Stat>,
    /// `false` if the file may have had dirty pages, which can change under the same stat data.
    #[cfg_attr(not(feature = "monitor"), expect(dead_code))]
    pub(crate) is_clean: bool,
}
