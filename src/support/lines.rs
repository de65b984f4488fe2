//! Reading lines of text however they were saved: with a byte-order mark, as UTF-16, with CRLF or CR.

use std::io::{self, BufRead, BufReader, Cursor, Read};

use encoding_rs_io::DecodeReaderBytesBuilder;

use crate::{Error, Result};

const UTF8_BOM: &[u8] = b"\xef\xbb\xbf";

/// Yields lines without their ends. Text that is not UTF-16 passes through as bytes, because file
/// names need not be UTF-8.
pub(crate) struct Lines<'a> {
    input: Box<dyn BufRead + 'a>,
    line: Vec<u8>,
    number: u64,
    limit: usize,
    ends: Ends,
    /// What came after a CR that turned out to end a line.
    rest: Vec<u8>,
    starts_line: fn(&[u8]) -> bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Ends {
    /// CR, LF, or both.
    Any,
    /// Once a line has ended with LF, a lone CR may be part of a name.
    Newline,
    Nul,
}

impl<'a> Lines<'a> {
    /// A line of more than `limit` bytes is an error.
    pub(crate) fn new(mut input: impl Read + 'a, limit: usize) -> Result<Self> {
        let mut start = Vec::new();
        input.by_ref().take(4).read_to_end(&mut start)?;
        // Some programs write UTF-16 without the mark that the decoder goes by.
        let lacking_mark: &[u8] = match start[..] {
            [0xff, 0xfe, 0, 0] | [0, 0, 0xfe, 0xff] => {
                return Err(Error::invalid("the text is UTF-32; save it as UTF-8 or UTF-16"));
            }
            [1..=127, 0, 1..=127, 0] => b"\xff\xfe",
            [0, 1..=127, 0, 1..=127] => b"\xfe\xff",
            _ => b"",
        };
        let bytes = lacking_mark.chain(Cursor::new(start)).chain(input);
        let text = DecodeReaderBytesBuilder::new().utf8_passthru(true).build(bytes);
        Ok(Self {
            input: Box::new(BufReader::with_capacity(1 << 16, text)),
            line: Vec::new(),
            number: 0,
            limit,
            ends: Ends::Any,
            rest: Vec::new(),
            starts_line: |_| true,
        })
    }

    /// For lines that end in file names, which `is_entry` recognises. A CR then ends a line only
    /// before an entry, and a text whose entries end with NUL is read that way.
    #[cfg(feature = "hash")]
    pub(crate) fn of_names(mut self, is_entry: fn(&[u8]) -> bool) -> Result<Self> {
        let mut start = Vec::new();
        self.input.by_ref().take(self.limit as u64).read_to_end(&mut start)?;
        let first = start.iter().position(|&byte| byte == 0).map(|end| &start[..end]);
        let is_one_entry = |text: &[u8]| {
            is_entry(text) && !text.split(|&byte| byte == b'\n').skip(1).any(is_entry)
        };
        let ends_with_newline = start.len() < self.limit && start.ends_with(b"\n");
        if first.is_some_and(is_one_entry) && !ends_with_newline {
            self.ends = Ends::Nul;
        }
        Ok(Self {
            input: Box::new(Cursor::new(start).chain(self.input)),
            starts_line: is_entry,
            ..self
        })
    }

    /// The next line and its number, counted from 1.
    pub(crate) fn next(&mut self) -> Result<Option<(u64, &[u8])>> {
        self.line.clear();
        self.number += 1;
        let number = self.number;
        self.read_line().map_err(|cause| Error::from(cause).on_line(number))?;
        if self.line.is_empty() {
            return Ok(None);
        }
        if self.line.len() > self.limit {
            return Err(Error::invalid(format!("longer than {} bytes", self.limit)).on_line(number));
        }
        // A mark can start any line of files that were joined with `cat`.
        let line = self.line.strip_prefix(UTF8_BOM).unwrap_or(&self.line);
        if self.ends == Ends::Nul {
            return Ok(Some((number, line.strip_suffix(b"\0").unwrap_or(line))));
        }
        let line = line.strip_suffix(b"\n").unwrap_or(line);
        Ok(Some((number, line.strip_suffix(b"\r").unwrap_or(line))))
    }

    fn read_line(&mut self) -> io::Result<()> {
        let mut input = self.input.by_ref().take(self.limit as u64 + 1);
        if self.ends == Ends::Nul {
            return input.read_until(0, &mut self.line).map(drop);
        }
        if self.ends == Ends::Newline {
            std::mem::swap(&mut self.line, &mut self.rest);
            if self.line.is_empty() {
                input.read_until(b'\n', &mut self.line)?;
            }
            if let Some(end) = self.inner_end() {
                self.rest = self.line.split_off(end);
                if !self.rest.ends_with(b"\n") {
                    // The limit cut the last of these lines short.
                    self.input
                        .by_ref()
                        .take((self.limit + 1 - self.rest.len()) as u64)
                        .read_until(b'\n', &mut self.rest)?;
                }
            }
            return Ok(());
        }
        while let Some(&byte) = input.fill_buf()?.first() {
            if byte != b'\n' && self.line.last() == Some(&b'\r') {
                break;
            }
            input.consume(1);
            self.line.push(byte);
            if byte == b'\n' {
                self.ends = Ends::Newline;
                break;
            }
        }
        Ok(())
    }

    /// Just past the first CR inside the line that ends a line of its own.
    fn inner_end(&self) -> Option<usize> {
        if !self.line.contains(&b'\r') {
            return None;
        }
        let is_comment = matches!(self.line.trim_ascii_start(), [b'#' | b';', ..]);
        let mut ends = (1..self.line.len())
            .filter(|&end| self.line[end - 1] == b'\r' && self.line[end] != b'\n');
        ends.find(|&end| {
            let next =
                self.line[end..].split(|byte| b"\r\n".contains(byte)).next().unwrap_or_default();
            is_comment || (self.starts_line)(next)
        })
    }
}
