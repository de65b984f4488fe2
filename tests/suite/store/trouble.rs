//! Damage, and directories that cannot be used.

use std::fs;
#[cfg(unix)]
use std::path::Path;

use mtac::store::Store;

use super::{FIRST_SEGMENT, found, map_of, open, value};
use crate::support::{Run, Sandbox, child_dir, key, names_in, rounds};

/// Key 0 is removed, 1 overwritten and 2 untouched, once under the index and once after it.
fn write_history(sandbox: &Sandbox) {
    let store = Store::builder().max_size(400_000).open(sandbox.path("good"));
    let map = map_of(&store);
    (0..6).for_each(|number| map.insert(key(number), b"old"));
    map.get(&key(2)).unwrap();
    for first in [0, 3] {
        map.remove(&key(first));
        map.insert(key(first + 1), b"new");
        if first == 0 {
            // Its copies come after the first ones, and must not hide what follows them.
            store.compact().unwrap();
            // Enough records for an index table.
            (0..260).for_each(|_| map.remove(&key(100)));
            store.flush().unwrap();
        }
    }
    store.flush().unwrap();
}

#[test]
fn any_damage_to_any_file_gives_the_newest_value_or_a_miss() {
    let sandbox = Sandbox::new();
    write_history(&sandbox);
    let names = names_in(&sandbox.path("good"));
    assert_eq!(names.len(), 5, "{names:?}");
    let (mut hits, mut cases, mut reported) = (0, 0, 0);
    for name in &names {
        let good = sandbox.read(format!("good/{name}"));
        let copies = crate::engine::damage::damaged_copies(&good);
        let step = good.len() / rounds(if cfg!(unix) { 8 } else { 1 }, 1000) as usize;
        for damaged in copies.step_by(step | 1).map(Some).chain([None]) {
            cases += 1;
            let dir = format!("case-{cases}");
            for other in &names {
                let bytes = if other == name {
                    damaged.clone()
                } else {
                    Some(sandbox.read(format!("good/{other}")))
                };
                bytes.map(|bytes| sandbox.write(format!("{dir}/{other}"), bytes));
            }
            let dir = sandbox.path(dir);
            let mut is_reported = false;
            Store::verify(&dir, |_| is_reported = true).unwrap();
            reported += u32::from(is_reported);
            // One that may not mend it, one that does, and one that comes after.
            for store in [Store::open_existing(&dir).unwrap(), Store::open(&dir), Store::open(&dir)]
            {
                for (number, newest) in
                    (0..6).zip([None, Some(b"new"), Some(b"old")].into_iter().cycle())
                {
                    let found = map_of(&store).get(&key(number));
                    assert!(
                        found.is_none() || found.as_deref() == newest.map(|v| &v[..]),
                        "{name}, {cases}"
                    );
                    hits += u32::from(found.is_some());
                    assert!(found.is_some() || newest.is_none() || is_reported, "{name}, {cases}");
                }
            }
            open(&dir).insert(key(9), b"it works again");
            assert!(open(&dir).get(&key(9)).is_some(), "{name}, {cases}");
            fs::remove_dir_all(dir).unwrap();
        }
    }
    assert!(hits > cases && reported > cases / 4, "{hits} hits and {reported} reports in {cases}");
}

#[test]
fn whatever_an_unfinished_rm_leaves_has_no_outdated_value() {
    for is_flushed in [false, true] {
        let sandbox = Sandbox::new();
        let store = Store::builder().max_size(1 << 20).open(sandbox.path("whole"));
        let map = map_of(&store);
        map.insert(key(1), b"removed");
        for version in 0..35 {
            map.insert(key(0), &value(version, 4000));
        }
        map.remove(&key(1));
        if is_flushed {
            store.flush().unwrap();
        }
        let mut names = names_in(&sandbox.path("whole"));
        names.retain(|name| name.contains(".mtac-"));
        assert!(names.contains(&"0-00000002.mtac-log".into()) && names.len() < 7, "{names:?}");
        for subset in 1..1 << names.len() {
            let left = format!("left-{subset}");
            for (_, name) in names.iter().enumerate().filter(|(at, _)| subset >> at & 1 == 1) {
                sandbox.write(format!("{left}/{name}"), sandbox.read(format!("whole/{name}")));
            }
            let (dir, mut is_reported) = (sandbox.path(left), false);
            let has_last = dir.join("0-00000002.mtac-log").exists();
            Store::verify(&dir, |_| is_reported = true).unwrap();
            assert!(has_last || is_reported, "{subset:b} of {names:?}");
            for store in [Store::open_existing(&dir).unwrap(), Store::open(&dir)] {
                let newest = map_of(&store).get(&key(0)).map(|found| *found == value(34, 4000));
                assert!(newest.is_none_or(|is| is), "{subset:b} of {names:?}");
                assert_eq!(map_of(&store).get(&key(1)), None, "{subset:b} of {names:?}");
            }
        }
    }
}

