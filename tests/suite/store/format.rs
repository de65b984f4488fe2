//! The sample that a release wrote, read by the library and by FORMAT.md alone.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use mtac::store::Store;
use mtac::{Key, Table, Token};
use serde::{Deserialize, Serialize};

use super::value;
use crate::support::key;

const SAMPLE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/stored/store-1");

#[derive(Debug, PartialEq, Serialize, Deserialize)]
enum Change {
    Removed,
    Edited { paths: Vec<String>, lines: Option<(u32, i64)> },
}

fn token() -> Token {
    Token::builder().part("stored sample").build()
}

/// It has records of every kind, a write that was cut short, an index, and records past that.
#[test]
fn the_sample_opens_whole() {
    Store::verify(SAMPLE, |problem| panic!("{problem}")).unwrap();
    let store = Store::open_existing(SAMPLE).unwrap();
    let bytes = store.bytes("bytes", token()).iter().map(|(key, value)| (key, value.to_vec()));
    let expected = [(0, value(0, 17_000)), (2, value(102, 8)), (3, value(3, 0)), (4, value(4, 8))];
    assert_eq!(BTreeMap::from_iter(bytes), expected.map(|(n, value)| (key(n), value)).into());
    let edited = Change::Edited { paths: vec!["src/é".into()], lines: Some((300, -2)) };
    let changes = BTreeMap::from_iter(store.map::<Change>("changes", token()).iter());
    assert_eq!(changes, [(key(0), Change::Removed), (key(1), edited)].into());
    assert_eq!(store.bytes("cleared", token()).iter().count(), 0);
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
    let names = crate::support::names_in(Path::new(SAMPLE));
    let read = |end: &str| {
        let name = names.iter().find(|name| name.ends_with(end)).unwrap();
        (name.clone(), fs::read(Path::new(SAMPLE).join(name)).unwrap())
    };
    let ((_, data), (name, index)) = (read("00000001.mtac-data"), read(".mtac-index"));
    let (index, to) = (Table::new(index).unwrap(), u64::from_str_radix(&name[..16], 16).unwrap());
    let from = number(&index.token().as_bytes()[..8]);
    let salt = [0, 0, to, from].iter().fold(mix(number(&data[24..32])), |salt, x| mix(salt ^ x));

    let label = [&token().as_bytes()[..], &[0; 20], b"bytes"].concat();
    let (map, key) = (number(&Key::from_name(label).as_bytes()[..8]), *key(0).as_bytes());
    let [a, b, c] = [0..8, 8..16, 16..20].map(|part| number(&key[part]));
    let hash = mix(mix(mix(mix(map) ^ a) ^ b) ^ (1 << 32) ^ c);
    let mut entries = (0..).zip(index.iter().map(|(entry, _)| *entry.as_bytes()));
    let (position, entry) = entries.find(|(_, entry)| number(&entry[..8]) == hash).unwrap();
    let address = number(&entry[8..16]);
    assert_eq!(number(&entry[16..]), mix(mix(hash ^ salt.wrapping_add(position)) ^ address) >> 32);

    let record = &data[(address - (1 << 32)) as usize..][..44 + 17_000 + 8];
    assert_eq!(number(&record[4..8]), u64::from(crc32fast::hash(&record[8..44])));
    assert_eq!(number(&record[8..12]), (2 << 29) + 17_008);
    let mut crc = crc32fast::Hasher::new_with_initial((2 << 29) + 17_008);
    crc.update(&record[44..]);
    assert_eq!(number(&record[12..16]), u64::from(crc.finalize()));
    assert_eq!((number(&record[16..24]), &record[24..44]), (map, &key[..]));
    assert!(record[44..][..17_000] == value(0, 17_000));
}
