//! Any text as a checksum list.

use mtac::hash::list::{Line, List, Style};

pub fn check(input: &[u8]) {
    let Ok(list) = List::new(input, "input") else { return };
    for line in list.flatten() {
        let Line::Entry(digest, path) = &line else { continue };
        for style in [Style::new(), Style::new().binary(true), Style::new().tag(true)] {
            let mut text = Vec::new();
            style.write_line(digest, path, &mut text).unwrap();
            let again = List::new(&text[..], "rewritten").unwrap().algorithm(digest.algorithm());
            assert_eq!(Vec::from_iter(again.map(Result::unwrap)), std::slice::from_ref(&line));
        }
    }
}
