//! Typed values that releases stored. Never regenerate the samples.
//!
//! `typed-1` is plain postcard. `typed-2` has values with checksums in each encoding, and real keys.

use std::collections::{BTreeMap, HashMap};
use std::net::IpAddr;
use std::path::{Path, PathBuf};

use mtac::Token;
use mtac::store::Store;
use serde_json::json;

use super::{map_of, values};
use crate::support::{Sandbox, key, names_in};

values! {
    struct Change { path: String, lines: Option<(u32, i64)>, kind: Kind, parts: Vec<Change> }
    enum Kind { Added, Moved { from: PathBuf }, Mode(u16, u16), Other(Version) }
    struct Version(u32, u32);
    enum Status { Passed, Failed }
    #[serde(rename_all(deserialize = "camelCase"))]
    struct Host { host_name: String, address: IpAddr, is_up: bool }
}

bitflags::bitflags! {
    #[derive(Debug, PartialEq, serde::Serialize, serde::Deserialize)]
    struct Access: u8 { const READ = 1; const WRITE = 2; }
}

fn changes() -> Vec<Change> {
    let change = |kind, parts| Change { path: "é".into(), lines: Some((1, -2)), kind, parts };
    let moved = change(Kind::Moved { from: "a/b".into() }, vec![change(Kind::Added, vec![])]);
    vec![moved, change(Kind::Mode(1, 2), vec![]), change(Kind::Other(Version(1, 2)), vec![])]
}

fn hosts() -> HashMap<u8, Host> {
    [(1, Host { host_name: "a".into(), address: [10, 0, 0, 1].into(), is_up: true })].into()
}

fn copy_of(sample: &str) -> (Sandbox, Store) {
    let dir = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/stored").join(sample);
    let sandbox = Sandbox::new();
    for name in names_in(&dir) {
        sandbox.write(&name, std::fs::read(dir.join(&name)).unwrap());
    }
    let store = Store::open(sandbox.dir());
    (sandbox, store)
}

#[test]
fn values_without_checksums_are_found() {
    let (_sandbox, store) = copy_of("typed-1");
    assert_eq!(map_of(&store).get(&key(1)), Some(changes()));
    assert_eq!(map_of(&store).get(&key(1)), Some(hosts()));
    assert_eq!(map_of(&store).get(&key(1)), Some(()));
    assert_eq!(map_of(&store).get(&key(1)), Some((Version(1, 2), "a".to_owned(), Version(3, 4))));
    let texts = BTreeMap::from_iter(map_of::<String>(&store).iter());
    assert_eq!(texts, (1..4).map(|n| (key(n), format!("old {n}"))).collect());
}

#[test]
fn a_value_without_a_checksum_stays_replaced_removed_or_cleared() {
    let (sandbox, store) = copy_of("typed-1");
    let texts = || BTreeMap::from_iter(map_of::<String>(&Store::open(sandbox.dir())).iter());
    let map = map_of::<String>(&store);
    map.insert(key(1), "new");
    map.remove(&key(2));
    store.compact().unwrap();
    assert_eq!(texts(), [(key(1), "new".into()), (key(3), "old 3".into())].into());
    map.clear();
    assert_eq!(texts(), [].into());
}

/// These were stored as `Failed` and `READ`, and nothing shows how those were numbered then.
#[test]
fn a_value_without_a_checksum_is_a_miss_if_its_type_could_have_changed_unseen() {
    let (_sandbox, store) = copy_of("typed-1");
    let (statuses, flags) = (map_of::<Vec<(Version, Status)>>(&store), map_of::<Access>(&store));
    assert_eq!([statuses.get(&key(0)), statuses.get(&key(1))], [Some(vec![]), None]);
    assert_eq!(flags.get(&key(1)), None);
}

#[test]
fn values_with_checksums_and_real_keys_are_found() {
    let (_sandbox, store) = copy_of("typed-2");
    assert_eq!([0, 1].map(|n| map_of(&store).get(&key(n))), [Some(changes()), Some(changes())]);
    assert_eq!(map_of(&store).get(&key(1)), Some(Access::READ));
    let map = store.map_by::<(String, HashMap<u8, Host>), u8>("by key", Token::default());
    assert_eq!(map.get(&("a".into(), hosts())), Some(1));
    assert_eq!(Vec::from_iter(map.iter()), [(("a".into(), hosts()), 1)]);
    assert_eq!(map_of(&store).get(&key(1)), Some((f64::INFINITY, json!({"a": [1]}))));
}
