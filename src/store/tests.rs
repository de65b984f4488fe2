//! A long life of a store, in which its steps fail, are cut short, or are overtaken by another process.
//!
//! In unit tests the index is a deep tree after a few hundred entries.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::path::Path;
use std::rc::Rc;
use std::{fs, io};

use super::format::names::Name;
use super::format::record::HEADER_LEN;
use super::listing::{Listing, path_in};
use super::{BytesMap, Store};
use crate::support::faults::{CUT_NEXT_APPEND, Step, with_hook};
use crate::{Key, Token};

type Model = BTreeMap<Key, Vec<u8>>;

fn key(number: u32) -> Key {
    Key::from_name(number.to_be_bytes())
}

fn map_of(store: &Store) -> BytesMap {
    store.bytes("map", Token::default())
}

fn found_in(dir: &Path) -> Model {
    let store = Store::open_existing(dir).ok();
    store.iter().flat_map(|store| map_of(store).iter()).map(|(k, v)| (k, v.to_vec())).collect()
}

/// Puts or removes a random key among `keys`. Returns it, with its new value.
fn change(
    map: &BytesMap,
    random: &mut fastrand::Rng,
    keys: std::ops::Range<u32>,
) -> (Key, Option<Vec<u8>>) {
    let key = key(random.u32(keys));
    let value =
        (random.u8(..8) > 0).then(|| random.u64(..).to_be_bytes().repeat(random.usize(..30)));
    match &value {
        Some(value) => map.insert(key, value),
        None => map.remove(&key),
    }
    (key, value)
}

fn note(model: &mut Model, (key, value): (Key, Option<Vec<u8>>)) {
    match value {
        Some(value) => model.insert(key, value),
        None => model.remove(&key),
    };
}

#[test]
fn a_deep_index_finds_all_and_is_made_again_when_any_file_of_it_is_damaged() {
    let (dir, mut random, mut model) =
        (tempfile::tempdir().unwrap(), fastrand::Rng::with_seed(1), Model::new());
    let map = map_of(&Store::open(&dir));
    (0..1500).for_each(|_| note(&mut model, change(&map, &mut random, 0..900)));
    drop(map);
    let index_files = || {
        let paths = fs::read_dir(&dir).unwrap().map(|entry| entry.unwrap().path());
        Vec::from_iter(paths.filter(|path| path.extension().unwrap() == "mtac-index"))
    };
    assert!(index_files().len() > 5, "{:?}", index_files());
    for round in 0..8 {
        let path = random.choice(index_files()).unwrap();
        let mut bytes = fs::read(&path).unwrap();
        let at = random.usize(..bytes.len());
        bytes[at] ^= 4;
        if round % 4 == 3 { fs::remove_file(&path) } else { fs::write(&path, bytes) }.unwrap();
        assert_eq!(found_in(dir.path()), model);
        let map = map_of(&Store::open(&dir));
        assert!(
            (0..900)
                .map(key)
                .all(|key| map.get(&key).as_deref() == model.get(&key).map(|v| &v[..]))
        );
    }
}

/// The files at each step are what a writer that died there would leave.
#[test]
fn a_writer_that_dies_at_any_step_loses_nothing() {
    let (dir, mut random) = (tempfile::tempdir().unwrap(), fastrand::Rng::with_seed(2));
    let (store, mut model) = (Store::open(&dir), Model::new());
    let seen = Rc::new(RefCell::new(Vec::new()));
    let mut steps = 0;
    for round in 0..200 {
        let (path, noted) = (dir.path().to_owned(), Rc::clone(&seen));
        let look = move |step| {
            noted.borrow_mut().extend((step != Step::Read).then(|| found_in(&path)));
            Ok(())
        };
        let before = model.clone();
        with_hook(look, || match round % 70 {
            69 => store.compact().unwrap(),
            _ => note(&mut model, change(&map_of(&store), &mut random, 0..80)),
        });
        steps += seen.borrow().len();
        assert!(seen.take().iter().all(|found| *found == before || *found == model), "{round}");
    }
    assert!(steps > 300, "{steps}");
}

#[test]
fn a_writer_that_is_stopped_at_any_step_neither_loses_nor_undoes_anything() {
    let (dir, mut random) = (tempfile::tempdir().unwrap(), fastrand::Rng::with_seed(3));
    let (store, other) = (Store::open(&dir), Store::open(&dir));
    let model = Rc::new(RefCell::new(Model::new()));
    for round in 0..300 {
        let (other, shared, mut chance) = (other.clone(), Rc::clone(&model), random.fork());
        let mut left = 3;
        let overtake = move |_| {
            if left > 0 && chance.u8(..3) == 0 {
                left -= 1;
                for _ in 0..chance.u8(1..6) {
                    note(&mut shared.borrow_mut(), change(&map_of(&other), &mut chance, 0..40));
                }
                (0..chance.u8(..24).saturating_sub(21)).for_each(|_| other.compact().unwrap());
            }
            Ok(())
        };
        // A compaction moves the very keys that the other one changes.
        let changed = with_hook(overtake, || match round % 6 {
            5 => store.compact().map(|()| None).unwrap(),
            _ => Some(change(&map_of(&store), &mut random, 40..80)),
        });
        changed.into_iter().for_each(|changed| note(&mut model.borrow_mut(), changed));
        assert_eq!(found_in(dir.path()), *model.borrow(), "{round}");
    }
    store.flush().and(other.flush()).unwrap();
}

