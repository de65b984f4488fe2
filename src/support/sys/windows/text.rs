//! Names as bytes. They are WTF-8: UTF-8 that can also hold half of a surrogate pair.

use std::borrow::Cow;
use std::ffi::OsString;
use std::os::windows::ffi::OsStringExt;
use std::path::{Path, PathBuf};

/// A byte that no name on Windows could have given becomes U+FFFD.
pub(crate) fn path_of(bytes: &[u8]) -> Cow<'_, Path> {
    if let Ok(text) = std::str::from_utf8(bytes) {
        return Path::new(text).into();
    }
    let (mut units, mut rest) = (Vec::new(), bytes);
    while let Some(chunk) = rest.utf8_chunks().next() {
        units.extend(chunk.valid().encode_utf16());
        rest = match &rest[chunk.valid().len()..] {
            [0xed, high @ 0xa0..=0xbf, low @ 0x80..=0xbf, rest @ ..] => {
                units.push(0xd000 | u16::from(high & 0x3f) << 6 | u16::from(low & 0x3f));
                rest
            }
            [_, rest @ ..] => {
                units.push(0xfffd);
                rest
            }
            [] => break,
        };
    }
    PathBuf::from(OsString::from_wide(&units)).into()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::support::sys::bytes_of;

    #[test]
    fn a_name_that_is_not_unicode_comes_back_from_its_bytes() {
        let name = OsString::from_wide(&[0x61, 0xd800, 0xe9, 0xd83d, 0xde00, 0xdfff]);
        assert_eq!(path_of(bytes_of(&name)), Path::new(&name));
        assert_eq!(path_of(b"a\xff\xed"), Path::new("a\u{fffd}\u{fffd}"));
    }
}
