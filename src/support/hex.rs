//! Hexadecimal text: written in lower case, read in either.

use std::fmt;

/// Inlined, so that a key's length is known.
#[inline(always)]
pub(crate) fn push(out: &mut Vec<u8>, bytes: &[u8]) {
    let start = out.len();
    out.resize(start + bytes.len() * 2, 0);
    encode(bytes, &mut out[start..]);
}

#[inline(always)]
fn encode(bytes: &[u8], out: &mut [u8]) {
    let digit = |nibble: u8| nibble + if nibble < 10 { b'0' } else { b'a' - 10 };
    // As arrays, the loop is vectorised, and `mtac dump` is four times as fast as with slices.
    for (pair, byte) in bytemuck::cast_slice_mut::<u8, [u8; 2]>(out).iter_mut().zip(bytes) {
        *pair = [digit(byte >> 4), digit(byte & 15)];
    }
}

/// Fills `out` if `text` is exactly its hex form.
pub(crate) fn decode(text: &[u8], out: &mut [u8]) -> Option<()> {
    if text.len() != out.len() * 2 {
        return None;
    }
    let nibble = |digit: u8| char::from(digit).to_digit(16);
    for (byte, pair) in out.iter_mut().zip(text.chunks_exact(2)) {
        *byte = (nibble(pair[0])? << 4 | nibble(pair[1])?) as u8;
    }
    Some(())
}

pub(crate) struct Hex<'a>(pub(crate) &'a [u8]);

impl fmt::Display for Hex<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut buffer = [0; 128];
        self.0.chunks(64).try_for_each(|chunk| {
            let text = &mut buffer[..chunk.len() * 2];
            encode(chunk, text);
            f.write_str(std::str::from_utf8(text).map_err(|_| fmt::Error)?)
        })
    }
}

/// Implements `Display` and `Debug` as hex for a type with `as_bytes`.
macro_rules! show_as_hex {
    ($name:ident) => {
        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                std::fmt::Display::fmt(&$crate::support::hex::Hex(self.as_bytes()), f)
            }
        }

        impl std::fmt::Debug for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                write!(f, "{}({self})", stringify!($name))
            }
        }
    };
}

/// Implements hex text in both directions for a tuple struct around a byte array.
macro_rules! hex_text {
    ($name:ident, $len:expr, $what:literal) => {
        $crate::support::hex::show_as_hex!($name);

        impl $name {
            pub(crate) fn from_hex(text: &[u8]) -> $crate::Result<Self> {
                let mut bytes = [0; $len];
                $crate::support::hex::decode(text, &mut bytes).map(|()| Self(bytes)).ok_or_else(
                    || {
                        let found = $crate::support::escape::excerpt(text);
                        let digits = 2 * $len;
                        $crate::Error::invalid(format!(
                            "{} is {digits} hex digits, not {found}",
                            $what
                        ))
                    },
                )
            }
        }

        impl std::str::FromStr for $name {
            type Err = $crate::Error;

            fn from_str(text: &str) -> $crate::Result<Self> {
                Self::from_hex(text.as_bytes())
            }
        }
    };
}

pub(crate) use hex_text;
pub(crate) use show_as_hex;
