//! Reading a file of patterns.

use std::io::Read;
use std::path::Path;
use std::sync::Arc;

use gix_ignore::glob::Pattern;

use crate::support::sys::{self, Links};

/// Git itself passes over a longer file of patterns.
const MAX_FILE_LEN: u64 = 100 << 20;

/// As in git, a file that cannot be read has no patterns.
pub(super) fn read_patterns(path: &Path, links: Links) -> Option<Arc<[Pattern]>> {
    let (file, stat) = sys::open_regular(path, links).ok()?;
    let mut text = Vec::new();
    (stat.data.size <= MAX_FILE_LEN)
        .then(|| file.take(MAX_FILE_LEN).read_to_end(&mut text))?
        .ok()?;
    Some(gix_ignore::parse(&cut_as_git_does(&text), false).map(|(pattern, ..)| pattern).collect())
}

/// The same lines, in a form that gitoxide reads as git does. Git knows only UTF-8's byte-order mark,
/// takes a CR off the last line too, and ends a pattern at a NUL, of which UTF-16 is full.
fn cut_as_git_does(text: &[u8]) -> Vec<u8> {
    // Starting with an empty line keeps gitoxide from taking the first bytes for a byte-order mark.
    let mut cut = b"\n".to_vec();
    for line in text.strip_prefix(b"\xef\xbb\xbf").unwrap_or(text).split(|&byte| byte == b'\n') {
        let line = line.strip_suffix(b"\r").unwrap_or(line);
        let line = line.split(|&byte| byte == 0).next().unwrap_or_default();
        match line.strip_prefix(b"!") {
            // Unescaped, gitoxide would take a name of tabs for no name.
            Some(name) if name.trim_ascii().is_empty() && name.iter().any(|&byte| byte != b' ') => {
                cut.extend(b"!\\".iter().chain(name));
            }
            _ => cut.extend(line),
        }
        cut.extend(b"\r\n");
    }
    cut
}
