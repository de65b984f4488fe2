//! Edits to a valid table and its delta.

use std::fs;

use mtac::{Cache, Checked, Options, RawCache, Validity};

use super::key;

pub fn check(input: &[u8]) {
    let dir = tempfile::tempdir().unwrap();
    let paths = ["table", "table.mtac-delta"].map(|name| dir.path().join(name));
    let open = || -> Cache<Checked<u32>> {
        Options::new().fsync(false).incremental(true).open(&paths[0], Validity::none())
    };
    open().extend((0..8).map(|n| (key(n), Checked(1))));
    open().extend((4..12).map(|n| (key(n), Checked(2))));
    let removed = (input.len() % 2 == 1).then_some(0);
    removed.inspect(|n| open().remove(&key(*n)));

    let original = paths.each_ref().map(|path| fs::read(path).unwrap());
    let mut files = original.clone();
    for &[action, high, low, byte] in input.as_chunks().0.iter().take(16) {
        let file = &mut files[usize::from(action % 2)];
        let at = usize::from(u16::from_be_bytes([high, low])) % (file.len() + 1);
        let span = at..(at + usize::from(byte)).min(file.len());
        match action / 2 % 6 {
            0 => file.iter_mut().skip(at).take(1).for_each(|old| *old ^= byte),
            1 => file.truncate(at),
            2 => file[span].fill(0),
            3 => _ = file.drain(span),
            4 => file.extend_from_within(span),
            _ => file[at..].rotate_left(span.len()),
        }
    }
    paths.iter().zip(&files).for_each(|(path, bytes)| fs::write(path, bytes).unwrap());

    // A main file with other bytes cannot be told from another writer's, so its delta is ignored.
    let is_replaced = files[0] != original[0];
    let assert_right = |cache: &Cache<Checked<u32>>| {
        for (n, newest) in (0..14).map(|n| (n, [1, 2, 2, 0][n as usize / 4])) {
            let newest = if removed == Some(n) { 0 } else { newest };
            match cache.get(&key(n)) {
                Some(Checked(value)) => assert!(
                    value == newest || (is_replaced && value == 1 && n < 8),
                    "{value} for {n}"
                ),
                None => assert!(files != original || newest == 0),
            }
        }
    };
    let mut cache = open();
    assert_right(&cache);
    RawCache::verify(&paths[0], true, drop).unwrap();
    cache.insert(key(20), Checked(3));
    cache.flush().unwrap();
    assert_right(&open());
    assert_eq!(open().get(&key(20)), Some(Checked(3)));
}
