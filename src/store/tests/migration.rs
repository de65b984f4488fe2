//! A migration from version 1 that is interrupted at each of its steps.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::path::Path;
use std::rc::Rc;
use std::{fs, io};

use super::{Model, contents, copy_of, key, map_of};
use crate::Token;
use crate::store::Store;
use crate::support::faults::{SKIPS_WAITS, Step, with_hook};

const V1_SAMPLE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/stored/store-1");

/// The values of every map, by its name.
fn everything(store: &Store) -> BTreeMap<String, Model> {
    store.stats().maps.iter().map(|map| (map.name.clone(), contents(&store.encoded(map)))).collect()
}

fn has_v1_files(dir: &Path) -> bool {
    fs::read_dir(dir)
        .unwrap()
        .any(|entry| entry.unwrap().path().extension().is_some_and(|end| end == "mtac-data"))
}

#[test]
fn a_migration_that_is_killed_at_any_step_loses_nothing() {
    let expected = everything(&Store::open_existing(V1_SAMPLE).unwrap());
    assert_eq!(Vec::from_iter(expected.values().map(Model::len)), [4, 2]);
    let (dir, copies) = (copy_of(V1_SAMPLE.as_ref()), Rc::new(RefCell::new(Vec::new())));
    let (path, made) = (dir.path().to_owned(), Rc::clone(&copies));
    let kill = move |step| {
        made.borrow_mut().extend((step != Step::Read).then(|| copy_of(&path)));
        Ok(())
    };
    // The bound makes the large value fill a segment.
    let open = |dir: &Path| Store::builder().max_size(100_000).open(dir);
    assert_eq!(with_hook(kill, || everything(&open(dir.path()))), expected);
    assert!(!has_v1_files(dir.path()) && copies.borrow().len() > 30);
    for (step, copy) in copies.take().iter().enumerate() {
        assert_eq!(everything(&Store::open_existing(copy).unwrap()), expected, "{step}");
        assert_eq!(everything(&open(copy.path())), expected, "{step}");
        map_of(&open(copy.path())).remove(&key(0));
        assert!(!has_v1_files(copy.path()), "{step}");
        assert_eq!(everything(&open(copy.path())), expected, "{step}");
    }
}

#[test]
fn a_migration_that_fails_or_is_overtaken_at_any_step_undoes_nothing() {
    SKIPS_WAITS.set(true);
    let whole = everything(&Store::open_existing(V1_SAMPLE).unwrap());
    let bytes_of =
        |store: &Store| store.bytes("bytes", Token::builder().part("stored sample").build());
    for (fails, stop_at) in
        [false, true].into_iter().flat_map(|fails| (2..50).map(move |at| (fails, at)))
    {
        let (dir, mut steps, has_run) = (copy_of(V1_SAMPLE.as_ref()), 0, Rc::new(Cell::new(false)));
        let (path, ran) = (dir.path().to_owned(), Rc::clone(&has_run));
        let interrupt = move |step| {
            steps += 1;
            if steps > stop_at && fails && step != Step::Read && step != Step::Remove {
                return Err(io::ErrorKind::StorageFull.into());
            }
            if steps > stop_at && !fails && !ran.replace(true) {
                let other = Store::open(&path);
                bytes_of(&other).remove(&key(4));
                other.compact().unwrap();
            }
            Ok(())
        };
        let store = Store::open(&dir);
        assert!(with_hook(interrupt, || bytes_of(&store).get(&key(2))).is_some(), "{stop_at}");
        let mut expected = whole.clone();
        if has_run.get() {
            expected.get_mut("bytes").unwrap().remove(&key(4));
        }
        assert_eq!(
            [everything(&store), everything(&Store::open(&dir))],
            [expected.clone(), expected],
            "{stop_at}"
        );
    }
}