#[test]
fn rot_in_one_value_costs_only_that_value() {
    let sandbox = Sandbox::new();
    (1..=3).for_each(|number| open(&sandbox.dir()).insert(key(number), &[number as u8; 100]));
    for rotten in [3, 1] {
        let mut bytes = sandbox.read(FIRST_SEGMENT);
        let at = bytes.windows(100).position(|bytes| bytes == [rotten; 100]).unwrap();
        bytes[at] = 0;
        sandbox.write(FIRST_SEGMENT, bytes);
        assert_eq!(open(&sandbox.dir()).get(&key(rotten.into())), None);
        open(&sandbox.dir()).insert(key(4), b"later");
    }
    Store::open(sandbox.dir()).compact().unwrap();
    assert_eq!(
        [1, 2, 3, 4].map(|n| open(&sandbox.dir()).get(&key(n)).is_some()),
        [false, true, false, true]
    );
}

#[test]
fn a_file_in_the_directorys_place_and_other_files_in_it_stay_as_they_are() {
    let sandbox = Sandbox::new();
    let store = Store::open(sandbox.write("file", "mine"));
    assert_eq!(*map_of(&store).get_or_insert_with(key(1), || "computed"), *b"computed");
    assert_eq!(store.flush().unwrap_err().path(), Some(&*sandbox.path("file")));

    let others = [
        "file",
        "0.mtac-data",
        "00000000.data",
        "0000FFFF.mtac-data",
        "0-0.mtac-log",
        "sub/00000000.mtac-data",
    ];
    others.iter().for_each(|name| _ = sandbox.write(name, "mine"));
    let store = Store::builder().max_size(10_000).open(sandbox.dir());
    (0..100).for_each(|number| map_of(&store).insert(key(number), &value(number, 1000)));
    store.compact().unwrap();
    assert!(others.iter().all(|name| sandbox.read(name) == b"mine"));
}

#[cfg(unix)]
#[test]
fn a_read_only_store_answers_and_hides_what_was_to_be_replaced() {
    if let Some(dir) = child_dir() {
        if crate::support::is_root() {
            // SAFETY: the call takes no pointer.
            assert_eq!(unsafe { libc::setuid(65534) }, 0);
        }
        let store = Store::builder().max_size(1 << 20).open(dir.join("good"));
        let map = map_of(&store);
        assert_eq!(map.iter().count(), 4);
        store.flush().unwrap();
        map.insert(key(1), b"newer");
        map.insert(key(9), b"first");
        map.remove(&key(2));
        assert_eq!(
            [1, 2, 4, 9].map(|number| map.get(&key(number)).is_some()),
            [false, false, true, false]
        );
        assert!(store.flush().unwrap_err().to_string().ends_with("good: Permission denied"));
        map.clear();
        return assert_eq!(map.iter().count(), 0);
    }
    let sandbox = Sandbox::new();
    write_history(&sandbox);
    sandbox.shell("chmod -R a+rX,a-w .").ok();
    sandbox.this_test().ok();
    assert_eq!(open(&sandbox.path("good")).iter().count(), 4);
}

/// After `lose` has taken the last file from under a writer, that one overwrites another's value.
#[cfg(unix)]
fn assert_the_later_write_wins(dir: &Path, lose: impl Fn(&Store)) {
    let (earlier, later) = (Store::open(dir), Store::open(dir));
    map_of(&later).insert(key(0), b"first");
    later.flush().unwrap();
    lose(&earlier);
    map_of(&earlier).insert(key(1), b"old");
    map_of(&later).insert(key(1), b"new");
    assert_eq!(open(dir).get(&key(1)).as_deref(), Some(&b"new"[..]));
}

