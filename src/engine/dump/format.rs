//! How a value is spelled.

use std::fmt;
use std::io::{self, Write};
use std::str::FromStr;

use byteorder::{BigEndian, ByteOrder};

use crate::support::escape::excerpt;
use crate::support::hex;
use crate::{Error, Key, RawCache, Result};

/// How values are spelled. Shown and parsed as `hex`, `u32` and `u64`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Format {
    /// Two hex digits a byte, for any width.
    #[default]
    Hex,
    /// A decimal number, for width 4.
    U32,
    /// A decimal number, for width 8.
    U64,
}

impl Format {
    pub(super) fn width(self) -> Option<usize> {
        match self {
            Self::Hex => None,
            Self::U32 => Some(4),
            Self::U64 => Some(8),
        }
    }

    /// Checks that values of `width` bytes can be spelled this way.
    ///
    /// # Errors
    /// If they cannot.
    pub fn check_width(self, width: usize) -> Result<()> {
        match self.width() {
            Some(needed) if needed != width => Err(Error::invalid(format!(
                "{self} values need width {needed}, but the width is {width}"
            ))),
            _ => Ok(()),
        }
    }

    /// Writes the header as `#` lines, then every record in key order.
    ///
    /// # Errors
    /// If the format does not suit the width, or `out` fails.
    pub fn write_table(self, cache: &RawCache, mut out: impl Write) -> Result<()> {
        self.check_width(cache.width())?;
        let (width, token) = (cache.width(), cache.token().unwrap_or_default());
        write!(out, "# version 1\n# width {width}\n# validity {token}\n# format {self}\n")?;
        let mut lines = Vec::new();
        for (key, value) in cache.iter() {
            self.push_record(&key, value, &mut lines)?;
            if lines.len() >= 1 << 16 {
                out.write_all(&lines)?;
                lines.clear();
            }
        }
        Ok(out.write_all(&lines)?)
    }

    /// Writes one line: the key, and unless the width is 0, a space and the value.
    ///
    /// # Errors
    /// If the format does not suit the value's width, or `out` fails.
    pub fn write_record(self, key: &Key, value: &[u8], mut out: impl Write) -> Result<()> {
        self.check_width(value.len())?;
        let mut line = Vec::new();
        self.push_record(key, value, &mut line)?;
        Ok(out.write_all(&line)?)
    }

    fn push_record(self, key: &Key, value: &[u8], line: &mut Vec<u8>) -> io::Result<()> {
        hex::push(line, key.as_bytes());
        line.extend(value.first().map(|_| b' '));
        match self {
            Self::Hex => hex::push(line, value),
            Self::U32 | Self::U64 => write!(line, "{}", BigEndian::read_uint(value, value.len()))?,
        }
        line.push(b'\n');
        Ok(())
    }

    /// Fills `value`, whose length suits this format, from its spelling.
    pub(super) fn parse_value(self, text: &[u8], value: &mut [u8]) -> Result<()> {
        let width = value.len();
        let expected = if self == Self::Hex {
            if hex::decode(text, value).is_some() {
                return Ok(());
            }
            format!("{} hex digits for width {width}", width * 2)
        } else {
            let most = u64::MAX >> (64 - 8 * width);
            let number = std::str::from_utf8(text).ok().and_then(|text| text.parse().ok());
            if let Some(number) = number.filter(|number| *number <= most) {
                BigEndian::write_uint(value, number, width);
                return Ok(());
            }
            format!("a whole number from 0 to {most}")
        };
        Err(Error::invalid(format!("the value must be {expected}, not {}", excerpt(text))))
    }
}

impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Hex => "hex",
            Self::U32 => "u32",
            Self::U64 => "u64",
        })
    }
}

impl FromStr for Format {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        let mut formats = [Self::Hex, Self::U32, Self::U64].into_iter();
        formats.find(|format| format.to_string().eq_ignore_ascii_case(name)).ok_or_else(|| {
            Error::invalid(format!(
                "the format is hex, u32 or u64, not {}",
                excerpt(name.as_bytes())
            ))
        })
    }
}
