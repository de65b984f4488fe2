//! Naming a key by its first digits.

use std::fmt;
use std::io::Read;
use std::ops::RangeInclusive;
use std::str::FromStr;

use super::load::fields;
use crate::support::escape::excerpt;
use crate::support::lines::Lines;
use crate::{Error, Key, RawCache, Result};

const KEY_DIGITS: usize = 2 * Key::LEN;

/// From 1 to 40 leading hex digits of a key. A 64-digit id parses as its first 40.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Prefix {
    lowest: Key,
    highest: Key,
    digits: usize,
}

impl Prefix {
    /// The prefixes that start the lines of `input`. Blank lines and `#` lines are skipped.
    ///
    /// # Errors
    /// If `input` cannot be read. A bad line is an error among the items, with its number.
    pub fn read_all<'a>(input: impl Read + 'a) -> Result<impl Iterator<Item = Result<Self>> + 'a> {
        let mut lines = Lines::new(input, super::load::MAX_LINE_LEN)?;
        Ok(std::iter::from_fn(move || {
            loop {
                let (number, line) = match lines.next().transpose()? {
                    Ok(line) => line,
                    Err(error) => return Some(Err(error)),
                };
                if let Some(first) = fields(line).next().filter(|first| !first.starts_with(b"#")) {
                    return Some(Self::parse(first).map_err(|error| error.on_line(number)));
                }
            }
        }))
    }

    /// The keys that start this way.
    pub fn keys(&self) -> RangeInclusive<Key> {
        self.lowest..=self.highest
    }

    /// The one record whose key starts this way.
    ///
    /// # Errors
    /// If several do.
    pub fn find<'a>(&self, cache: &'a RawCache) -> Result<Option<(Key, &'a [u8])>> {
        let in_range = || cache.iter_from(self.lowest).take_while(|(key, _)| *key <= self.highest);
        self.find_with(|key| cache.get(key), in_range)
    }

    /// As [`Prefix::find`], in anything that can `get` a value and list its `records`.
    #[doc(hidden)]
    pub fn find_with<V, I: Iterator<Item = (Key, V)>>(
        &self,
        get: impl FnOnce(&Key) -> Option<V>,
        records: impl FnOnce() -> I,
    ) -> Result<Option<(Key, V)>> {
        if self.lowest == self.highest {
            return Ok(get(&self.lowest).map(|value| (self.lowest, value)));
        }
        let mut matches = records().filter(|(key, _)| self.keys().contains(key));
        match (matches.next(), matches.next()) {
            (Some((a, _)), Some((b, _))) => {
                Err(Error::invalid(format!("prefix {self} is ambiguous: it starts {a} and {b}")))
            }
            (only, _) => Ok(only),
        }
    }

    fn parse(text: &[u8]) -> Result<Self> {
        let is_hex = text.iter().all(u8::is_ascii_hexdigit);
        if !is_hex || !matches!(text.len(), 1..=KEY_DIGITS | 64) {
            return Err(Error::invalid(format!(
                "a key is 1 to 40 hex digits, not {}",
                excerpt(text)
            )));
        }
        let padded = |pad| {
            Key::from_hex(&std::array::from_fn::<_, KEY_DIGITS, _>(|i| {
                *text.get(i).unwrap_or(&pad)
            }))
        };
        Ok(Self {
            lowest: padded(b'0')?,
            highest: padded(b'f')?,
            digits: text.len().min(KEY_DIGITS),
        })
    }
}

impl FromStr for Prefix {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        Self::parse(text.as_bytes())
    }
}

impl fmt::Display for Prefix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.lowest.to_string()[..self.digits])
    }
}
