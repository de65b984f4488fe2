//! Which values are found, and which are refused.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use mtac::Token;
use mtac::store::Store;
use proptest::prelude::*;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use serde_json::{Value as Json, json};

use super::{READABLE_BYTES, assert_hits, assert_refused, find, map_of, store_both_ways, values};
use crate::support::{Sandbox, key, property_config};

values! {
    struct Sparse {
        #[serde(default, skip_serializing_if = "String::is_empty")]
        note: String,
        #[serde(skip_serializing_if = "Option::is_none")]
        url: Option<String>,
        rest: Vec<u8>,
    }
}

fn sparse(note: &str, url: Option<&str>) -> Sparse {
    Sparse { note: note.into(), url: url.map(Into::into), rest: vec![0, 1] }
}

#[test]
fn types_with_serdes_attributes_hit() {
    values! {
        struct Flat { id: u8, #[serde(flatten)] inner: Sparse, #[serde(flatten)] more: HashMap<String, Json> }
        #[serde(tag = "kind")]
        enum Internal { A, B { address: IpAddr }, C(Sparse) }
        #[serde(tag = "kind", content = "body")]
        enum Adjacent { A, B(u8, String), C(Sparse) }
        #[serde(untagged)]
        enum Untagged { A(u64), B(String), C(Vec<Untagged>), D { x: f32 } }
        struct Trailing(u32, #[serde(default, skip_serializing_if = "Option::is_none")] Option<u32>);
        enum Shifted { #[serde(skip)] _Skipped, A(u8), B(u8) }
        struct Aliased { #[serde(alias = "old")] new: u8, #[serde(skip_deserializing)] derived: u8 }
    }
    assert_hits(&[sparse("a", Some("b")), sparse("", None), sparse("", Some("b"))]);
    let more = HashMap::from_iter((0..20).map(|n| (format!("n{n}"), json!([n]))));
    assert_hits(&[Flat { id: 1, inner: sparse("", None), more }]);
    let address = [10, 0, 0, 1].into();
    assert_hits(&[Internal::A, Internal::B { address }, Internal::C(sparse("a", None))]);
    assert_hits(&[Adjacent::A, Adjacent::B(1, "b".into()), Adjacent::C(sparse("", None))]);
    assert_hits(&[
        Untagged::C(vec![Untagged::A(1), Untagged::B("1".into())]),
        Untagged::D { x: 0.1 },
    ]);
    assert_hits(&[Trailing(1, Some(2)), Trailing(1, None)]);
    assert_hits(&[Shifted::A(1), Shifted::B(1)]);
    assert_hits(&[Aliased { new: 1, derived: 0 }]);
}

#[test]
fn values_that_json_cannot_hold_hit() {
    values! {
        #[serde(rename_all(deserialize = "camelCase"))]
        struct Renamed { user_name: String, is_open: bool, #[serde(rename(deserialize = "type"))] kind: String }
    }
    assert_hits(&[None, Some(None), Some(Some(())), Some(None)]);
    assert_hits(&[(i128::MIN, u128::MAX, f64::INFINITY, 'é')]);
    assert_hits(&[BTreeMap::from([((1, 2), "a".to_owned())])]);
    assert_hits(&[(f32::NEG_INFINITY, sparse("", None))]);
    assert_hits(&[Renamed { user_name: "a".into(), is_open: true, kind: "b".into() }]);
    assert_hits(&[HashMap::<u32, HashSet<u32>>::from_iter((0..20).map(|n| (n, (0..n).collect())))]);
}

#[test]
fn raw_json_hits_and_is_decoded_as_one_line() {
    let raw = RawValue::from_string("[1,\n \"\u{9b}\"]".into()).unwrap();
    let stores = store_both_ways(std::slice::from_ref(&raw));
    for (_, store) in &stores {
        assert_eq!(find::<Box<RawValue>>(store, 0).unwrap().get(), raw.get());
    }
    let (store, map) = (&stores[0].1, &stores[0].1.stats().maps[0]);
    let decoded = map.decode(&store.encoded(map).get(&key(0)).unwrap());
    assert_eq!((decoded.key, decoded.value.unwrap()), (None, r#"["",[[1,  "\u009b"]]]"#.into()));
}

#[test]
fn a_rare_part_that_needs_names_hits_after_many_values_without_it() {
    values! {
        struct Wrapper<T>(T);
        enum Rare { Plain(Wrapper<u64>), Any(Wrapper<Json>), List(Vec<Json>) }
    }
    let mut values = Vec::from_iter((0..100).map(|n| Rare::Plain(Wrapper(n))));
    values.extend([Rare::List(vec![]), Rare::List(vec![json!(1)]), Rare::Any(Wrapper(json!(1)))]);
    assert_hits(&values);
}

proptest! {
    #![proptest_config(property_config(24))]

    #[test]
    fn any_json_hits(values in prop::collection::vec(any_json(), 20)) {
        assert_hits(&values);
    }
}

fn any_json() -> impl Strategy<Value = Json> {
    let leaf = prop_oneof![
        Just(Json::Null),
        any::<bool>().prop_map(Json::from),
        any::<i64>().prop_map(Json::from),
        any::<u64>().prop_map(Json::from),
        any::<f64>().prop_map(Json::from),
        any::<String>().prop_map(Json::from),
    ];
    leaf.prop_recursive(4, 24, 4, |inner| {
        prop_oneof![
            prop::collection::vec(inner.clone(), 0..4).prop_map(Json::from),
            prop::collection::vec((any::<String>(), inner), 0..4).prop_map(Json::from_iter),
        ]
    })
}

#[test]
fn recursive_types_hit_up_to_the_limit_on_nesting() {
    values! {
        #[serde(transparent)]
        struct Tree(Vec<Tree>);
        #[serde(transparent)]
        struct Fork { sides: Option<Box<(Fork, Fork)>> }
        struct Link { #[serde(skip_serializing_if = "Option::is_none")] next: Option<Box<Link>> }
    }
    let tree = |depth| (0..depth).fold(Tree(vec![]), |tree, _| Tree(vec![tree]));
    // The tests wrap each value in two more levels.
    assert_hits(&[tree(2), tree(510)]);
    assert_refused(tree(511), "nested more than 512 deep");
    let leaf = Fork { sides: None };
    assert_hits(&[Fork { sides: Some(Box::new((leaf.clone(), leaf))) }]);
    let chain =
        |len| (1..len).fold(Link { next: None }, |link, _| Link { next: Some(link.into()) });
    assert_hits(&[chain(125)]);
    assert_refused(chain(200), "depth limit");
}

#[test]
fn a_field_never_gets_the_value_of_another() {
    values! {
        struct Swapped { #[serde(skip_deserializing)] a: u32, #[serde(default, skip_serializing)] b: u32 }
        struct Leading(#[serde(skip_serializing_if = "is_zero")] u8, u8);
        struct Pair(
            #[serde(default, skip_serializing_if = "Option::is_none")] Option<u8>,
            #[serde(default, skip_serializing_if = "Option::is_none")] Option<u8>,
        );
        struct Texts(
            #[serde(default, skip_serializing_if = "Option::is_none")] Option<String>,
            #[serde(default, skip_serializing_if = "Option::is_none")] Option<PathBuf>,
        );
        #[serde(untagged)]
        enum Width { Narrow(u8), Wide(u64) }
    }
    fn is_zero(number: &u8) -> bool {
        *number == 0
    }
    assert_refused(Swapped { a: 0, b: 7 }, "lets one be read as another");
    assert_refused(Swapped { a: 7, b: 0 }, "lets one be read as another");
    assert_refused((Leading(0, 5), vec![0_u8]), "lets one be read as another");
    assert_refused(Pair(None, Some(1)), "lets one be read as another");
    assert_refused(Texts(None, Some("a".into())), "reads it back as another value");
    assert_refused(Width::Wide(1), "reads it back as another value");
    assert_hits(&[(Leading(1, 5), Pair(Some(1), Some(2)), Pair(None, None), Width::Wide(256))]);
    assert_hits(&[Texts(Some("a".into()), None)]);
}

#[test]
fn a_refused_value_is_reported_and_takes_the_older_one_with_it() {
    values! {
        struct Lossy { #[serde(skip_deserializing)] count: u8 , rest: Vec<u8> }
    }
    let sandbox = Sandbox::new();
    let store = Store::open(sandbox.dir());
    let (map, lossy) = (map_of::<Lossy>(&store), |count| Lossy { count, rest: vec![] });
    map.insert(key(1), &lossy(0));
    assert_eq!(map.get(&key(1)), Some(lossy(0)));
    store.flush().unwrap();
    assert_eq!(map.get_or_insert_with(key(2), || lossy(1)), lossy(1));
    map.insert(key(1), &lossy(1));
    assert_eq!([map.get(&key(1)), map.get(&key(2))], [None, None]);
    assert!(store.flush().unwrap_err().to_string().contains("reads it back as another value"));
    store.flush().unwrap();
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
    assert_hits(&[(Id("real".into()), Id("real".into()))]);
}

#[test]
fn values_in_bulk_are_compact_and_are_not_read_back() {
    thread_local!(static READS: std::cell::Cell<u32> = const { std::cell::Cell::new(0) });
    #[derive(Serialize, Deserialize)]
    #[serde(from = "String")]
    struct Counted(String);
    impl From<String> for Counted {
        fn from(text: String) -> Self {
            READS.set(READS.get() + 1);
            Self(text)
        }
    }
    let sandbox = Sandbox::new();
    let store = Store::open(sandbox.dir());
    let map = map_of::<Counted>(&store);
    // With its length, each takes 1 KiB.
    (0..200).for_each(|number| map.insert(key(number), &Counted("x".repeat(1022))));
    let stats = &store.stats().maps[0];
    let readable = store.encoded(stats).iter().filter_map(|(_, value)| stats.decode(&value).value);
    assert_eq!((readable.count(), READS.get()), (READABLE_BYTES / 1024, 65));
    assert_eq!(map.iter().count(), 200);
}

#[test]
fn inserts_take_borrowed_forms_and_still_infer_types() {
    let sandbox = Sandbox::new();
    let store = Store::open(sandbox.dir());
    let texts = map_of::<String>(&store);
    texts.insert(key(1), "a");
    texts.insert(key(2), &Arc::new("a".to_owned()));
    assert_eq!(Vec::from_iter(texts.iter().map(|(_, text)| text)), ["a", "a"]);
    let lists = map_of::<Vec<u32>>(&store);
    lists.insert(key(1), &[1, 2]);
    lists.insert(key(2), &[0, 1, 2][1..]);
    lists.insert(key(3), &vec![1, 2]);
    assert_eq!(Vec::from_iter(lists.iter().map(|(_, list)| list)), [[1, 2]; 3]);
    map_of::<PathBuf>(&store).insert(key(1), Path::new("a"));
    assert_eq!(map_of(&store).get(&key(1)), Some(PathBuf::from("a")));

    // The map's type from the value's, the value's from the map's, and a deref coercion.
    store.map("map", Token::default()).insert(key(1), &vec![1_u8]);
    assert_eq!(map_of(&store).get(&key(1)), Some(vec![1_u8]));
    let sets = map_of::<HashSet<u8>>(&store);
    sets.insert(key(1), &(0..2).collect());
    sets.insert(key(2), &std::sync::Mutex::new(HashSet::from([0, 1])).lock().unwrap());
    assert_eq!([sets.get(&key(1)), sets.get(&key(2))], [0; 2].map(|_| Some([0, 1].into())));
}