#[test]
fn failing_steps_cost_only_misses_and_are_reported() {
    let (dir, mut random) = (tempfile::tempdir().unwrap(), fastrand::Rng::with_seed(4));
    let (store, mut model, mut reported) = (Store::open(&dir), Model::new(), 0);
    for round in 0..400 {
        let mut chance = random.fork();
        let odds = chance.u8(2..40);
        let fail = move |_| {
            if chance.u8(..odds) == 0 { Err(io::ErrorKind::StorageFull.into()) } else { Ok(()) }
        };
        CUT_NEXT_APPEND.set((round % 7 == 0).then(|| random.usize(..2 * HEADER_LEN)));
        with_hook(fail, || match round % 30 {
            29 => _ = store.compact(),
            _ => note(&mut model, change(&map_of(&store), &mut random, 0..50)),
        });
        CUT_NEXT_APPEND.set(None);
        let is_right = |(key, value): (Key, &[u8])| model.get(&key).is_some_and(|own| own == value);
        assert!(map_of(&store).iter().all(|(key, value)| is_right((key, &value))), "{round}");
        reported += u32::from(store.flush().is_err());
        assert!(found_in(dir.path()).iter().all(|(key, value)| is_right((*key, value))), "{round}");
    }
    assert!(reported > 30, "{reported}");
    map_of(&store).insert(key(1), b"it works again");
    assert_eq!(found_in(dir.path())[&key(1)], b"it works again");
}

/// The other process has seen the values go, so it has no reason to write that it removes them.
#[test]
fn a_stopped_clean_up_brings_nothing_back_that_went_meanwhile() {
    for (disk_is_full, stop_at) in
        [false, true].into_iter().flat_map(|full| (0..6).map(move |at| (full, at)))
    {
        let dir = tempfile::tempdir().unwrap();
        let (store, other) = (Store::open(&dir), Store::builder().max_size(20_000).open(&dir));
        (0..10).for_each(|number| map_of(&store).insert(key(number), &[0; 3000]));
        let (mut writes, has_run) = (0, Rc::new(std::cell::Cell::new(false)));
        let ran = Rc::clone(&has_run);
        let overtake = move |step| {
            writes += usize::from(step == Step::Write);
            if writes == stop_at + 1 && !ran.replace(true) {
                let mut refusals = if disk_is_full { 3 } else { 0 };
                let fail = move |step| match step {
                    Step::Write if refusals > 0 => {
                        refusals -= 1;
                        Err(io::ErrorKind::StorageFull.into())
                    }
                    _ => Ok(()),
                };
                with_hook(fail, || map_of(&other).insert(key(0), b"new"));
                (1..10).for_each(|number| map_of(&other).remove(&key(number)));
            }
            Ok(())
        };
        with_hook(overtake, || store.compact().unwrap());
        let is_newest = found_in(dir.path()).values().all(|value| value == b"new");
        assert_eq!(is_newest, has_run.get(), "{disk_is_full}, {stop_at}");
    }
}

/// Between any two steps, others replace every file, and one who is late makes the old ones anew.
#[test]
fn a_writer_that_falls_files_behind_is_not_misled_by_ghosts() {
    let (dir, mut random) = (tempfile::tempdir().unwrap(), fastrand::Rng::with_seed(5));
    let (store, other) = (Store::open(&dir), Store::open(&dir));
    let mut model = Model::from([(key(9), b"untouched".to_vec())]);
    map_of(&store).insert(key(9), b"untouched");
    for round in 0..400 {
        let (ahead, path, mut chance) = (other.clone(), dir.path().to_owned(), random.fork());
        let run_ahead = move |chance: &mut fastrand::Rng| {
            (0..chance.u8(1..3)).for_each(|_| ahead.compact().unwrap());
            let (first, _) = Listing::of(&path).unwrap().data().next().unwrap();
            for number in (first.saturating_sub(3)..first).filter(|_| chance.bool()) {
                fs::write(path_in(&path, Name::Data(number)), "").unwrap();
            }
        };
        if random.bool() {
            run_ahead(&mut chance);
            note(&mut model, change(&map_of(&other), &mut random, 0..3));
        }
        let mut left = 2;
        let overtake = move |_| {
            if left > 0 && chance.u8(..8) == 0 {
                left -= 1;
                run_ahead(&mut chance);
            }
            Ok(())
        };
        with_hook(overtake, || match round % 4 {
            0 => note(&mut model, change(&map_of(&store), &mut random, 0..3)),
            1 => note(&mut model, change(&map_of(&Store::open(&dir)), &mut random, 0..3)),
            2 => Store::verify(&dir, |problem| panic!("{round}: {problem}")).unwrap(),
            _ => assert_eq!(found_in(dir.path()).get(&key(9)), model.get(&key(9)), "{round}"),
        });
        assert_eq!(found_in(dir.path()), model, "{round}");
    }
    store.flush().and(other.flush()).unwrap();
}
