//! The names of a store's files. A name says all that must be known before the file is opened.

use std::fmt;
use std::ops::RangeInclusive;

use super::record::{self, Address};

/// Leaves room to count on from any name.
const MAX_FILE: u32 = 1 << 30;

/// A slice of the range of hashes: all of it, or a quarter of another slice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Slice {
    pub(crate) depth: u32,
    lowest: u64,
}

impl Slice {
    pub(crate) const ALL: Self = Self { depth: 0, lowest: 0 };
    pub(crate) const MAX_DEPTH: u32 = 12;

    /// The slices of one depth, in order.
    pub(crate) fn all_of(depth: u32) -> impl Iterator<Item = Self> {
        let lowest = move |number: u64| number.checked_shl(64 - 2 * depth).unwrap_or(0);
        (0..1 << (2 * depth)).map(move |number| Self { depth, lowest: lowest(number) })
    }

    pub(crate) fn hashes(self) -> RangeInclusive<u64> {
        self.lowest..=self.lowest | u64::MAX >> (2 * self.depth)
    }

    /// Where `hash` lies in the slice, as a fraction of 2^64.
    #[inline]
    pub(crate) fn fraction(self, hash: u64) -> u64 {
        hash << (2 * self.depth)
    }

    #[inline]
    pub(crate) fn quarter_of(self, hash: u64) -> usize {
        (self.fraction(hash) >> 62) as usize
    }

    pub(crate) fn quarter(self, number: usize) -> Self {
        Self {
            depth: self.depth + 1,
            lowest: self.lowest | (number as u64) << 62 >> (2 * self.depth),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Name {
    Data(u32),
    /// Of the records below this address.
    Index(Slice, Address),
    /// An empty file: the log was on the disk up to this address.
    Flushed(Address),
}

impl Name {
    /// `None` for a file that is not the store's.
    pub(crate) fn parse(text: &str) -> Option<Self> {
        let (stem, kind) = text.split_once(".mtac-")?;
        let (digits, quarters) = stem.split_once('-').unwrap_or((stem, ""));
        let number = u64::from_str_radix(digits, 16).ok()?;
        let name = match kind {
            "data" => Self::Data(number.try_into().ok()?),
            "flushed" => Self::Flushed(number),
            "index" if quarters.len() <= Slice::MAX_DEPTH as usize => {
                let mut quarters = quarters.chars().map(|digit| digit.to_digit(4));
                let slice = quarters.try_fold(Slice::ALL, |s, q| Some(s.quarter(q? as usize)))?;
                Self::Index(slice, number)
            }
            _ => return None,
        };
        (name.file() < MAX_FILE && name.to_string() == text).then_some(name)
    }

    /// The data file that it is, or reaches into.
    pub(crate) fn file(self) -> u32 {
        match self {
            Self::Data(number) => number,
            Self::Index(_, address) | Self::Flushed(address) => record::file_of(address),
        }
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Data(number) => write!(f, "{number:08x}.mtac-data"),
            Self::Flushed(address) => write!(f, "{address:016x}.mtac-flushed"),
            Self::Index(slice, address) => {
                write!(f, "{address:016x}{}", if slice.depth > 0 { "-" } else { "" })?;
                (0..slice.depth)
                    .try_for_each(|at| write!(f, "{}", slice.lowest << (2 * at) >> 62))?;
                f.write_str(".mtac-index")
            }
        }
    }
}
