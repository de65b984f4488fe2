//! Damaged files, and files that change while they are open.

use std::fs;

use mtac::{Cache, Checked, Options, Validity};

use super::{open, save, sorted_values};
use crate::support::{Run, Sandbox, key};

/// `good` with each bit flipped, cut at each length, and with each block zeroed.
pub fn damaged_copies(good: &[u8]) -> impl Iterator<Item = Vec<u8>> {
    let edited = |edit: &dyn Fn(&mut [u8])| {
        let mut bytes = good.to_vec();
        edit(&mut bytes);
        bytes
    };
    let flipped =
        (0..good.len() * 8).map(move |bit| edited(&|bytes| bytes[bit / 8] ^= 1 << (bit % 8)));
    let cut = (0..good.len()).map(|len| good[..len].to_vec());
    let zeroed = [4, 28, 64, 512].into_iter().flat_map(move |block| {
        (0..good.len()).map(move |start| {
            edited(&|bytes| bytes[start..(start + block).min(good.len())].fill(0))
        })
    });
    flipped.chain(cut).chain(zeroed).filter(move |bytes| bytes != good)
}

#[test]
fn a_damaged_checked_table_gives_the_right_value_or_a_miss() {
    let sandbox = Sandbox::new();
    let open = || Cache::<Checked<u32>>::open(sandbox.path("table"), Validity::none());
    open().extend((0..12).map(|n| (key(n), Checked(n))));
    let (mut hits, mut misses) = (0, 0);
    for damaged in damaged_copies(&sandbox.read("table")) {
        sandbox.write("table", damaged);
        let cache = open();
        // Two rounds, the second through the index.
        for n in (0..18).chain(0..18) {
            match cache.get(&key(n)) {
                Some(Checked(value)) if value == n && n < 12 => hits += 1,
                Some(wrong) => panic!("{wrong:?} for {n}"),
                None => misses += usize::from(n < 12),
            }
        }
        assert!(cache.iter().all(|(found, Checked(value))| found == key(value)));
    }
    assert!(hits > misses && misses > 0, "{hits} hits, {misses} misses");
}

#[cfg(unix)]
#[test]
fn a_header_that_claims_a_huge_width_allocates_nothing() {
    let sandbox = Sandbox::new();
    sandbox.write("table", [&b"MTAC\0\0\0\x01\xff\xff\xff\xff"[..], &[0; 100]].concat());
    // The limit is a sixteenth of one such value.
    let limited = |words| sandbox.shell(&format!("ulimit -v 262144; exec $MTAC {words}")).run();
    for words in ["dump table", "info table", "get table 00", "compact table"] {
        limited(words).exits(1).says("table: width 4294967295 is past the limit");
    }
    assert!(limited("verify table").exits(1).out().starts_with("table: offset 8: width"));
}

#[test]
fn an_open_cache_outlives_the_deletion_or_replacement_of_its_file() {
    let sandbox = Sandbox::new();
    let path = sandbox.path("table");
    save(open(&path), 0..5000);
    let (mut reader, writer) = (open(&path), open(&path));
    assert_eq!([&reader, &writer].map(|cache| cache.get(&key(0))), [Some(0); 2]);

    // Windows may keep the name of a removed file until it is closed.
    fs::rename(&path, sandbox.path("old")).unwrap();
    fs::remove_file(sandbox.path("old")).unwrap();
    assert!((0..5000).all(|n| reader.get(&key(n)) == Some(n)));
    save(writer, [6000]);
    assert_eq!(sorted_values(&path), [6000], "deleted values must not come back");

    assert_eq!((reader.get(&key(1)), reader.get(&key(6000))), (Some(1), None));
    reader.refresh();
    assert_eq!((reader.get(&key(1)), reader.get(&key(6000))), (None, Some(6000)));
}

#[test]
fn without_mmap_truncating_the_open_file_does_no_harm() {
    let sandbox = Sandbox::new();
    let path = sandbox.path("table");
    save(open(&path), 0..5000);
    let cache: Cache<u32> = Options::new().mmap(false).open(&path, Validity::none());
    assert_eq!(cache.get(&key(0)), Some(0));
    fs::write(&path, "").unwrap();
    assert!((0..5000).all(|n| cache.get(&key(n)) == Some(n)));
    save(cache, [7]);
    assert_eq!(sorted_values(&path), [7]);
}
