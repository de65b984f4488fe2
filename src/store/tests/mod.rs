//! The tests that inject faults or a clock, and so cannot be among the integration tests.

mod faults;
mod migration;
mod time;

use std::collections::BTreeMap;
use std::fs;
use std::ops::Range;
use std::path::Path;

use super::{BytesMap, Store};
use crate::{Key, Token};

type Model = BTreeMap<Key, Vec<u8>>;

fn key(number: u32) -> Key {
    Key::from_name(number.to_be_bytes())
}

fn map_of(store: &Store) -> BytesMap {
    store.bytes("map", Token::default())
}

fn contents(map: &BytesMap) -> Model {
    map.iter().map(|(key, value)| (key, value.to_vec())).collect()
}

fn found_in(dir: &Path) -> Model {
    contents(&map_of(&Store::builder().read_only(true).open(dir)))
}

/// Puts or removes a random key among `keys`. Returns it, with its new value.
fn change(map: &BytesMap, random: &mut fastrand::Rng, keys: Range<u32>) -> (Key, Option<Vec<u8>>) {
    let key = key(random.u32(keys));
    let value =
        (random.u8(..8) > 0).then(|| random.u64(..).to_be_bytes().repeat(random.usize(..30)));
    match &value {
        Some(value) => map.insert(key, value),
        None => map.remove(&key),
    }
    (key, value)
}

fn note(model: &mut Model, (key, value): (Key, Option<Vec<u8>>)) {
    match value {
        Some(value) => model.insert(key, value),
        None => model.remove(&key),
    };
}

fn copy_of(dir: &Path) -> tempfile::TempDir {
    let copy = tempfile::tempdir().unwrap();
    for entry in fs::read_dir(dir).unwrap().map(Result::unwrap) {
        fs::write(copy.path().join(entry.file_name()), fs::read(entry.path()).unwrap()).unwrap();
    }
    copy
}
