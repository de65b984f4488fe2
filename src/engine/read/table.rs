//! A read-only table over any bytes.

use std::fmt;

use super::search;
use crate::engine::format::header::Header;
use crate::engine::format::records::Records;
use crate::{Error, ErrorKind, Key, Result, Token};

/// The bytes of one MTAC file, searched in place.
///
/// It does no I/O, so it suits a table that is embedded in a program or received from elsewhere.
/// It sees neither a delta nor a validity: compare [`Table::token`] yourself. For a file on disk,
/// use [`Cache`](crate::Cache) or [`RawCache`](crate::RawCache).
///
/// ```
/// # use mtac::{Key, Table};
/// let file = [&b"MTAC\0\0\0\x01\0\0\0\x02"[..], &[0; 20], &[7; 20], b"hi"].concat();
/// let table = Table::new(file)?;
/// assert_eq!(table.get(&Key::new([7; 20])), Some(&b"hi"[..]));
/// # Ok::<(), mtac::Error>(())
/// ```
#[derive(Clone)]
pub struct Table<B> {
    bytes: B,
    header: Header,
    len: usize,
}

impl<B: AsRef<[u8]>> Table<B> {
    /// Checks the header, and nothing else.
    ///
    /// # Errors
    /// [`ErrorKind::Incompatible`] if the bytes do not start with a version 1 header.
    pub fn new(bytes: B) -> Result<Self> {
        let header = Header::parse(bytes.as_ref());
        let header = header.map_err(|status| Error::new(ErrorKind::Incompatible, status))?;
        let len = (bytes.as_ref().len() - Header::LEN) / header.stride();
        Ok(Self { bytes, header, len })
    }

    /// The number of bytes in each value.
    pub fn width(&self) -> usize {
        self.header.width
    }

    /// The token that the table was written under.
    pub fn token(&self) -> Token {
        self.header.token
    }

    /// The number of whole records.
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether there is no record.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// The value of `key`. Records out of order can cause a miss, never another key's value.
    pub fn get(&self, key: &Key) -> Option<&[u8]> {
        let records = self.records();
        records.value_if(search::interpolate(records, key), key)
    }

    /// The records in the order of the file, which is key order unless the file is damaged.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = (Key, &[u8])> {
        self.records().iter().map(Key::split)
    }

    fn records(&self) -> Records<'_> {
        Records::counted(&self.bytes.as_ref()[Header::LEN..], self.header.stride(), self.len)
    }
}

impl<B> fmt::Debug for Table<B> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Table").field("header", &self.header).field("len", &self.len).finish()
    }
}
