mod compaction;
mod concurrency;
mod crash;
pub mod damage;
mod delta;
mod files;
mod guest;
mod lifecycle;
mod search;
mod values;

use std::path::Path;

use mtac::{Cache, Key, Options, Validity};

use crate::support::key;

fn open(path: &Path) -> Cache<u32> {
    Options::new().fsync(false).open(path, Validity::none())
}

fn open_incremental(path: &Path) -> Cache<u32> {
    Options::new().fsync(false).incremental(true).open(path, Validity::none())
}

/// Saves each number under its own key.
fn save(mut cache: Cache<u32>, numbers: impl IntoIterator<Item = u32>) {
    cache.extend(numbers.into_iter().map(|number| (key(number), number)));
    cache.flush().unwrap();
}

fn sorted_values(path: &Path) -> Vec<u32> {
    let mut values: Vec<_> = open(path).iter().map(|(_, value)| value).collect();
    values.sort_unstable();
    values
}

/// A table of 4-byte values as the format lays it out, with the records in the order given.
fn table_bytes(records: impl IntoIterator<Item = (Key, u32)>) -> Vec<u8> {
    let mut bytes = [&b"MTAC\0\0\0\x01\0\0\0\x04"[..], &[0; 20]].concat();
    for (key, value) in records {
        bytes.extend(key.as_bytes());
        bytes.extend(value.to_be_bytes());
    }
    bytes
}

fn sorted_records(numbers: impl IntoIterator<Item = u32>) -> Vec<(Key, u32)> {
    let mut records: Vec<_> = numbers.into_iter().map(|number| (key(number), number)).collect();
    records.sort_unstable();
    records
}
