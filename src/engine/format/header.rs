//! The 32 bytes that start a table.

use byteorder::{BigEndian, ByteOrder};

use crate::{Error, Key, Result, Status, Token};

/// The widest value that a cache stores, in bytes: 1 MiB.
pub const MAX_WIDTH: usize = 1 << 20;

const MAGIC: &[u8; 4] = b"MTAC";
const VERSION: u32 = 1;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Header {
    pub(crate) width: usize,
    pub(crate) token: Token,
}

impl Header {
    pub(crate) const LEN: usize = 32;

    pub(crate) fn parse(file: &[u8]) -> Result<Self, Status> {
        let bytes = file.first_chunk::<{ Self::LEN }>().ok_or(Status::Short)?;
        if !bytes.starts_with(MAGIC) {
            return Err(Status::Foreign);
        }
        match BigEndian::read_u32(&bytes[4..]) {
            VERSION => Ok(Self {
                width: BigEndian::read_u32(&bytes[8..]) as usize,
                token: Token::new(std::array::from_fn(|i| bytes[12 + i])),
            }),
            found => Err(Status::WrongVersion { found }),
        }
    }

    pub(crate) fn to_bytes(self) -> [u8; Self::LEN] {
        let mut bytes = [0; Self::LEN];
        bytes[..4].copy_from_slice(MAGIC);
        BigEndian::write_u32_into(&[VERSION, self.width as u32], &mut bytes[4..12]);
        bytes[12..].copy_from_slice(self.token.as_bytes());
        bytes
    }

    /// Whether a cache that wants `expected` can use a file with this header.
    pub(crate) fn require(self, expected: Self) -> Result<(), Status> {
        if self.width != expected.width {
            Err(Status::WrongWidth { expected: expected.width, found: self.width })
        } else if self.token != expected.token {
            Err(Status::Stale { expected: expected.token, found: self.token })
        } else {
            Ok(())
        }
    }

    /// The length of one record.
    #[inline]
    pub(crate) fn stride(self) -> usize {
        self.width.saturating_add(Key::LEN)
    }
}

pub(crate) fn check_width(width: usize) -> Result<()> {
    if width > MAX_WIDTH {
        return Err(Error::invalid(format!(
            "width {width} is past the limit of {MAX_WIDTH} bytes"
        )));
    }
    Ok(())
}
