//! Values that were stored before their type changed.

use std::collections::{BTreeMap, BTreeSet};

use mtac::store::Store;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::{find, map_of, store_both_ways, values};
use crate::support::{Sandbox, key};

/// Defines types in a block of their own, and gives the fingerprint of `$type`.
macro_rules! shape {
    ($type:ty; $($item:item)*) => {{
        $(#[derive(Serialize, Deserialize)] $item)*
        shape_of::<$type>()
    }};
}

fn shape_of<V: Serialize + DeserializeOwned>() -> String {
    // Zeros decode as the simplest value of any type that has one.
    let (sandbox, value) = (Sandbox::new(), postcard::from_bytes::<V>(&[0; 64]).unwrap());
    let store = Store::open(sandbox.dir());
    map_of::<V>(&store).insert(key(1), &value);
    assert!(store.bytes("map", Default::default()).get(&key(1)).is_none());
    store.stats().maps[0].shape.to_string()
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
    assert_eq!(BTreeSet::from_iter(&shapes).len(), shapes.len());
    assert_eq!(shapes[4], shape!(Fact; struct Fact { a: u32, b: u32 }));
}

values! {
    struct Version(u32, u32);
}

#[test]
fn reordered_variants_give_the_right_value_or_a_miss() {
    let stores = {
        values!(
            enum Status {
                Passed,
                Failed,
            }
        );
        store_both_ways(&[vec![(Version(1, 0), Status::Failed)]])
    };
    values!(
        enum Status {
            Failed,
            Passed,
        }
    );
    let found = stores.each_ref().map(|(_, store)| find::<Vec<(Version, Status)>>(store, 0));
    assert_eq!(found, [Some(vec![(Version(1, 0), Status::Failed)]), None]);
}

#[test]
fn renumbered_flags_give_the_right_value_or_a_miss() {
    macro_rules! flags {
        ($read:literal, $write:literal) => {
            bitflags::bitflags! {
                #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
                struct Access: u8 { const READ = $read; const WRITE = $write; }
            }
        };
    }
    let stores = {
        flags!(1, 2);
        store_both_ways(&[Access::READ])
    };
    flags!(2, 1);
    assert_eq!(stores.each_ref().map(|(_, store)| find(store, 0)), [Some(Access::READ), None]);
}

/// Looks for an `Outer` whose `Fact` has each of these lists of fields.
macro_rules! assert_found {
    ($stores:ident, $hits:literal, $outer:item $($fields:tt)*) => {$({
        values!($outer struct Fact $fields);
        for (_, store) in &$stores {
            assert_eq!(find::<Outer>(store, 0).is_some(), $hits, "{}", stringify!($outer $fields));
        }
    })*};
}

/// Stores a `Fact` inside `$outer`, and looks for it with the same fields and with others.
macro_rules! check_changes {
    ($($outer:item => $wrap:expr;)*) => {$(
        let stores = {
            values!($outer struct Fact { a: u32, b: Option<u32> });
            store_both_ways(&[$wrap(Fact { a: 1, b: None })])
        };
        assert_found!(stores, true, $outer { a: u32, b: Option<u32> });
        assert_found!(stores, false, $outer
            { a: u32, b: Option<u32>, #[serde(skip_serializing_if = "Option::is_none")] c: Option<u32> }
            { a: u32 }
            { a: u32, renamed: Option<u32> }
            { a: u32, b: Option<i32> }
        );
    )*};
}

#[test]
fn an_added_removed_or_retyped_field_is_a_miss_wherever_it_is_nested() {
    check_changes! {
        struct Outer(Version, Fact); => |fact| Outer(Version(1, 0), fact);
        #[serde(untagged)] enum Outer { A(Box<Fact>) } => |fact| Outer::A(Box::new(fact));
        #[serde(tag = "kind")] enum Outer { A(Fact) } => Outer::A;
        struct Outer { #[serde(flatten)] fact: Fact } => |fact| Outer { fact };
    }
}
