//! The ways in which programs spell a digest and a name.

use std::path::{Path, PathBuf};

use super::style::ESCAPES;
use crate::hash::{Algorithm, Digest};
use crate::support::sys::{bytes_of, path_of};

/// A line of a list that is neither blank nor a comment.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Line {
    /// A digest, and the path that should have it.
    Entry(Digest, PathBuf),
    /// Anything else, with its line number.
    Malformed(u64),
}

/// The parts of an entry as they are spelled.
#[derive(Default)]
struct Fields {
    algorithm: Option<Vec<u8>>,
    digits: Vec<u8>,
    name: Vec<u8>,
}

impl Fields {
    fn new(algorithm: Option<&[u8]>, digits: &[u8], name: &[u8]) -> Option<Self> {
        let is_word = |word: &[u8]| {
            (2..20).contains(&word.len())
                && word.iter().all(|byte| byte.is_ascii_alphanumeric() || b"-/_".contains(byte))
        };
        let fields = || Self {
            algorithm: algorithm.map(<[u8]>::to_vec),
            digits: digits.to_vec(),
            name: name.to_vec(),
        };
        (is_hex(digits) && algorithm.is_none_or(is_word)).then(fields)
    }
}

pub(super) struct Parser {
    pub(super) only: Option<Algorithm>,
    /// The file and the algorithm that the list's own name gives.
    named: Option<(PathBuf, Algorithm)>,
    /// An entry that takes several lines, and the number of its first.
    partial: Option<(u64, Fields)>,
    pub(super) lacking: Option<String>,
}

pub(super) fn is_entry(line: &[u8]) -> bool {
    one_line(line).is_some_and(|fields| fields.digits.len() >= 32)
}

impl Parser {
    pub(super) fn new(list: &Path) -> Self {
        let list = if list.extension().is_some_and(|last| last == "txt") {
            list.with_extension("")
        } else {
            list.to_owned()
        };
        let extension = list
            .extension()
            .map(|last| last.to_string_lossy().to_ascii_lowercase())
            .unwrap_or_default();
        let algorithm = extension.trim_end_matches("sum").replace("b3", "blake3").parse().ok();
        let named = algorithm.map(|algorithm| (list.with_extension(""), algorithm));
        Self { only: None, named, partial: None, lacking: None }
    }

    /// `None` for a line that completes no entry and is not wrong.
    pub(super) fn line(&mut self, number: u64, line: &[u8]) -> Option<Line> {
        if is_decoration(line) {
            return None;
        }
        let fields = match (self.partial.take(), label_of(line.trim_ascii())) {
            (before, Some(Label::Start(fields))) => {
                self.partial = Some((number, fields));
                return before.map(|(number, _)| Line::Malformed(number));
            }
            (Some((first, fields)), Some(Label::Hash(digits))) => {
                self.partial = Some((first, Fields { digits: digits.to_vec(), ..fields }));
                return None;
            }
            (Some((_, fields)), Some(Label::Path(name))) => {
                Fields::new(fields.algorithm.as_deref(), &fields.digits, name)
            }
            (Some((_, fields)), _) => {
                // Before Windows 10, certutil spaced the bytes and wrote "hash of file NAME".
                let digits: Vec<u8> = line.iter().copied().filter(|byte| *byte != b' ').collect();
                let is_old = line.trim_ascii().contains(&b' ');
                let name =
                    fields.name.strip_prefix(b"file ").filter(|_| is_old).unwrap_or(&fields.name);
                Fields::new(fields.algorithm.as_deref(), &digits, name)
            }
            // Spaces after a digest are a file's name, unless the list is named after its one file.
            (None, _) if self.named.is_none() => one_line(line).or_else(|| self.bare(line)),
            (None, _) => self.bare(line.trim_ascii()).or_else(|| one_line(line)),
        };
        Some(fields.and_then(|fields| self.entry(&fields)).unwrap_or(Line::Malformed(number)))
    }

    /// The entry that the end of the list has cut short.
    pub(super) fn finish(&mut self) -> Option<Line> {
        self.partial.take().map(|(number, _)| Line::Malformed(number))
    }

    fn bare(&self, line: &[u8]) -> Option<Fields> {
        Fields::new(None, line, self.named.as_ref().map_or(&[], |(file, _)| bytes_of(file)))
    }

    fn entry(&mut self, fields: &Fields) -> Option<Line> {
        let fits = |algorithm: &Algorithm| 2 * algorithm.digest_len() == fields.digits.len();
        let named = self.named.as_ref().map(|(_, algorithm)| *algorithm);
        let (algorithm, other) = match fields.algorithm.as_deref().map(String::from_utf8_lossy) {
            Some(name) => (name.parse().ok(), Some(name.into_owned())),
            None => {
                let mut likely =
                    self.only.into_iter().chain(named).chain(Algorithm::ALL.iter().copied());
                let others = [(56, "SHA-224"), (96, "SHA-384")];
                let other = others.iter().find(|(len, _)| *len == fields.digits.len());
                (likely.find(fits), other.map(|(_, name)| (*name).to_owned()))
            }
        };
        let Some(algorithm) = algorithm else {
            self.lacking = self.lacking.take().or(other);
            return None;
        };
        let is_sound = !fields.name.is_empty()
            && !fields.name.contains(&0)
            && self.only.is_none_or(|only| only == algorithm);
        let digest = Digest::from_hex(algorithm, &fields.digits).ok().filter(|_| is_sound)?;
        Some(Line::Entry(digest, path_of(&fields.name).into_owned()))
    }
}

