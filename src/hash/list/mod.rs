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
pub(crate) mod hints;
pub(crate) mod lookalikes;
mod parse;
mod style;

use std::fmt;
use std::io::Read;
use std::path::{Path, PathBuf};

pub use self::parse::Line;
use self::parse::Parser;
pub use self::style::Style;
use super::Algorithm;
use crate::Result;
use crate::support::lines::Lines;

/// Room for the longest path, with every byte escaped.
const MAX_LINE_LEN: usize = 64 << 10;

/// Reads GNU (`<hex>  <path>`) and BSD (`SHA256 (<path>) = <hex>`) lines, in UTF-8, UTF-16 or raw
/// bytes, with any line ends or with NULs. It also reads the output of certutil and Get-FileHash,
/// and a bare digest in a list called `NAME.sha256` or the like, which is that of `NAME`.
/// A line that starts with `#` or `;` is a comment.
///
/// A failure to read, or a line longer than 64 KiB, is an error and the last item.
pub struct List<'a> {
    lines: Option<Lines<'a>>,
    pub(crate) name: PathBuf,
    parser: Parser,
}

impl<'a> List<'a> {
    /// A list read from `input`. Errors call it `name`.
    ///
    /// # Errors
    /// If the start of `input` cannot be read.
    pub fn new(input: impl Read + 'a, name: impl AsRef<Path>) -> Result<Self> {
        let name = name.as_ref();
        let lines = Lines::new(input, MAX_LINE_LEN)
            .and_then(|lines| lines.of_names(parse::is_entry))
            .map_err(|error| error.at(name))?;
        Ok(Self { lines: Some(lines), name: name.to_owned(), parser: Parser::new(name) })
    }

    /// Accepts only this algorithm. By default a BSD line names its own, and a GNU line's is told by
    /// its length, 64 digits meaning SHA-256.
    #[must_use]
    pub fn algorithm(mut self, algorithm: Algorithm) -> Self {
        self.parser.only = Some(algorithm);
        self
    }

    /// Why lines were malformed, if that is because they are of an algorithm that is lacking.
    pub(crate) fn lacking_algorithm(&self) -> Option<String> {
        let name = self.parser.lacking.as_ref()?;
        Some(format!("it has {name} digests, which mtac does not support"))
    }

    /// The next line that `take` leaves to the parser. It says whether it has taken a line's text.
    pub(crate) fn next_unless(
        &mut self,
        mut take: impl FnMut(&[u8]) -> Result<bool>,
    ) -> Option<Result<Line>> {
        loop {
            let (number, line) = match self.lines.as_mut()?.next().transpose() {
                Some(Ok((number, line))) => (number, line.trim_ascii_start()),
                Some(Err(error)) => {
                    self.lines = None;
                    return Some(Err(error.at(&self.name)));
                }
                None => return self.parser.finish().map(Ok),
            };
            match take(line) {
                Ok(true) => {}
                Ok(false) => {
                    if let Some(line) = self.parser.line(number, line) {
                        return Some(Ok(line));
                    }
                }
                Err(error) => return Some(Err(error.at(&self.name).on_line(number))),
            }
        }
    }
}

impl Iterator for List<'_> {
    type Item = Result<Line>;

    fn next(&mut self) -> Option<Result<Line>> {
        self.next_unless(|_| Ok(false))
    }
}

impl fmt::Debug for List<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("List").field("name", &self.name).finish_non_exhaustive()
    }
}
