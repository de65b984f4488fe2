//! Replays the fuzzers' seeds and findings, which are in `tests/fuzz-inputs/<target>/`, and seeded
//! mutations of them.

pub mod checks;

use std::fs;
use std::path::Path;

use proptest::prelude::*;

use crate::support::{names_in, property_config, rounds};

fn replay(target: &str, check: fn(&[u8])) {
    let dir = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fuzz-inputs").join(target);
    let (names, mut random) = (names_in(&dir), fastrand::Rng::with_seed(4));
    assert!(!names.is_empty());
    for name in names {
        let input = fs::read(dir.join(&name)).unwrap();
        check(&input);
        for _ in 0..rounds(25, 1000) {
            let (mut mutant, at) = (input.clone(), random.usize(..input.len()));
            match random.u8(..4) {
                0 => mutant.truncate(at),
                1 => mutant.insert(at, random.u8(..)),
                _ => mutant[at] ^= 1 << random.u8(..8),
            }
            check(&mutant);
        }
    }
}

macro_rules! replay {
    ($($target:ident),*) => {$(
        #[test]
        fn $target() {
            replay(stringify!($target), checks::$target::check);
        }
    )*};
}

#[cfg(unix)]
replay!(attributes);
replay!(checksums, delta, entry, grafts, ledger, load, operations, records, store, table);

proptest! {
    #![proptest_config(property_config(rounds(150, 5000)))]

    #[test]
    fn any_sequence_of_operations_agrees_with_a_btreemap(steps in prop::collection::vec(any::<[u8; 2]>(), 1..80)) {
        checks::operations::check(steps.as_flattened());
    }
}

#[test]
fn so_do_operations_on_a_table_whose_compactions_are_spread() {
    let mut random = fastrand::Rng::with_seed(5);
    for _ in 0..rounds(12, 600) {
        checks::operations::check_large(&Vec::from_iter((0..200).map(|_| random.u8(..))));
    }
}

#[test]
fn a_store_agrees_with_its_model_through_crashes_and_damage() {
    let mut random = fastrand::Rng::with_seed(6);
    for _ in 0..rounds(if cfg!(unix) { 50 } else { 8 }, 1500) {
        checks::store::check(&Vec::from_iter((0..240).map(|_| random.u8(..))));
    }
}
