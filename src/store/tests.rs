//! A long life of a store, in which its steps fail, or are overtaken by another process, and whose
//! clock is moved by hand.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::ops::Range;
use std::path::Path;
use std::rc::Rc;
use std::time::Duration;
use std::{fs, io};

use super::{BytesMap, Store};
use crate::support::faults::{Step, with_hook};
use crate::{Key, Token};

thread_local! {
    static CLOCK: Cell<Option<Duration>> = const { Cell::new(None) };
    static IS_IMPATIENT: Cell<bool> = const { Cell::new(false) };
}

/// The time that a test has set for this thread, or else the real one.
pub(super) fn clock(real: Duration) -> Duration {
    CLOCK.get().unwrap_or(real)
}

/// Whether this thread's writers give up on a stopped one at once.
pub(super) fn is_impatient() -> bool {
    IS_IMPATIENT.get()
}

fn set_clock(seconds: u64) {
    CLOCK.set(Some(Duration::from_secs(1_700_000_000 + seconds)));
}

type Model = BTreeMap<Key, Vec<u8>>;

fn key(number: u32) -> Key {
    Key::from_name(number.to_be_bytes())
}

fn map_of(store: &Store) -> BytesMap {
    store.bytes("map", Token::default())
}

fn contents(map: &BytesMap) -> Model {
    map.iter().map(|(key, value)| (key, value.to_vec())).collect()
}

fn found_in(dir: &Path) -> Model {
    contents(&map_of(&Store::builder().read_only(true).open(dir)))
}

/// Puts or removes a random key among `keys`. Returns it, with its new value.
fn change(map: &BytesMap, random: &mut fastrand::Rng, keys: Range<u32>) -> (Key, Option<Vec<u8>>) {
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

fn size_of(dir: &Path) -> u64 {
    fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path().metadata().unwrap().len()).sum()
}

