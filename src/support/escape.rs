//! Showing untrusted names on one terminal line.

use std::ffi::OsStr;
use std::fmt::{self, Write};

use super::sys;

/// Shows a file name or argument so that it stays one line of plain text.
///
/// A backslash is doubled, newline, carriage return and tab become `\n`, `\r` and `\t`, and other
/// control characters and bytes that are not UTF-8 become `\xNN`. Errors show paths this way.
///
/// ```
/// assert_eq!(mtac::escaped("a\nb\x1b").to_string(), r"a\nb\x1b");
/// ```
pub fn escaped<T: AsRef<OsStr> + ?Sized>(name: &T) -> impl fmt::Display + '_ {
    Escaped(sys::bytes_of(name))
}

pub(crate) struct Escaped<'a>(pub(crate) &'a [u8]);

/// The start of a rejected piece of input, for an error message.
pub(crate) fn excerpt(text: &[u8]) -> String {
    match text.get(..72).filter(|start| start.len() < text.len()) {
        Some(start) => format!("'{}...'", Escaped(start)),
        None => format!("'{}'", Escaped(text)),
    }
}

impl fmt::Display for Escaped<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let as_hex = |f: &mut fmt::Formatter<'_>, bytes: &[u8]| {
            bytes.iter().try_for_each(|byte| write!(f, "\\x{byte:02x}"))
        };
        for chunk in self.0.utf8_chunks() {
            for character in chunk.valid().chars() {
                match character {
                    '\\' | '\n' | '\r' | '\t' => write!(f, "{}", character.escape_default())?,
                    _ if character.is_control() => {
                        as_hex(f, character.encode_utf8(&mut [0; 4]).as_bytes())?;
                    }
                    _ => f.write_char(character)?,
                }
            }
            as_hex(f, chunk.invalid())?;
        }
        Ok(())
    }
}
