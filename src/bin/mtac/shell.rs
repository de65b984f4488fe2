//! Commands that are printed for the user to paste.

use std::ffi::OsStr;

/// One word of a POSIX shell's command, on one line of plain text.
pub fn quoted(word: &OsStr) -> String {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "+-./:@_".contains(c);
    match word.to_str() {
        Some(text) if !text.is_empty() && text.chars().all(is_plain) => text.to_owned(),
        Some(text) if !text.chars().any(char::is_control) => {
            format!("'{}'", text.replace('\'', r"'\''"))
        }
        _ => {
            let bytes = word.as_encoded_bytes().iter().map(|byte| match char::from(*byte) {
                plain if plain == ' ' || is_plain(plain) && plain != '-' => plain.to_string(),
                _ => format!("\\{byte:03o}"),
            });
            format!("\"$(printf '{}')\"", String::from_iter(bytes))
        }
    }
}