#[test]
fn the_index_is_made_again_when_a_table_is_damaged() {
    let (dir, mut random, mut model) =
        (tempfile::tempdir().unwrap(), fastrand::Rng::with_seed(1), Model::new());
    for round in 0..12 {
        let map = map_of(&Store::open(&dir));
        (0..400).for_each(|_| note(&mut model, change(&map, &mut random, 0..900)));
        drop(map);
        let paths = fs::read_dir(&dir).unwrap().map(|entry| entry.unwrap().path());
        let path =
            paths.into_iter().find(|path| path.extension().unwrap() == "mtac-table").unwrap();
        let mut bytes = fs::read(&path).unwrap();
        let at = random.usize(..bytes.len());
        bytes[at] ^= 4;
        match round % 4 {
            2 => fs::write(&path, &bytes[..at]),
            3 => fs::remove_file(&path),
            _ => fs::write(&path, bytes),
        }
        .unwrap();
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
    let (seen, mut steps) = (Rc::new(RefCell::new(Vec::new())), 0);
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
    IS_IMPATIENT.set(true);
    let (dir, mut random) = (tempfile::tempdir().unwrap(), fastrand::Rng::with_seed(3));
    let (store, other) = (Store::open(&dir), Store::open(&dir));
    let (model, reader) = (Rc::new(RefCell::new(Model::new())), map_of(&Store::open(&dir)));
    for round in 0..200 {
        let (other, shared, mut chance) = (other.clone(), Rc::clone(&model), random.fork());
        let (mut left, watching) = (3, reader.clone());
        let overtake = move |_| {
            watching.get(&key(0));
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
        assert_eq!(contents(&reader), *model.borrow(), "{round}");
    }
    store.flush().and(other.flush()).unwrap();
}

/// The hook runs inside the writer's call, so a lookup that waited for the writer would never return.
#[test]
fn a_lookup_through_the_same_handle_waits_for_no_step_of_a_writer() {
    let dir = tempfile::tempdir().unwrap();
    let store = Store::builder().max_size(60_000).open(&dir);
    let (map, steps) = (map_of(&store), Rc::new(RefCell::new(Vec::new())));
    map.insert(key(0), b"hot");
    let (reader, seen) = (map.clone(), Rc::clone(&steps));
    let look = move |step| {
        let found = std::thread::scope(|scope| scope.spawn(|| reader.get(&key(0))).join().unwrap());
        assert_eq!(found.as_deref(), Some(&b"hot"[..]), "{step:?}");
        seen.borrow_mut().push(step);
        Ok(())
    };
    with_hook(look, || {
        (1..500).for_each(|number| map.insert(key(number), &[0; 100]));
        store.flush().unwrap();
    });
    assert!(
        [Step::Write, Step::Sync, Step::Rename, Step::Remove]
            .iter()
            .all(|step| steps.borrow().contains(step))
    );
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
        with_hook(fail, || match round % 30 {
            29 => _ = store.compact(),
            _ => note(&mut model, change(&map_of(&store), &mut random, 0..50)),
        });
        let is_right = |(key, value): (&Key, &Vec<u8>)| model.get(key) == Some(value);
        assert!(contents(&map_of(&store)).iter().all(is_right), "{round}");
        reported += u32::from(store.flush().is_err());
        assert!(found_in(dir.path()).iter().all(is_right), "{round}");
    }
    assert!(reported > 30, "{reported}");
    map_of(&store).insert(key(1), b"it works again");
    assert_eq!(found_in(dir.path())[&key(1)], b"it works again");
}

#[test]
fn a_stopped_cleaner_brings_nothing_back_that_went_meanwhile() {
    IS_IMPATIENT.set(true);
    for (disk_is_full, stop_at) in
        [false, true].into_iter().flat_map(|full| (0..12).map(move |at| (full, at)))
    {
        let dir = tempfile::tempdir().unwrap();
        let (store, other) = (Store::open(&dir), Store::builder().max_size(20_000).open(&dir));
        (0..10).for_each(|number| map_of(&store).insert(key(number), &[0; 3000]));
        let (mut writes, has_run) = (0, Rc::new(Cell::new(false)));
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
        assert!(has_run.get());
        assert!(
            found_in(dir.path()).values().all(|value| value == b"new"),
            "{disk_is_full}, {stop_at}"
        );
    }
}

/// Between any two steps, others replace every file.
#[test]
fn a_handle_that_falls_segments_behind_is_not_misled() {
    IS_IMPATIENT.set(true);
    let (dir, mut random) = (tempfile::tempdir().unwrap(), fastrand::Rng::with_seed(5));
    let (store, other) = (Store::open(&dir), Store::open(&dir));
    let mut model = Model::from([(key(9), b"untouched".to_vec())]);
    map_of(&store).insert(key(9), b"untouched");
    for round in 0..200 {
        let (ahead, mut chance) = (other.clone(), random.fork());
        let run_ahead = move |chance: &mut fastrand::Rng| {
            (0..chance.u8(1..3)).for_each(|_| ahead.compact().unwrap())
        };
        if random.bool() {
            run_ahead(&mut chance);
            note(&mut model, change(&map_of(&other), &mut random, 0..3));
        }
        let mut left = 2;
        let overtake = move |_| {
            if left > 0 && chance.u8(..5) == 0 {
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

#[cfg(unix)]
#[test]
fn a_writer_whose_store_is_replaced_at_any_step_brings_no_value_back() {
    IS_IMPATIENT.set(true);
    for stop_at in 0..40 {
        let scratch = tempfile::tempdir().unwrap();
        let dir = scratch.path().join("store");
        let store = Store::open(&dir);
        (0..5).for_each(|number| map_of(&store).insert(key(number), b"old"));
        let (path, mut steps, has_run) = (dir.clone(), 0, Rc::new(Cell::new(false)));
        let ran = Rc::clone(&has_run);
        let replace = move |_| {
            steps += 1;
            if steps > stop_at && !ran.replace(true) {
                fs::remove_dir_all(&path).unwrap();
                (0..3).for_each(|number| map_of(&Store::open(&path)).insert(key(number), b"new"));
            }
            Ok(())
        };
        with_hook(replace, || _ = store.compact());
        let expected: &[u8] = if has_run.get() { b"new" } else { b"old" };
        for found in [found_in(&dir), contents(&map_of(&store))] {
            assert!(found.values().all(|value| value == expected), "{stop_at}");
        }
    }
}

fn copy_of(dir: &Path) -> tempfile::TempDir {
    let copy = tempfile::tempdir().unwrap();
    for entry in fs::read_dir(dir).unwrap().map(Result::unwrap) {
        fs::write(copy.path().join(entry.file_name()), fs::read(entry.path()).unwrap()).unwrap();
    }
    copy
}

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
    IS_IMPATIENT.set(true);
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

#[test]
fn age_goes_by_the_last_use_in_any_process() {
    let dir = tempfile::tempdir().unwrap();
    let aging =
        |seconds| map_of(&Store::builder().max_age(Duration::from_secs(seconds)).open(&dir));
    set_clock(0);
    (1..=2).for_each(|number| aging(10).insert(key(number), b"value"));
    set_clock(3);
    // A handle with a long age records the use, and one with a short age judges by it.
    assert!(aging(60).get(&key(1)).is_some());
    let map = aging(2);
    assert_eq!([1, 2].map(|number| map.get(&key(number)).is_some()), [true, false]);
    assert_eq!(map.iter().count(), 1);
    // Neither a copy nor a larger ring of uses makes a value younger or older.
    (10..200).for_each(|number| map.insert(key(number), b"other"));
    set_clock(4);
    Store::open(&dir).compact().unwrap();
    assert_eq!(
        [1, 2].map(|number| map.iter().any(|(found, _)| found == key(number))),
        [true, false]
    );
    set_clock(6);
    assert_eq!(map.get(&key(1)), None);
}

#[test]
fn a_value_expires_that_long_after_it_was_written_however_it_is_read_or_copied() {
    let dir = tempfile::tempdir().unwrap();
    let store = Store::builder().max_size(1 << 20).open(&dir);
    let (lasting, map) = (map_of(&store), map_of(&store).expire_after(Duration::from_secs(60)));
    set_clock(1000);
    map.insert(key(1), b"expiring");
    lasting.insert(key(2), b"judged by its reader");
    for (now, is_live) in [(999, false), (1000, true), (1030, true), (1059, true), (1060, false)] {
        set_clock(now);
        assert_eq!([1, 2].map(|number| map.get(&key(number)).is_some()), [is_live; 2], "{now}");
        assert_eq!(
            (map.len(), map.is_empty(), map.iter().count()),
            (2 * usize::from(is_live), !is_live, map.len())
        );
        if is_live {
            store.compact().unwrap();
        }
    }
    assert_eq!(*map.get_or_insert_once(key(1), || "again"), *b"again");
    assert_eq!(map.len(), 1);
    set_clock(2000);
    assert_eq!(Vec::from_iter(lasting.iter().map(|(key, _)| key)), [key(2)]);
}

#[test]
fn the_space_of_expired_values_comes_back_through_any_writer() {
    let dir = tempfile::tempdir().unwrap();
    set_clock(0);
    let expiring =
        Store::open(&dir).bytes("expiring", Token::default()).expire_after(Duration::from_secs(60));
    (0..300).for_each(|number| expiring.insert(key(number), &[1; 10_000]));
    drop(expiring);
    let store = Store::open(&dir);
    for (now, sizes) in [(59, 3_000_000..4_000_000), (70, 0..20_000)] {
        set_clock(now);
        map_of(&store).insert(key(0), b"other");
        store.flush().unwrap();
        assert!(sizes.contains(&size_of(dir.path())), "{now}");
    }
}

#[test]
fn the_loss_of_the_head_shows_at_whatever_step_its_creator_died() {
    let (dir, copies) = (tempfile::tempdir().unwrap(), Rc::new(RefCell::new(Vec::new())));
    let map = map_of(&Store::builder().max_size(64_000).open(&dir));
    map.insert(key(0), b"old");
    let (path, made) = (dir.path().to_owned(), Rc::clone(&copies));
    let kill = move |_| {
        made.borrow_mut().push(copy_of(&path));
        Ok(())
    };
    with_hook(kill, || map.insert(key(1), &[0; 4000]));
    for (step, copy) in copies.take().iter().enumerate() {
        let map = map_of(&Store::builder().max_size(64_000).open(copy));
        map.insert(key(0), &[1; 4000]);
        drop(map);
        let paths = fs::read_dir(copy).unwrap().map(|entry| entry.unwrap().path());
        fs::remove_file(
            paths.filter(|path| path.extension().unwrap() == "mtac-log").max().unwrap(),
        )
        .unwrap();
        assert_eq!(found_in(copy.path()).get(&key(0)), None, "{step}");
    }
}