fn is_hex(digits: &[u8]) -> bool {
    digits.len() >= 8 && digits.iter().all(u8::is_ascii_hexdigit)
}

fn words(line: &[u8]) -> impl Iterator<Item = &[u8]> {
    line.split(|byte| b" \t\",".contains(byte)).filter(|word| !word.is_empty())
}

/// A blank line, a comment, or what Windows' programs put around their entries.
fn is_decoration(line: &[u8]) -> bool {
    // Where NULs end the lines, an entry may follow a comment's newline.
    matches!(line, [] | [b'#' | b';', ..]) && !line.trim_ascii_end().contains(&b'\n')
        || line.starts_with(b"CertUtil: -hashfile command completed")
        || words(line).eq([&b"Algorithm"[..], b"Hash", b"Path"])
        || words(line).eq([&b"---------"[..], b"----", b"----"])
}

/// A line of an entry from certutil, or from Get-FileHash as a list.
enum Label<'a> {
    Start(Fields),
    Hash(&'a [u8]),
    Path(&'a [u8]),
}

fn label_of(line: &[u8]) -> Option<Label<'_>> {
    let (first, rest) = split_word(line)?;
    let start = |algorithm: &[u8], name: &[u8]| {
        Label::Start(Fields {
            algorithm: Some(algorithm.to_vec()),
            name: name.to_vec(),
            ..Fields::default()
        })
    };
    match (first, rest.trim_ascii_start().strip_prefix(b": ")) {
        (b"Algorithm", Some(algorithm)) => Some(start(algorithm, b"")),
        (b"Hash", Some(digits)) => Some(Label::Hash(digits)),
        (b"Path", Some(name)) => Some(Label::Path(name)),
        _ if is_hex(first) => None,
        _ => Some(start(first, rest.strip_prefix(b"hash of ")?.strip_suffix(b":")?)),
    }
}

/// The text before the first space or tab, and after it.
fn split_word(line: &[u8]) -> Option<(&[u8], &[u8])> {
    let end = line.iter().position(|byte| b" \t".contains(byte))?;
    Some((&line[..end], &line[end + 1..]))
}

fn one_line(line: &[u8]) -> Option<Fields> {
    let (is_escaped, line) = line.strip_prefix(b"\\").map_or((false, line), |rest| (true, rest));
    let mut fields =
        gnu(line).or_else(|| bsd(line)).or_else(|| table_row(line)).or_else(|| csv_row(line))?;
    if is_escaped {
        fields.name = unescape(&fields.name)?;
    }
    Some(fields)
}

fn gnu(line: &[u8]) -> Option<Fields> {
    // The second separator marks text or binary mode; `md5 -r` leaves it out.
    match split_word(line)? {
        (digits, [b' ' | b'*', name @ ..]) if !name.is_empty() => Fields::new(None, digits, name),
        (digits, name) => Fields::new(None, digits, name),
    }
}

fn bsd(line: &[u8]) -> Option<Fields> {
    let open = line.iter().position(|&byte| byte == b'(')?;
    let close = line.iter().rposition(|&byte| byte == b')')?;
    let digits = line[close + 1..].trim_ascii().strip_prefix(b"=")?.trim_ascii_start();
    Fields::new(Some(line[..open].trim_ascii_end()), digits, line.get(open + 1..close)?)
}

/// Get-FileHash's default output, whose columns are padded with spaces.
fn table_row(line: &[u8]) -> Option<Fields> {
    let (algorithm, rest) = split_word(line)?;
    let (digits, name) = split_word(rest.strip_prefix(b" ")?.trim_ascii_start())?;
    Fields::new(Some(algorithm), digits, name.trim_ascii())
}

/// Get-FileHash's output through Export-Csv. A name on Windows holds no quote.
fn csv_row(line: &[u8]) -> Option<Fields> {
    match line.trim_ascii_end().split(|&byte| byte == b'"').collect::<Vec<_>>()[..] {
        [b"", algorithm, b",", digits, b",", name, b""] => {
            Fields::new(Some(algorithm), digits, name)
        }
        _ => None,
    }
}

fn unescape(name: &[u8]) -> Option<Vec<u8>> {
    let (mut plain, mut bytes) = (Vec::new(), name.iter());
    while let Some(&byte) = bytes.next() {
        plain.push(match byte {
            b'\\' => {
                bytes.next().and_then(|letter| ESCAPES.iter().find(|escape| escape.1 == *letter))?.0
            }
            _ => byte,
        });
    }
    Some(plain)
}
