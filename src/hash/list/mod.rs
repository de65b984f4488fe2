//! Checksum lists, as `sha256sum` writes and reads them.
//!
//! ```
//! use mtac::hash::list::{Line, List, Style};
//! use mtac::hash::Algorithm;
//!
//! let digest = Algorithm::Md5.digest("");
//! let mut text = Vec::new();
//! Style::new().tag(true).write_line(&digest, "empty".as_ref(), &mut text)?;
//! assert_eq!(text, b"MD5 (empty) = d41d8cd98f00b204e9800998ecf8427e\n");
//!
//! let lines: Vec<Line> = List::new(&text[..], "example")?.collect::<Result<_, _>>()?;
//! assert_eq!(lines, [Line::Entry(digest, "empty".into())]);
//! # Ok::<(), mtac::Error>(())
//! ```

pub(super) mod check;

use std::fmt;
use std::io::{Read, Write};
use std::path::{Path, PathBuf};

use super::{Algorithm, Digest};
use crate::Result;
use crate::support::hex;
use crate::support::lines::Lines;
use crate::support::sys::{bytes_of, path_of};

/// Room for the longest path, with every byte escaped.
const MAX_LINE_LEN: usize = 64 << 10;

/// A line of a list that is neither blank nor a comment.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Line {
    /// A digest, and the path that should have it.
    Entry(Digest, PathBuf),
    /// Anything else, with its line number.
    Malformed(u64),
}

/// Reads GNU (`<hex>  <path>`) and BSD (`SHA256 (<path>) = <hex>`) lines, in UTF-8, UTF-16 or raw
/// bytes, with any line ends.
///
/// A failure to read, or a line longer than 64 KiB, is an error and the last item.
pub struct List<'a> {
    lines: Option<Lines<'a>>,
    pub(crate) name: PathBuf,
    algorithm: Option<Algorithm>,
}

impl<'a> List<'a> {
    /// A list read from `input`. Errors call it `name`.
    ///
    /// # Errors
    /// If the start of `input` cannot be read.
    pub fn new(input: impl Read + 'a, name: impl AsRef<Path>) -> Result<Self> {
        let name = name.as_ref();
        let lines = Lines::new(input, MAX_LINE_LEN)
            .and_then(|lines| lines.of_names(|line| parse(line, None).is_some()))
            .map_err(|error| error.at(name))?;
        Ok(Self { lines: Some(lines), name: name.to_owned(), algorithm: None })
    }

    /// Accepts only this algorithm. By default a BSD line names its own, and a GNU line's is told by
    /// its length, 64 digits meaning SHA-256.
    #[must_use]
    pub fn algorithm(self, algorithm: Algorithm) -> Self {
        Self { algorithm: Some(algorithm), ..self }
    }
}

impl Iterator for List<'_> {
    type Item = Result<Line>;

    fn next(&mut self) -> Option<Result<Line>> {
        loop {
            let (number, line) = match self.lines.as_mut()?.next().transpose()? {
                Ok((number, line)) => (number, line.trim_ascii_start()),
                Err(error) => {
                    self.lines = None;
                    return Some(Err(error.at(&self.name)));
                }
            };
            if !matches!(line, [] | [b'#', ..]) {
                return Some(Ok(parse(line, self.algorithm).unwrap_or(Line::Malformed(number))));
            }
        }
    }
}

impl fmt::Debug for List<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("List").field("name", &self.name).finish_non_exhaustive()
    }
}

fn parse(line: &[u8], only: Option<Algorithm>) -> Option<Line> {
    let (is_escaped, line) = line.strip_prefix(b"\\").map_or((false, line), |rest| (true, rest));
    let (digest, name) = parse_gnu(line, only).or_else(|| parse_bsd(line))?;
    let name = if is_escaped { unescape(name)? } else { name.to_vec() };
    let is_sound = !name.is_empty()
        && !name.contains(&0)
        && only.is_none_or(|only| only == digest.algorithm());
    is_sound.then(|| Line::Entry(digest, path_of(&name).into_owned()))
}

fn parse_gnu(line: &[u8], only: Option<Algorithm>) -> Option<(Digest, &[u8])> {
    let (digits, rest) = line.split_at(line.iter().position(|byte| b" \t".contains(byte))?);
    let by_length = || {
        Algorithm::ALL.iter().copied().find(|algorithm| 2 * algorithm.digest_len() == digits.len())
    };
    let digest = Digest::from_hex(only.or_else(by_length)?, digits).ok()?;
    // The second separator marks text or binary mode; `md5 -r` leaves it out.
    match &rest[1..] {
        [b' ' | b'*', name @ ..] if !name.is_empty() => Some((digest, name)),
        name => Some((digest, name)),
    }
}

fn parse_bsd(line: &[u8]) -> Option<(Digest, &[u8])> {
    let open = line.iter().position(|&byte| byte == b'(')?;
    let close = line.iter().rposition(|&byte| byte == b')')?;
    let algorithm = str::from_utf8(line[..open].trim_ascii_end()).ok()?.parse().ok()?;
    let digits = line[close + 1..].trim_ascii().strip_prefix(b"=")?.trim_ascii_start();
    Some((Digest::from_hex(algorithm, digits).ok()?, line.get(open + 1..close)?))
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

/// The bytes that coreutils escapes, each with its letter.
const ESCAPES: [(u8, u8); 3] = [(b'\\', b'\\'), (b'\n', b'n'), (b'\r', b'r')];

/// How a line is written. The default is `sha256sum`'s.
#[derive(Clone, Copy, Debug, Default)]
#[must_use]
pub struct Style {
    tag: bool,
    binary: bool,
    zero: bool,
}

impl Style {
    /// The default style.
    pub fn new() -> Self {
        Self::default()
    }

    /// Whether to write BSD lines, as `--tag` does.
    pub fn tag(self, tag: bool) -> Self {
        Self { tag, ..self }
    }

    /// Whether to put `*` before the path, as `--binary` does.
    pub fn binary(self, binary: bool) -> Self {
        Self { binary, ..self }
    }

    /// Whether to end lines with NUL and escape nothing, as `--zero` does.
    pub fn zero(self, zero: bool) -> Self {
        Self { zero, ..self }
    }

    /// Writes one line.
    ///
    /// # Errors
    /// If `out` fails.
    pub fn write_line(&self, digest: &Digest, path: &Path, mut out: impl Write) -> Result<()> {
        let name = bytes_of(path);
        // No early exit, so that the compiler checks many bytes at once.
        let escapes = !self.zero
            && name.iter().fold(false, |found, byte| found | matches!(byte, b'\\' | b'\n' | b'\r'));
        let mut line = Vec::with_capacity(name.len() + 2 * digest.as_bytes().len() + 16);
        line.extend(escapes.then_some(b'\\'));
        if self.tag {
            write!(line, "{} (", digest.algorithm().name().to_ascii_uppercase())?;
        } else {
            hex::push(&mut line, digest.as_bytes());
            line.extend(if self.binary { b" *" } else { b"  " });
        }
        if escapes {
            for &byte in name {
                match ESCAPES.iter().find(|escape| escape.0 == byte) {
                    Some(&(_, letter)) => line.extend([b'\\', letter]),
                    None => line.push(byte),
                }
            }
        } else {
            line.extend_from_slice(name);
        }
        if self.tag {
            write!(line, ") = {digest}")?;
        }
        line.push(if self.zero { 0 } else { b'\n' });
        Ok(out.write_all(&line)?)
    }
}
