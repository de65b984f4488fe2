//! Ages and expiry, with a clock that is moved by hand.

use std::fs;
use std::path::Path;
use std::time::Duration;

use super::{key, map_of};
use crate::Token;
use crate::store::Store;
use crate::support::faults::CLOCK;

fn set_clock(seconds: u64) {
    CLOCK.set(Some(Duration::from_secs(1_700_000_000 + seconds)));
}

fn size_of(dir: &Path) -> u64 {
    fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path().metadata().unwrap().len()).sum()
}

#[test]
fn age_goes_by_the_last_use_in_any_process() {
    let dir = tempfile::tempdir().unwrap();
    let aging =
        |seconds| map_of(&Store::builder().max_age(Duration::from_secs(seconds)).open(&dir));
    set_clock(0);
    (1..=2).for_each(|number| aging(10).insert(key(number), b"value"));
    set_clock(3);
    // A handle with a long age records the use, and one with a short age judges by it.
    assert!(aging(60).get(&key(1)).is_some());
    let map = aging(2);
    assert_eq!([1, 2].map(|number| map.get(&key(number)).is_some()), [true, false]);
    assert_eq!(map.iter().count(), 1);
    // Neither a copy nor a larger last-use file makes a value younger or older.
    (10..200).for_each(|number| map.insert(key(number), b"other"));
    set_clock(4);
    Store::open(&dir).compact().unwrap();
    assert_eq!(
        [1, 2].map(|number| map.iter().any(|(found, _)| found == key(number))),
        [true, false]
    );
    set_clock(6);
    assert_eq!(map.get(&key(1)), None);
}

#[test]
fn a_value_expires_that_long_after_it_was_written_however_it_is_read_or_copied() {
    let dir = tempfile::tempdir().unwrap();
    let store = Store::builder().max_size(1 << 20).open(&dir);
    let (lasting, map) = (map_of(&store), map_of(&store).expire_after(Duration::from_secs(60)));
    set_clock(1000);
    map.insert(key(1), b"expiring");
    lasting.insert(key(2), b"judged by its reader");
    for (now, is_live) in [(999, false), (1000, true), (1030, true), (1059, true), (1060, false)] {
        set_clock(now);
        assert_eq!([1, 2].map(|number| map.get(&key(number)).is_some()), [is_live; 2], "{now}");
        assert_eq!(
            (map.len(), map.is_empty(), map.iter().count()),
            (2 * usize::from(is_live), !is_live, map.len())
        );
        if is_live {
            store.compact().unwrap();
        }
    }
    assert_eq!(*map.get_or_insert_once(key(1), || "again"), *b"again");
    assert_eq!(map.len(), 1);
    set_clock(2000);
    assert_eq!(Vec::from_iter(lasting.iter().map(|(key, _)| key)), [key(2)]);
}

#[test]
fn the_space_of_expired_values_comes_back_through_any_writer() {
    let dir = tempfile::tempdir().unwrap();
    set_clock(0);
    let expiring =
        Store::open(&dir).bytes("expiring", Token::default()).expire_after(Duration::from_secs(60));
    (0..300).for_each(|number| expiring.insert(key(number), &[1; 10_000]));
    drop(expiring);
    let store = Store::open(&dir);
    for (now, sizes) in [(59, 3_000_000..4_000_000), (70, 0..20_000)] {
        set_clock(now);
        map_of(&store).insert(key(0), b"other");
        store.flush().unwrap();
        assert!(sizes.contains(&size_of(dir.path())), "{now}");
    }
}
