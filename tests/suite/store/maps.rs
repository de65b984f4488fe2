//! Maps and their names.

use std::collections::{BTreeMap, BTreeSet};

use mtac::Token;
use mtac::store::{Blob, BytesMap, Map, Store};

use super::{open, value};
use crate::support::{Run, Sandbox, child_dir, key, names_in};

#[test]
fn handles_go_anywhere_and_a_value_outlives_its_removal() {
    fn is_handle<T: Clone + Send + Sync + 'static>() {}
    let _ = (
        is_handle::<Store>,
        is_handle::<Map<std::rc::Rc<u8>>>,
        is_handle::<BytesMap>,
        is_handle::<Blob>,
    );
    let sandbox = Sandbox::new();
    let store = Store::open(sandbox.path("made/on/demand"));
    let map = super::map_of(&store);
    map.remove(&key(1));
    map.clear();
    store.flush().unwrap();
    assert_eq!((map.get(&key(1)), names_in(&sandbox.dir()).len()), (None, 0));

    assert_eq!(map.get_or_try_insert_with(key(1), || Err::<Vec<u8>, _>("no")), Err("no"));
    assert_eq!(*map.get_or_insert_with(key(1), || value(1, 9000)), value(1, 9000));
    let held = map.get_or_insert_with(key(1), || "not asked");
    // Windows maps no more of a file than it had when it was opened.
    assert!(cfg!(windows) || held.as_ptr() == map.get(&key(1)).unwrap().as_ptr());
    map.remove(&key(1));
    store.compact().unwrap();
    assert_eq!((map.get(&key(1)), &*held), (None, &value(1, 9000)[..]));
}

#[test]
fn thousands_of_maps_of_any_name_share_a_few_files() {
    let Some(dir) = child_dir() else { return drop(Sandbox::new().this_test().ok()) };
    let descriptors = || {
        let listing =
            cfg!(target_os = "linux").then(|| std::fs::read_dir("/proc/self/fd").unwrap());
        listing.map_or(0, Iterator::count)
    };
    let (before, store) =
        (descriptors(), Store::builder().max_size(4 << 20).open(dir.join("store")));
    let name =
        |number: u32| format!("../{}/\0\n{}", number / 2, "é".repeat(number as usize / 2 % 9));
    let token = |number: u32| Token::new([number as u8 % 2; 20]);
    let maps = Vec::from_iter((0..3000).map(|number| store.bytes(&name(number), token(number))));
    (0..).zip(&maps).for_each(|(number, map)| map.insert(key(1), &value(number, 1000)));
    maps[7].clear();
    for (number, map) in (0..).zip(&maps) {
        assert_eq!(map.get(&key(1)).as_deref(), (number != 7).then_some(&value(number, 1000)[..]));
    }
    store.flush().unwrap();
    assert!(descriptors() - before <= 16 && names_in(&dir.join("store")).len() <= 32);
    assert_eq!(names_in(&dir), ["store"]);
    let stats = store.stats();
    let listed =
        BTreeSet::from_iter(stats.maps.iter().map(|map| (map.name.clone(), map.values, map.bytes)));
    assert_eq!((stats.maps.len(), listed), (2999, (0..3000).map(|n| (name(n), 1, 1000)).collect()));
}

#[test]
fn a_large_map_is_iterated_whole_while_it_is_moved() {
    let sandbox = Sandbox::new();
    let store = Store::open(sandbox.dir());
    let (map, other) = (super::map_of(&store), store.bytes("other", Token::default()));
    (0..70_000).for_each(|number| map.insert(key(number), &value(number, 4)));
    other.insert(key(1), b"other");
    store.flush().unwrap();
    let mut found = BTreeMap::new();
    for (key, value) in map.iter() {
        assert!(found.insert(key, value.to_vec()).is_none());
        if found.len() == 100 {
            store.compact().unwrap();
        }
    }
    assert!(found == (0..70_000).map(|number| (key(number), value(number, 4))).collect());
    map.clear();
    map.insert(key(2), b"");
    assert_eq!(
        Vec::from_iter(open(&sandbox.dir()).iter().map(|(key, v)| (key, v.len()))),
        [(key(2), 0)]
    );
    assert_eq!((other.iter().count(), other.len(), map.len(), map.is_empty()), (1, 1, 1, false));
}

#[test]
fn a_read_only_handle_follows_writers_and_touches_nothing() {
    let sandbox = Sandbox::new();
    let dir = sandbox.path("store");
    let store = Store::builder().max_size(1 << 20).read_only(true).open(&dir);
    let map = super::map_of(&store);
    assert_eq!(*map.get_or_insert_once(key(1), || "computed"), *b"computed");
    assert!(
        store.flush().unwrap_err().to_string().ends_with("store: opened read-only")
            && !dir.exists()
    );

    (0..300).for_each(|number| open(&dir).insert(key(number), b"written"));
    let state = || {
        let files = names_in(&dir).into_iter().map(|name| dir.join(name));
        Vec::from_iter(files.map(|path| {
            (path.metadata().unwrap().modified().unwrap(), std::fs::read(&path).unwrap(), path)
        }))
    };
    let before = state();
    assert!((0..300).all(|number| map.get(&key(number)).is_some()));
    store.flush().unwrap();
    map.insert(key(1), b"newer");
    map.remove(&key(2));
    assert_eq!((map.get(&key(1)), map.len()), (None, 298));
    assert!(store.compact().is_err());
    map.clear();
    assert!(map.is_empty());
    drop((map, store));
    assert!(state() == before);
}

#[test]
fn once_every_map_is_cleared_and_flushed_its_values_are_gone_from_the_files() {
    for count in [1, 40, 3000] {
        let sandbox = Sandbox::new();
        let dir = sandbox.path("made/store");
        let names = ["one", "two"];
        for name in names {
            let map = Store::builder().max_size(8 << 20).open(&dir).bytes(name, Token::default());
            (0..count).for_each(|number| map.insert(key(number), &b"secret".repeat(100)));
        }
        let store = Store::open(&dir);
        names.into_iter().for_each(|name| store.bytes(name, Token::default()).clear());
        store.flush().unwrap();
        for name in names_in(&dir) {
            assert!(
                !std::fs::read(dir.join(&name)).unwrap().windows(6).any(|bytes| bytes == b"secret"),
                "{name}"
            );
        }
        assert!(
            sandbox
                .read("made/store/CACHEDIR.TAG")
                .starts_with(b"Signature: 8a477f597d28d172789f06886806bc55")
        );
        open(&sandbox.path("made")).insert(key(1), b"in a directory that was there");
        assert!(!sandbox.path("made/CACHEDIR.TAG").exists());
    }
}
