//! What `stat` says about one version of a file.

use std::fs::Metadata;

use byteorder::{BigEndian, ByteOrder};

pub(crate) const NANOS_PER_SECOND: i64 = 1_000_000_000;

/// Changes whenever a file's content does. Times are nanoseconds since the Unix epoch.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Stamp {
    pub(crate) size: u64,
    pub(crate) mtime: i64,
    pub(crate) ctime: i64,
    pub(crate) inode: u64,
}

impl Stamp {
    pub(crate) const LEN: usize = 32;

    pub(crate) fn of(metadata: &Metadata) -> Self {
        super::sys::stamp_of(metadata)
    }

    pub(crate) fn to_bytes(self) -> [u8; Self::LEN] {
        let mut bytes = [0; Self::LEN];
        let fields = [self.size, self.mtime as u64, self.ctime as u64, self.inode];
        BigEndian::write_u64_into(&fields, &mut bytes);
        bytes
    }

    pub(crate) fn from_bytes(bytes: &[u8; Self::LEN]) -> Self {
        let mut fields = [0; 4];
        BigEndian::read_u64_into(bytes, &mut fields);
        let [size, mtime, ctime, inode] = fields;
        Self { size, mtime: mtime as i64, ctime: ctime as i64, inode }
    }
}
