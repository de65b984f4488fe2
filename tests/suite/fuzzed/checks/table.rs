//! Any bytes as a table.

use std::collections::BTreeSet;
use std::fs;

use mtac::{Key, Options, RawCache, Table};

pub fn check(input: &[u8]) {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("table");
    fs::write(&path, input).unwrap();
    let mut problems = 0;
    RawCache::verify(&path, false, |_| problems += 1).unwrap();
    let (Ok(table), Ok(mut cache)) =
        (Table::new(input), Options::new().fsync(false).open_existing(&path))
    else {
        return assert!(problems > 0);
    };
    let records: BTreeSet<(Key, &[u8])> = table.iter().collect();
    let keys = table.iter().map(|(key, _)| key).chain((0..20).map(super::key));
    // Twice, the second time through the index.
    let keys: Vec<Key> = Vec::from_iter(keys).repeat(2);
    for key in &keys {
        for found in [table.get(key), cache.get(key), cache.get_many(&[*key]).next().unwrap()] {
            match found {
                Some(value) => {
                    assert!(records.contains(&(*key, value)), "a value that is not the key's")
                }
                None => assert!(
                    problems > 0 || records.iter().all(|(held, _)| held != key),
                    "a miss in a sound table"
                ),
            }
        }
    }
    cache.compact().unwrap();
    RawCache::verify(&path, false, |problem| panic!("not mended: {problem}")).unwrap();
    assert!(cache.iter().all(|record| records.contains(&record)));
    assert!(problems > 0 || fs::read(&path).unwrap() == input);
}
