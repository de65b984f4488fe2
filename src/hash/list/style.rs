//! Writing a line as coreutils does.

use std::io::Write;
use std::path::Path;

use crate::Result;
use crate::hash::Digest;
use crate::support::hex;
use crate::support::sys::{self, bytes_of};

/// The bytes that coreutils escapes, each with its letter.
pub(super) const ESCAPES: [(u8, u8); 3] = [(b'\\', b'\\'), (b'\n', b'n'), (b'\r', b'r')];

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
        let name = &*sys::with_slashes(bytes_of(path));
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
