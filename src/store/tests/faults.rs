//! A store whose steps fail, or are overtaken by another process.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::{fs, io};

use super::{Model, change, contents, copy_of, found_in, key, map_of, note};
use crate::Key;
use crate::store::Store;
use crate::support::faults::{SKIPS_WAITS, Step, with_hook};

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
    SKIPS_WAITS.set(true);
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
    SKIPS_WAITS.set(true);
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
    SKIPS_WAITS.set(true);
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
    SKIPS_WAITS.set(true);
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

/// A writer on another route sees no lock on this one's temporary files, and so may remove them.
#[cfg(unix)]
#[test]
fn the_loss_of_the_head_shows_although_a_temporary_file_was_removed() {
    let dir = tempfile::tempdir().unwrap();
    map_of(&Store::open(&dir)).insert(key(0), b"old");
    let [first, head] = [0, 1].map(|number| dir.path().join(format!("0-{number:08}.mtac-log")));
    // A segment with a second link is copied before it is marked.
    fs::hard_link(first, dir.path().join("backup")).unwrap();
    let (path, next, has_run) = (dir.path().to_owned(), head.clone(), Rc::new(Cell::new(false)));
    let ran = Rc::clone(&has_run);
    let sweep = move |step| {
        if step == Step::Rename && next.exists() && !ran.replace(true) {
            crate::store::directory::Directory::open(&path.as_path().into())?
                .1
                .temporary
                .iter()
                .try_for_each(fs::remove_file)?;
        }
        Ok(())
    };
    with_hook(sweep, || map_of(&Store::open(&dir)).insert(key(0), b"new"));
    assert!(has_run.get() && found_in(dir.path())[&key(0)] == b"new");
    fs::remove_file(head).unwrap();
    assert_eq!(found_in(dir.path()).get(&key(0)), None);
}
