//! Listed names that are missing only because the list spells them otherwise than the disk.
//!
//! Such a file is never taken for the listed one, since both could exist. It is only pointed out.

use std::collections::{BTreeMap, HashMap};
use std::fs;
use std::path::{Component, Path, PathBuf};

use unicode_normalization::{UnicodeNormalization, is_nfc, is_nfd};

use crate::escaped;
use crate::support::sys::{self, bytes_of};

/// The names among which a missing one may have a lookalike.
pub(crate) struct Lookalikes {
    by_plain_spelling: HashMap<Vec<u8>, PathBuf>,
    not_utf8: Option<PathBuf>,
}

impl Lookalikes {
    pub(crate) fn new(names: impl IntoIterator<Item: Into<PathBuf>>) -> Self {
        let by_plain_spelling: HashMap<_, _> =
            names.into_iter().map(Into::into).map(|name| (plain_spelling(&name), name)).collect();
        let not_utf8 = by_plain_spelling.values().filter(|name| !is_utf8(name)).min().cloned();
        Self { by_plain_spelling, not_utf8 }
    }

    pub(crate) fn of(&self, listed: &Path) -> Option<&PathBuf> {
        self.by_plain_spelling.get(&plain_spelling(listed))
    }
}

/// Without trailing white space, and in NFC if it is UTF-8.
fn plain_spelling(name: &Path) -> Vec<u8> {
    let name = bytes_of(name).trim_ascii_end();
    str::from_utf8(name).map_or_else(|_| name.to_vec(), |name| String::from_iter(name.nfc()).into())
}

/// On Windows a byte that is not UTF-8 has already become the replacement character.
fn is_utf8(name: &Path) -> bool {
    name.to_str().is_some_and(|name| !name.contains(char::REPLACEMENT_CHARACTER))
}

/// Finds lookalikes on the disk, and lists no directory twice.
#[derive(Default)]
pub(super) struct DiskSearch(HashMap<PathBuf, Lookalikes>);

impl DiskSearch {
    /// Notes in `misspellings` why `listed` may be missing.
    pub(super) fn explain(&mut self, listed: &Path, misspellings: &mut Misspellings) {
        let mut found = PathBuf::new();
        for part in listed.components() {
            let exists = sys::lstat(&found.join(part)).is_ok();
            match part {
                Component::Normal(name) if !exists => {
                    let names = self.0.entry(found.clone()).or_insert_with_key(|dir| {
                        let entries = fs::read_dir(Path::new(".").join(dir)).into_iter().flatten();
                        Lookalikes::new(entries.map_while(Result::ok).map(|it| it.file_name()))
                    });
                    let Some(lookalike) = names.of(Path::new(name)) else {
                        return misspellings.note_encoding(listed, names);
                    };
                    found.push(lookalike);
                }
                _ => found.push(part),
            }
        }
        if found != listed {
            misspellings.note_lookalike(listed, &found);
        }
    }
}

/// For each cause, what there is to say of the first name, and how many more names have that cause.
#[derive(Default)]
pub(crate) struct Misspellings(BTreeMap<Cause, (String, u64)>);

#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Cause {
    TrailingSpace,
    NormalForm,
    ListEncoding,
    DiskEncoding,
}

impl Misspellings {
    fn note(&mut self, cause: Cause, listed: &Path, why: String) {
        let first = || (format!("there is no '{}', {why}", escaped(listed)), 0);
        self.0.entry(cause).and_modify(|(_, more)| *more += 1).or_insert_with(first);
    }

    pub(crate) fn note_lookalike(&mut self, listed: &Path, actual: &Path) {
        let trimmed = |path| Path::iter(path).map(|name| bytes_of(name).trim_ascii_end());
        let (cause, how) = if trimmed(listed).eq(trimmed(actual)) {
            (Cause::TrailingSpace, "differs only by a trailing space".to_owned())
        } else {
            let [listed, actual] = [listed, actual].map(normal_form);
            let how = "is the same name in another Unicode normal form";
            (Cause::NormalForm, format!("{how} ({actual}, not {listed})"))
        };
        self.note(cause, listed, format!("but '{}' {how}", escaped(actual)));
    }

    /// For a name that has no lookalike among `others`. Nothing says which code page a name is in, so
    /// only the side that is not UTF-8 is pointed out.
    pub(crate) fn note_encoding(&mut self, listed: &Path, others: &Lookalikes) {
        if !is_utf8(listed) {
            let why = "and the name is not UTF-8: it is damaged, or is in a legacy code page and needs converting, as with iconv";
            self.note(Cause::ListEncoding, listed, why.to_owned());
        } else if let Some(other) =
            others.not_utf8.as_ref().filter(|_| !bytes_of(listed).is_ascii())
        {
            let why = format!("and names on the disk such as '{}' are not UTF-8", escaped(other));
            self.note(Cause::DiskEncoding, listed, why);
        }
    }

    pub(crate) fn hints(self) -> impl Iterator<Item = String> {
        self.0.into_values().map(|(first, more)| match more {
            0 => first,
            _ => format!("{first}; and {more} more like it"),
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
