//! Maps, their names and their types.

use std::collections::{BTreeMap, BTreeSet};

use mtac::Token;
use mtac::store::{Blob, BytesMap, Map, Store};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::{open, value};
use crate::support::{Run, Sandbox, child_dir, key, log_to_stderr, names_in};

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
    assert_eq!(held.as_ptr(), map.get(&key(1)).unwrap().as_ptr());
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
    assert_eq!(other.iter().count(), 1);
}

/// Defines a type `Fact` in a module of its own, and gives the fingerprint of `$type`.
macro_rules! shape {
    ($type:ty; $($item:item)*) => {{
        $(#[derive(Serialize, Deserialize)] $item)*
        shape_of::<$type>()
    }};
}

fn shape_of<V: Serialize + DeserializeOwned>() -> Token {
    // Zeros decode as the simplest value of any type that has one.
    let (sandbox, value) = (Sandbox::new(), postcard::from_bytes::<V>(&[0; 64]).unwrap());
    let store = Store::open(sandbox.dir());
    store.map::<V>("map", Token::default()).insert(key(1), &value);
    assert!(super::map_of(&store).get(&key(1)).is_none());
    store.stats().maps[0].shape
}

#[test]
fn a_map_of_another_type_is_another_map() {
    #[derive(PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
    struct Own(u8);
    let shapes = [
        shape!(u32;),
        shape!(u64;),
        shape!(Vec<String>;),
        shape!(BTreeSet<String>;),
        shape!(Fact; struct Fact { a: u32, b: u32 }),
        shape!(Fact; struct Fact { b: u32, a: u32 }),
        shape!(Fact; struct Fact { a: u32, b: i32 }),
        shape!(Fact; struct Fact { a: u32, b: Vec<Fact> }),
        shape!(Fact; struct Fact(u32, u32);),
        shape!(Fact; struct Fact(u32, i32);),
        shape!(Fact; enum Fact { A, B }),
        shape!(Fact; enum Fact { B, A }),
        shape!(Fact; enum Fact { A, B(u8) }),
        shape!(Fact; enum Fact { A, B(i8) }),
        shape!(Fact; enum Fact { A, B { x: Option<Box<Fact>>, y: u8 } }),
        shape!(Fact; enum Fact { A, B { x: Option<Box<Fact>>, y: i8 } }),
        shape!(BTreeMap<String, (u8, Fact)>; struct Fact { a: u32 }),
        shape!(BTreeMap<String, (u8, Fact)>; struct Fact { a: i32 }),
        shape!(BTreeMap<Own, Fact>; struct Fact { a: u32 }),
        shape!(BTreeMap<Own, Fact>; struct Fact { a: i32 }),
    ];
    assert_eq!(BTreeSet::from_iter(shapes.map(|shape| shape.to_string())).len(), shapes.len());
    assert_eq!(shapes[4], shape!(Fact; struct Fact { a: u32, b: u32 }));
}

#[test]
fn a_type_is_told_without_running_its_checks() {
    #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
    #[serde(from = "String")]
    struct Id(String);
    impl From<String> for Id {
        fn from(text: String) -> Self {
            assert_eq!(text, "real");
            Self(text)
        }
    }
    let (sandbox, id) = (Sandbox::new(), Id("real".into()));
    let open = || Store::open(sandbox.dir()).map::<(Id, Id)>("map", Token::default());
    open().insert(key(1), &(id.clone(), id.clone()));
    assert_eq!(Vec::from_iter(open().iter()), [(key(1), (id.clone(), id))]);
}

#[test]
fn a_value_that_would_be_misread_is_refused_and_takes_the_older_one_with_it() {
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Fact {
        #[serde(skip_serializing_if = "String::is_empty")]
        note: String,
        rest: Vec<u8>,
    }
    let Some(dir) = child_dir() else {
        let ran = Sandbox::new().this_test().run();
        ran.exits(0).says("is not stored: its field note is skipped");
        return;
    };
    log_to_stderr();
    let map = Store::open(dir).map::<Vec<Fact>>("map", Token::default());
    let fact = |note: &str| vec![Fact { note: note.into(), rest: vec![0] }];
    map.insert(key(1), &fact("kept"));
    assert_eq!(map.get(&key(1)), Some(fact("kept")));
    assert_eq!(map.get_or_insert_with(key(2), || fact("")), fact(""));
    map.insert(key(1), &fact(""));
    assert_eq!([map.get(&key(1)), map.get(&key(2))], [None, None]);
}

#[test]
fn a_value_that_would_come_back_as_another_is_a_miss_and_a_hash_map_is_not() {
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    enum Shifted {
        #[serde(skip)]
        _Skipped,
        A(u8),
        B(u8),
    }
    let sandbox = Sandbox::new();
    let store = Store::open(sandbox.dir());
    let shifted = store.map::<Shifted>("map", Token::default());
    shifted.insert(key(1), &Shifted::A(1));
    assert_eq!(shifted.get(&key(1)), None);
    let squares = std::collections::HashMap::<u32, u32>::from_iter((0..50).map(|n| (n, n * n)));
    store.map("map", Token::default()).insert(key(1), &squares);
    assert_eq!(store.map("map", Token::default()).get(&key(1)), Some(squares));
}
