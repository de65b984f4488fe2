//! Maps whose keys are Rust values.

use std::collections::{BTreeMap, HashMap, HashSet};

use mtac::Token;
use mtac::store::{MapBy, Store};
use serde_json::json;

use super::{Value, values};
use crate::support::Sandbox;

fn open<K: Value, V: Value>(store: &Store) -> MapBy<K, V> {
    store.map_by("map", Token::default())
}

#[test]
fn a_map_by_real_keys_has_the_calls_of_a_map() {
    fn is_handle<T: Clone + Send + Sync + 'static>() {}
    is_handle::<MapBy<std::rc::Rc<u8>, std::rc::Rc<u8>>>();
    let sandbox = Sandbox::new();
    let store = Store::open(sandbox.dir());
    let map = open::<String, Vec<u8>>(&store);
    map.insert("a", &[1]);
    map.insert(&"b".to_owned(), &vec![2]);
    assert_eq!(map.get_or_insert_with("b", || unreachable!()), [2]);
    assert_eq!(map.get_or_try_insert_with("c", || Err("no")), Err("no"));
    assert_eq!(map.get_or_insert_with("", Vec::new), [0; 0]);
    map.remove("b");
    assert_eq!([map.get(&"a".to_owned()), map.get("b"), map.get("c")], [Some(vec![1]), None, None]);
    let listed = BTreeMap::from_iter(open::<String, Vec<u8>>(&store).iter());
    assert_eq!(listed, [(String::new(), vec![]), ("a".into(), vec![1])].into());
    assert_eq!(open::<Box<str>, Vec<u8>>(&store).iter().count(), 0);
    assert_eq!(open::<String, Vec<i8>>(&store).iter().count(), 0);
    map.clear();
    assert_eq!(map.iter().count(), 0);
    store.flush().unwrap();
}

/// Each of the keys that `make` gives is found by an equal one, and by no other.
#[track_caller]
fn assert_distinct<K: Value, const N: usize>(make: impl Fn() -> [K; N]) {
    let sandbox = Sandbox::new();
    let store = Store::open(sandbox.dir());
    let map = open::<K, usize>(&store);
    make().iter().enumerate().for_each(|(number, key)| map.insert(key, &number));
    assert_eq!(make().map(|key| map.get(&key)), std::array::from_fn(Some));
    assert_eq!(map.iter().filter(|(key, number)| *key == make()[*number]).count(), N);
}

#[test]
fn equal_keys_find_each_other_and_different_ones_do_not() {
    values! {
        struct Query { id: u8, #[serde(flatten)] options: HashMap<String, u32> }
        #[serde(untagged)]
        enum Id { Number(u64), Text(String) }
        struct Range {
            #[serde(skip_serializing_if = "Option::is_none")] from: Option<u8>,
            #[serde(skip_serializing_if = "Option::is_none")] to: Option<u8>,
        }
    }
    let table = |shift: u32| {
        HashMap::<_, u32>::from_iter((0..30).map(|n| (format!("n{n}"), (n + shift) % 30)))
    };
    assert_distinct(|| [table(0), table(1), HashMap::new()]);
    assert_distinct(|| [0, 1].map(|shift| Query { id: 1, options: table(shift) }));
    assert_distinct(|| [29, 30].map(|len| vec![HashSet::<u32>::from_iter(0..len)]));
    assert_distinct(|| [vec![table(0), table(1)], vec![table(1), table(0)]]);
    assert_distinct(|| {
        [("ab", "c"), ("a", "bc"), ("c", "ab")].map(|(a, b)| (a.to_owned(), b.to_owned()))
    });
    assert_distinct(|| {
        [vec![vec![1], vec![]], vec![vec![], vec![1]], vec![vec![1]], vec![vec![1, 1]]]
    });
    assert_distinct(|| [None, Some(None), Some(Some(()))]);
    assert_distinct(|| [Id::Number(1), Id::Text("1".into())]);
    assert_distinct(|| [Range { from: Some(1), to: None }, Range { from: None, to: Some(1) }]);
    assert_distinct(|| [json!(1), json!(1.0), json!([]), json!({}), json!(null), json!([null])]);
}

#[test]
fn a_key_that_cannot_be_stored_is_a_miss_and_is_reported() {
    let sandbox = Sandbox::new();
    let store = Store::open(sandbox.dir());
    let map = open::<serde_json::Value, u8>(&store);
    let deep = (0..600).fold(json!(1), |inner, _| vec![inner].into());
    assert_eq!((map.get_or_insert_with(&deep, || 1), map.get(&deep)), (1, None));
    let error = store.flush().unwrap_err().to_string();
    assert!(
        error.contains("the key cannot be encoded: it is nested more than 512 deep"),
        "{error}"
    );
}

#[test]
fn entries_are_decoded_without_their_types() {
    let sandbox = Sandbox::new();
    let store = Store::open(sandbox.dir());
    let map = open::<(String, u32), f64>(&store);
    map.insert(&("\"\n\u{1b}\u{7f}é".into(), 1), &0.5);
    map.insert(&("b".into(), 2), &f64::NAN);
    let stats = &store.stats().maps[0];
    let entries = Vec::from_iter(store.encoded(stats).iter().map(|(_, entry)| entry));
    let decoded = entries.iter().map(|entry| stats.decode(entry));
    assert_eq!(
        BTreeMap::from_iter(decoded.map(|entry| (entry.key.unwrap(), entry.value))),
        [(r#"["\"\n\u001b\u007fé",1]"#.into(), Some("0.5".into())), (r#"["b",2]"#.into(), None)]
            .into()
    );
    for entry in &entries {
        assert!((0..entry.len()).all(|len| stats.decode(&entry[..len]).key.is_none()));
    }
}
