//! Maps of Rust values.

mod borrowed;
mod codec;
mod keyed;
mod map;

use std::fmt::Write;

use serde::de::IgnoredAny;

pub use self::borrowed::Borrowed;
pub use self::keyed::MapBy;
pub use self::map::Map;
use super::MapStats;
use crate::Token;

/// An entry as a person can read it, from [`MapStats::decode`]. Each part is JSON on one line, with
/// no control character left unescaped.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Decoded {
    /// The original key, if the map is a [`MapBy`] and the key can be read without its Rust type.
    pub key: Option<String>,
    /// The value, if the map is typed and the value can be read without its Rust type.
    pub value: Option<String>,
}

impl MapStats {
    /// Decodes one of this map's values, as [`Store::encoded`](super::Store::encoded) gives them.
    pub fn decode(&self, stored: &[u8]) -> Decoded {
        if self.shape == Token::default() {
            Decoded::default()
        } else if self.shape.as_bytes().starts_with(keyed::SHAPE_PREFIX) {
            let (key, value) = keyed::split(stored).unwrap_or_default();
            Decoded { key: json_line(key), value: json_line(value) }
        } else {
            Decoded { key: None, value: json_line(stored) }
        }
    }
}

fn json_line(stored: &[u8]) -> Option<String> {
    let json = codec::json_in(stored)?;
    serde_json::from_str::<IgnoredAny>(json).ok()?;
    let mut line = String::with_capacity(json.len());
    for letter in json.chars() {
        match letter {
            // Valid JSON has these only between its tokens, as in a `RawValue`.
            '\t' | '\n' | '\r' => line.push(' '),
            _ if letter.is_control() => write!(line, "\\u{:04x}", u32::from(letter)).ok()?,
            _ => line.push(letter),
        }
    }
    Some(line)
}
