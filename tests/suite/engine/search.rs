//! Every way of searching, on every shape of key.

use std::collections::BTreeMap;
use std::fs;

use mtac::{Key, Table};

use super::{open, open_incremental, table_bytes};
use crate::support::{Sandbox, key};

fn with_number_at(offset: usize, fill: u8, number: u64) -> Key {
    let mut bytes = [fill; 20];
    bytes[offset..offset + 8].copy_from_slice(&number.to_be_bytes());
    Key::new(bytes)
}

const SHAPES: [fn(u32) -> Key; 7] = [
    key,
    |n| with_number_at(0, 0, n.into()),
    |n| with_number_at(12, 0, n.into()),
    |n| with_number_at(6, 0xff, n.into()),
    |n| with_number_at(0, 0xff, u64::MAX - u64::from(n)),
    |n| with_number_at(0, 0, u64::from(n).pow(4)),
    // One dense cluster among hashes.
    |n| if n % 8 < 2 { key(n) } else { with_number_at(12, 0x80, n.into()) },
];

#[test]
fn hits_and_misses_are_right_before_and_after_indexing() {
    let sandbox = Sandbox::new();
    // Other processors are emulated, and would take minutes.
    let largest = if cfg!(target_arch = "x86_64") { 20_000 } else { 3000 };
    for (number, shape) in SHAPES.into_iter().enumerate() {
        for len in [0, 1, 2, 3, 17, 300, largest] {
            let path = sandbox.path(format!("{number}-{len}"));
            let mut model: BTreeMap<_, _> = (0..len).map(|n| (shape(2 * n + 1), n)).collect();
            let mut cache = open(&path);
            cache.extend(model.clone());
            cache.compact().unwrap();
            let bytes = fs::read(&path).unwrap();
            assert!(bytes == table_bytes(model.clone()), "shape {number}, {len} records");

            let extremes = [Key::new([0; 20]), Key::new([0xff; 20])];
            let keys: Vec<_> = (0..=2 * len + 40).map(shape).chain(extremes).collect();
            let table = Table::new(&bytes).unwrap();
            for key in &keys {
                let expected = model.get(key).map(|value| value.to_be_bytes());
                assert_eq!(table.get(key), expected.as_ref().map(|bytes| &bytes[..]));
            }

            for newer in
                [Vec::new(), (0..len / 50 + 1).map(|n| (shape(3 * n), u32::MAX - n)).collect()]
            {
                model.extend(newer.iter().copied());
                open_incremental(&path).extend(newer);
                let values = Vec::from_iter(keys.iter().map(|key| model.get(key).copied()));
                let expected = || values.iter().copied();
                let cache = open(&path);
                assert!(
                    keys.iter().map(|key| cache.get(key)).eq(expected()),
                    "shape {number}, {len} records"
                );
                assert!(
                    open(&path).get_many(&keys).eq(expected()),
                    "shape {number}, {len} records"
                );
            }
        }
    }
}

#[test]
fn a_table_checks_its_header_and_ignores_a_partial_record() {
    let mut bytes = table_bytes([(key(1), 7)]);
    bytes.extend([1; 23]);
    let table = Table::new(&bytes[..]).unwrap();
    assert_eq!((table.len(), table.width()), (1, 4));
    assert_eq!(Vec::from_iter(table.iter()), [(key(1), &[0, 0, 0, 7][..])]);
    assert_eq!(Table::new(&bytes[..31]).unwrap_err().kind(), mtac::ErrorKind::Incompatible);
}

#[cfg(target_os = "linux")]
#[test]
fn a_few_lookups_in_a_cold_table_read_a_few_pages_each() {
    if !crate::support::has_programs(&["fincore"]) {
        return;
    }
    let (sandbox, count) = (Sandbox::new(), 200_000);
    let path = sandbox.write("table", super::table_bytes(super::sorted_records(0..count)));
    let file = std::fs::File::open(&path).unwrap();
    file.sync_all().unwrap();
    rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
    let cache = super::open(&path);
    (0..20).for_each(|number| assert_eq!(cache.get(&crate::support::key(number)), Some(number)));
    let pages =
        crate::support::Run::ok(&mut sandbox.shell("fincore --noheadings --output PAGES table"));
    assert!(pages.trim().parse::<u32>().unwrap() <= 100, "{pages} of 1172 pages");
}
