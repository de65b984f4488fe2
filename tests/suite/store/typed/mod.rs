//! Maps of Rust values.

mod builds;
mod calls;
mod changes;
mod keys;
mod stored;
mod types;

use std::fmt::Debug;

use mtac::Token;
use mtac::store::{Map, Store};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::support::{Sandbox, key};

trait Value: Serialize + DeserializeOwned + PartialEq + Debug {}

impl<T: Serialize + DeserializeOwned + PartialEq + Debug> Value for T {}

/// Derives what a [`Value`] needs for each item.
macro_rules! values {
    ($($item:item)*) => {
        $(#[derive(Clone, Debug, PartialEq, serde::Serialize, serde::Deserialize)] $item)*
    };
}
use values;

fn map_of<V: Serialize + DeserializeOwned>(store: &Store) -> Map<V> {
    store.map("map", Token::default())
}

/// How many bytes of its values a handle stores as JSON.
const READABLE_BYTES: usize = 64 << 10;

/// Stores the values under keys 0, 1 and so on, in both ways: as a handle's first values, and in
/// bulk. Those follow a padding that leaves no room for JSON.
fn store_both_ways<V: Serialize + DeserializeOwned + Clone>(values: &[V]) -> [(Sandbox, Store); 2] {
    [false, true].map(|is_bulk| {
        let sandbox = Sandbox::new();
        let store = Store::open(sandbox.dir());
        let map = map_of::<(String, Vec<V>)>(&store);
        if is_bulk {
            map.insert(key(u32::MAX), &("x".repeat(READABLE_BYTES - 4), vec![]));
        }
        for (number, value) in (0..).zip(values) {
            map.insert(key(number), &(String::new(), vec![value.clone()]));
        }
        (sandbox, store)
    })
}

/// What a new handle finds of a value that [`store_both_ways`] stored.
fn find<V: Serialize + DeserializeOwned>(store: &Store, number: u32) -> Option<V> {
    map_of::<(String, Vec<V>)>(store).get(&key(number))?.1.pop()
}

#[track_caller]
fn assert_hits<V: Value + Clone>(values: &[V]) {
    for (_sandbox, store) in store_both_ways(values) {
        for (number, value) in (0..).zip(values) {
            assert_eq!(find(&store, number).as_ref(), Some(value));
        }
        store.flush().unwrap();
    }
}

#[track_caller]
fn assert_refused<V: Value + Clone>(value: V, why: &str) {
    for (_sandbox, store) in store_both_ways(&[value]) {
        assert_eq!(find::<V>(&store, 0), None);
        let error = store.flush().unwrap_err().to_string();
        assert!(error.contains(why), "{error}");
    }
}
