//! Reading lines of text however they were saved: with a byte-order mark, as UTF-16, with CRLF or CR.

use std::io::{self, BufRead, BufReader, Cursor, Read};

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
        let unit_from: Option<fn([u8; 2]) -> u16> = match start[..] {
            [0xff, 0xfe, 0, 0] | [0, 0, 0xfe, 0xff] => {
                return Err(Error::invalid("the text is UTF-32; save it as UTF-8 or UTF-16"));
            }
            [0xff, 0xfe, ..] | [1..=127, 0, 1..=127, 0] => Some(u16::from_le_bytes),
            [0xfe, 0xff, ..] | [0, 1..=127, 0, 1..=127] => Some(u16::from_be_bytes),
            _ => None,
        };
        let bytes = BufReader::with_capacity(1 << 16, Cursor::new(start).chain(input));
        let input: Box<dyn BufRead> = match unit_from {
            Some(unit_from) => Box::new(BufReader::new(Utf16 { bytes, unit_from })),
            None => Box::new(bytes),
        };
        Ok(Self {
            input,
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

/// Reads UTF-16 as UTF-8, one character a call.
struct Utf16<R> {
    bytes: R,
    unit_from: fn([u8; 2]) -> u16,
}

impl<R: BufRead> Utf16<R> {
    fn unit(&mut self) -> io::Result<u16> {
        let mut pair = [0; 2];
        self.bytes.read_exact(&mut pair).map_err(|cause| match cause.kind() {
            io::ErrorKind::UnexpectedEof => bad_utf16(),
            _ => cause,
        })?;
        Ok((self.unit_from)(pair))
    }
}

impl<R: BufRead> Read for Utf16<R> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        if self.bytes.fill_buf()?.is_empty() {
            return Ok(0);
        }
        let first = self.unit()?;
        let second = if (0xd800..0xdc00).contains(&first) { self.unit()? } else { 0 };
        let character = char::decode_utf16([first, second]).next().and_then(Result::ok);
        // The only caller is a `BufReader`, whose buffer has room for any character.
        Ok(character.ok_or_else(bad_utf16)?.encode_utf8(out).len())
    }
}

fn bad_utf16() -> io::Error {
    io::Error::new(
        io::ErrorKind::InvalidData,
        "the text starts as UTF-16 but is cut short or damaged",
    )
}
