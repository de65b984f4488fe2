//! The samples that releases wrote, read by the library and by FORMAT.md alone.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use mtac::store::Store;
use mtac::{Key, Table, Token};
use serde::{Deserialize, Serialize};

use super::value;
use crate::support::{Sandbox, key, names_in};

const SAMPLE_1: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/stored/store-1");
const SAMPLE_2: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/stored/store-2");

#[derive(Debug, PartialEq, Serialize, Deserialize)]
enum Change {
    Removed,
    Edited { paths: Vec<String>, lines: Option<(u32, i64)> },
}

fn token() -> Token {
    Token::builder().part("stored sample").build()
}

fn assert_is_whole(store: &Store) {
    let bytes = store.bytes("bytes", token()).iter().map(|(key, value)| (key, value.to_vec()));
    let expected = [(0, value(0, 17_000)), (2, value(102, 8)), (3, value(3, 0)), (4, value(4, 8))];
    assert_eq!(BTreeMap::from_iter(bytes), expected.map(|(n, value)| (key(n), value)).into());
    assert_eq!(store.bytes("cleared", token()).iter().count(), 0);
}

/// It has records of every kind, a write that was cut short, an index, and records past that.
#[test]
fn the_sample_of_version_1_opens_whole_before_and_after_its_migration() {
    let sandbox = Sandbox::new();
    for name in names_in(Path::new(SAMPLE_1)) {
        sandbox.write(&name, fs::read(Path::new(SAMPLE_1).join(&name)).unwrap());
    }
    for (is_read_only, is_migrated) in [(true, false), (false, true), (true, true)] {
        let store = Store::builder().read_only(is_read_only).open(sandbox.dir());
        assert_is_whole(&store);
        let edited = Change::Edited { paths: vec!["src/é".into()], lines: Some((300, -2)) };
        let changes = BTreeMap::from_iter(store.map::<Change>("changes", token()).iter());
        assert_eq!(changes, [(key(0), Change::Removed), (key(1), edited)].into());
        assert_eq!(names_in(&sandbox.dir()).iter().all(|name| name.starts_with("0-")), is_migrated);
        Store::verify(sandbox.dir(), |problem| panic!("{problem}")).unwrap();
        store.flush().unwrap();
    }
}

#[cfg(unix)]
#[test]
fn the_sample_of_version_1_opens_whole_in_a_directory_that_cannot_be_written() {
    use crate::support::{Run, child_dir, is_root};
    if let Some(dir) = child_dir() {
        if is_root() {
            // SAFETY: the call takes no pointer.
            assert_eq!(unsafe { libc::setuid(65534) }, 0);
        }
        let store = Store::builder().max_size(1 << 20).open(dir.join("store-1"));
        assert_is_whole(&store);
        store.flush().unwrap();
        store.bytes("bytes", token()).insert(key(2), b"newer");
        return assert!(
            store.bytes("bytes", token()).get(&key(2)).is_none() && store.flush().is_err()
        );
    }
    let sandbox = Sandbox::new();
    sandbox.shell("cp -r \"$SAMPLE\" .; chmod -R a+rX,a-w .").env("SAMPLE", SAMPLE_1).ok();
    sandbox.this_test().ok();
}

/// It has two segments, records of every kind, an index table, and records past that.
#[test]
fn the_sample_of_version_2_opens_whole() {
    Store::verify(SAMPLE_2, |problem| panic!("{problem}")).unwrap();
    let store = Store::open_existing(SAMPLE_2).unwrap();
    assert_is_whole(&store);
    let many = store.bytes("many", token());
    assert!((0..260).all(|n| many.get(&key(n)).as_deref() == Some(&value(n, 4))));
}

fn number(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0, |number, byte| number << 8 | u64::from(*byte))
}

fn mix(word: u64) -> u64 {
    let product = u128::from(word) * 0x9e37_79b9_7f4a_7c15;
    (product >> 64) as u64 ^ product as u64
}

#[test]
fn a_lookup_goes_as_the_format_says() {
    let names = names_in(Path::new(SAMPLE_2));
    let read = |end: &str| {
        let name = names.iter().find(|name| name.ends_with(end)).unwrap();
        (name.clone(), fs::read(Path::new(SAMPLE_2).join(name)).unwrap())
    };
    let ((_, segment), (name, table)) = (read("00000001.mtac-log"), read(".mtac-table"));
    let [log, start, end] =
        [2, 19, 36].map(|at| u64::from_str_radix(&name[at..at + 16], 16).unwrap());
    assert_eq!((segment[64], number(&segment[80..88])), (0x0c, log));
    let (table, salt) = (Table::new(table).unwrap(), mix(mix(mix(log) ^ start) ^ end));
    let passes = |bytes: &[u8], salt: u64| {
        mix(mix(number(&bytes[..8]) ^ salt) ^ number(&bytes[8..16])) >> 32 == number(&bytes[16..])
    };
    assert!(passes(table.token().as_bytes(), !salt));
    let keys = Vec::from_iter(table.iter().map(|(key, _)| *key.as_bytes()));
    assert!(keys.is_sorted_by(|a, b| a < b));

    let label = [&token().as_bytes()[..], &[0; 20], b"bytes"].concat();
    let (map, key) = (number(&Key::from_name(label).as_bytes()[..8]), *key(0).as_bytes());
    let [a, b, c] = [0..8, 8..16, 16..20].map(|part| number(&key[part]));
    let hash = mix(mix(mix(mix(map) ^ a) ^ b) ^ (3 << 32) ^ c);
    let home = (u128::from(hash) * u128::from(number(&table.token().as_bytes()[..4]))) >> 64;
    let position =
        (home as usize..).find(|position| number(&keys[*position][..8]) == hash).unwrap();
    assert!(passes(&keys[position], salt.wrapping_add(position as u64)));

    let address = number(&keys[position][8..16]);
    let (header, body) = segment[(address - (1 << 32)) as usize..][..52 + 17_000].split_at(52);
    let check =
        header[..48].chunks(8).fold(mix(log ^ address), |state, word| mix(state ^ number(word)));
    assert_eq!(
        (header[0], number(&header[8..12]), number(&header[48..])),
        (0x05, 17_000, check >> 32)
    );
    assert_eq!((number(&header[16..24]), &header[24..44]), (map, &key[..]));
    assert!(
        number(&header[44..48]) == u64::from(crc32fast::hash(body)) && body == value(0, 17_000)
    );
}
