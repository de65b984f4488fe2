//! Listed names that are missing only because the list spells them otherwise than the disk.
//!
//! Such a file is never taken for the listed one, since both could exist. It is only pointed out.

use std::collections::{BTreeMap, HashMap};
use std::fs;
use std::path::{Component, Path, PathBuf};

use unicode_normalization::{UnicodeNormalization, is_nfc, is_nfd};

use crate::escaped;
use crate::support::sys::{self, bytes_of};

/// Names, by what is left of them when their spelling is taken away.
#[derive(Default)]
pub(crate) struct Lookalikes(HashMap<Likeness, PathBuf>);

#[derive(PartialEq, Eq, Hash)]
enum Likeness {
    /// In NFC if it is Unicode, and without trailing white space.
    Text(Vec<u8>),
    /// No name says which code page it is in. But in any, its ASCII stays, and its other letters
    /// repeat in the same places.
    Pattern { letters: Vec<usize>, is_unicode: bool },
}

impl Lookalikes {
    pub(crate) fn new(names: impl IntoIterator<Item: AsRef<Path>>) -> Self {
        let mut lookalikes = HashMap::new();
        for name in names {
            for likeness in likenesses(name.as_ref(), false) {
                lookalikes.entry(likeness).or_insert_with(|| name.as_ref().to_owned());
            }
        }
        Self(lookalikes)
    }

    pub(crate) fn of(&self, listed: &Path) -> Option<&PathBuf> {
        likenesses(listed, true).iter().find_map(|likeness| self.0.get(likeness))
    }
}

/// On Windows a byte that is not UTF-8 has already become the replacement character.
fn unicode(name: &[u8]) -> Option<&str> {
    str::from_utf8(name).ok().filter(|name| !name.contains(char::REPLACEMENT_CHARACTER))
}

/// A query asks for the patterns of the other kind, so that two Unicode names never match by them.
fn likenesses(name: &Path, is_query: bool) -> Vec<Likeness> {
    let name = bytes_of(name).trim_ascii_end();
    let pattern = |letters: Vec<u32>, is_unicode: bool| Likeness::Pattern {
        letters: numbered(&letters),
        is_unicode: is_unicode != is_query,
    };
    match (unicode(name), str::from_utf8(name)) {
        _ if name.is_ascii() => vec![Likeness::Text(name.to_vec())],
        (Some(name), _) => vec![
            Likeness::Text(String::from_iter(name.nfc()).into_bytes()),
            pattern(name.nfc().map(u32::from).collect(), true),
        ],
        (None, Ok(replaced)) => vec![pattern(replaced.chars().map(u32::from).collect(), false)],
        (None, Err(_)) => vec![
            Likeness::Text(name.to_vec()),
            pattern(name.iter().copied().map(u32::from).collect(), false),
            pattern(double_byte_letters(name), false),
        ],
    }
}

/// ASCII as it is, and each other letter by where it first occurs.
fn numbered(letters: &[u32]) -> Vec<usize> {
    let mut first = HashMap::new();
    let number = |(at, &letter): (usize, &u32)| match letter {
        0..0x80 => letter as usize,
        _ => *first.entry(letter).or_insert(0x80 + at),
    };
    letters.iter().enumerate().map(number).collect()
}

/// As the East Asian code pages have them, where a letter's second byte can look like ASCII.
fn double_byte_letters(name: &[u8]) -> Vec<u32> {
    let mut bytes = name.iter().copied().map(u32::from);
    let letter = || match bytes.next()? {
        first @ 0..0x80 => Some(first),
        first => Some(first << 8 | bytes.next().unwrap_or(0)),
    };
    std::iter::from_fn(letter).collect()
}

/// Finds lookalikes on the disk, and lists no directory twice.
#[derive(Default)]
pub(super) struct DiskSearch(HashMap<PathBuf, Lookalikes>);

impl DiskSearch {
    pub(super) fn find(&mut self, listed: &Path) -> Option<PathBuf> {
        let mut found = PathBuf::new();
        for part in listed.components() {
            let exists = sys::lstat(&found.join(part)).is_ok();
            match part {
                Component::Normal(name) if !exists => {
                    let names = self.0.entry(found.clone()).or_insert_with_key(|dir| {
                        let entries = fs::read_dir(Path::new(".").join(dir)).into_iter().flatten();
                        Lookalikes::new(
                            entries.map_while(Result::ok).map(|entry| entry.file_name()),
                        )
                    });
                    found.push(names.of(Path::new(name))?);
                }
                _ => found.push(part),
            }
        }
        Some(found).filter(|found| found != listed)
    }
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Cause {
    TrailingSpace,
    LegacyList,
    LegacyFile,
    NormalForm,
}

/// For each cause, the first name with its lookalike, and how many more there are.
#[derive(Default)]
pub(crate) struct Misspellings(BTreeMap<Cause, (PathBuf, PathBuf, u64)>);

impl Misspellings {
    pub(crate) fn note(&mut self, listed: &Path, actual: &Path) {
        let mut parts = listed
            .iter()
            .zip(actual)
            .map(|(a, b)| [a, b].map(|name| bytes_of(name).trim_ascii_end()));
        let cause = match parts.find(|[listed, actual]| listed != actual) {
            None => Cause::TrailingSpace,
            Some([listed, _]) if unicode(listed).is_none() => Cause::LegacyList,
            Some([_, actual]) if unicode(actual).is_none() => Cause::LegacyFile,
            Some(_) => Cause::NormalForm,
        };
        let first = || (listed.to_owned(), actual.to_owned(), 0);
        self.0.entry(cause).and_modify(|(.., more)| *more += 1).or_insert_with(first);
    }

    pub(crate) fn hints(&self) -> impl Iterator<Item = String> {
        self.0.iter().map(|(cause, (listed, actual, more))| {
            let why = match cause {
                Cause::TrailingSpace => "differs only by a trailing space".to_owned(),
                Cause::LegacyList => "may be the same name: the list is not UTF-8, so convert it from its legacy code page, as with iconv".to_owned(),
                Cause::LegacyFile => "may be the same name, in a legacy code page and not UTF-8".to_owned(),
                Cause::NormalForm => format!(
                    "is the same name in another Unicode normal form ({} in the list, {} on the disk)",
                    normal_form(listed),
                    normal_form(actual)
                ),
            };
            let more = if *more == 0 { String::new() } else { format!("; and {more} more like it") };
            format!("there is no '{}', but '{}' {why}{more}", escaped(listed), escaped(actual))
        })
    }
}

fn normal_form(name: &Path) -> &'static str {
    match &*name.to_string_lossy() {
        name if is_nfc(name) => "NFC",
        name if is_nfd(name) => "NFD",
        _ => "mixed",
    }
}