#[cfg(unix)]
#[test]
fn no_write_is_outlived_by_an_earlier_one_when_the_last_file_is_deleted() {
    let dir = Sandbox::new();
    assert_the_later_write_wins(&dir.dir(), |_| fs::remove_file(dir.path(FIRST_SEGMENT)).unwrap());
}

#[test]
fn a_handle_that_has_read_the_last_file_never_goes_back_behind_it() {
    let sandbox = Sandbox::new();
    let map = map_of(&Store::builder().max_size(1 << 20).open(sandbox.dir()));
    map.insert(key(0), b"old");
    (1..50).for_each(|number| map.insert(key(number), &value(number, 2000)));
    map.insert(key(0), b"new");
    assert_eq!(names_in(&sandbox.dir()), [FIRST_SEGMENT, "0-00000001.mtac-log"]);
    let mut head = sandbox.read("0-00000001.mtac-log");
    fs::rename(sandbox.path("0-00000001.mtac-log"), sandbox.path("away")).unwrap();
    // To any other handle this is a power cut.
    head[116..].fill(0);
    sandbox.write("0-00000001.mtac-log", head);
    crate::support::wait_until("the handle notices", || {
        found(&map, 0).is_none_or(|value| {
            assert_eq!(value, b"new");
            false
        })
    });
    map.insert(key(0), b"it works again");
    assert_eq!(open(&sandbox.dir()).get(&key(0)).as_deref(), Some(&b"it works again"[..]));
}

#[test]
fn one_flipped_bit_costs_at_most_one_value() {
    for is_flushed in [false, true] {
        let sandbox = Sandbox::new();
        let store = Store::builder().max_size(12_000).open(sandbox.path("good"));
        let map = map_of(&store);
        (0..8).for_each(|number| map.insert(key(number), b"old"));
        (0..6).for_each(|number| map.insert(key(number), &value(number, 30)));
        map.remove(&key(6));
        store.bytes("other", mtac::Token::default()).clear();
        if is_flushed {
            store.flush().unwrap();
        }
        let newest = Vec::from_iter((0..8).map(|number| found(&map, number)));
        drop((map, store));
        let dir = sandbox.path("good");
        assert!(super::segments_in(&dir).len() > 1);
        for name in names_in(&dir) {
            let (path, good) = (dir.join(&name), sandbox.read(format!("good/{name}")));
            for bit in
                (0..good.len() * 8).step_by(rounds(if cfg!(unix) { 5 } else { 101 }, 1) as usize)
            {
                let flip = |mask: u8| {
                    use std::io::{Seek, SeekFrom, Write};
                    let mut file = fs::File::options().write(true).open(&path).unwrap();
                    file.seek(SeekFrom::Start(bit as u64 / 8)).unwrap();
                    file.write_all(&[good[bit / 8] ^ mask]).unwrap();
                };
                flip(1 << (bit % 8));
                let map = map_of(&Store::builder().read_only(true).open(&dir));
                let changed =
                    (0..).zip(&newest).map(|(number, newest)| (found(&map, number), newest));
                let changed = Vec::from_iter(changed.filter(|(found, newest)| found != *newest));
                assert!(
                    matches!(changed[..], [] | [(None, _)]),
                    "bit {bit} of {name}: {changed:?}"
                );
                flip(0);
            }
        }
    }
}

#[cfg(unix)]
#[test]
fn a_refused_insert_takes_the_older_value_from_a_handle_that_has_its_deleted_segment_mapped() {
    for deleted in 0..2 {
        let sandbox = Sandbox::new();
        let open = || map_of(&Store::builder().max_size(64_000).open(sandbox.dir()));
        let reader = open();
        // Each value fills a segment, and many lookups make the reader map it.
        (0..4).for_each(|number| reader.insert(key(number), &value(number, 3900)));
        (0..20).for_each(|_| assert!(found(&reader, deleted).is_some()));
        let holds_it = |path: &std::path::PathBuf| {
            fs::read(path).unwrap().windows(20).any(|bytes| bytes == key(deleted).as_bytes())
        };
        let segment = super::segments_in(&sandbox.dir()).into_iter().find(holds_it);
        fs::remove_file(segment.unwrap()).unwrap();
        assert!(found(&reader, deleted).is_some());
        open().insert(key(deleted), &[0; 65_000]);
        assert_eq!(found(&reader, deleted), None, "{deleted}");
    }
}
