//! Damage, full disks and directories that cannot be used.

use std::fs;
#[cfg(unix)]
use std::path::Path;

use mtac::store::{MAX_VALUE_LEN, Store};

use super::{map_of, open, value};
use crate::support::{Run, Sandbox, child_dir, key, names_in, rounds};

/// Key 0 is removed, 1 overwritten and 2 untouched, once under the index and once after it.
fn write_history(sandbox: &Sandbox) {
    let store = Store::open(sandbox.path("good"));
    let map = map_of(&store);
    (0..6).for_each(|number| map.insert(key(number), b"old"));
    for first in [0, 3] {
        map.remove(&key(first));
        map.insert(key(first + 1), b"new");
        if first == 0 {
            // Its copies come after the first ones, and must not hide what follows them.
            store.compact().unwrap();
        }
    }
    store.flush().unwrap();
}

#[test]
fn any_damage_to_any_file_gives_the_newest_value_or_a_miss() {
    let sandbox = Sandbox::new();
    write_history(&sandbox);
    let names = names_in(&sandbox.path("good"));
    assert_eq!(names.len(), 3, "{names:?}");
    let (mut hits, mut cases, mut reported) = (0, 0, 0);
    for name in &names {
        let good = sandbox.read(format!("good/{name}"));
        let copies = crate::engine::damage::damaged_copies(&good);
        for damaged in copies
            .step_by(rounds(if cfg!(unix) { 7 } else { 211 }, 1) as usize)
            .map(Some)
            .chain([None])
        {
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
    assert!(hits > cases && reported > cases / 2, "{hits} hits and {reported} reports in {cases}");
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
        let names = names_in(&sandbox.path("whole"));
        assert!(names.contains(&"00000002.mtac-data".into()) && names.len() < 7, "{names:?}");
        for subset in 1..1 << names.len() {
            let left = format!("left-{subset}");
            for (_, name) in names.iter().enumerate().filter(|(at, _)| subset >> at & 1 == 1) {
                sandbox.write(format!("{left}/{name}"), sandbox.read(format!("whole/{name}")));
            }
            let (dir, mut is_reported) = (sandbox.path(left), false);
            let has_last = dir.join("00000002.mtac-data").exists();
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
        let mut bytes = sandbox.read("00000000.mtac-data");
        let at = bytes.windows(100).position(|bytes| bytes == [rotten; 100]).unwrap();
        bytes[at] = 0;
        sandbox.write("00000000.mtac-data", bytes);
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

    let others =
        ["file", "0.mtac-data", "00000000.data", "0000FFFF.mtac-data", "sub/00000000.mtac-data"];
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

#[cfg(target_os = "linux")]
fn small_disk(sandbox: &Sandbox) -> Option<crate::support::Mount> {
    crate::support::Mount::new(sandbox, "disk", "mount -t tmpfs -o size=600k none disk")
}

#[cfg(target_os = "linux")]
#[test]
fn a_full_disk_costs_only_misses() {
    let sandbox = Sandbox::new();
    let Some(_mount) = small_disk(&sandbox) else { return };
    let (dir, mut random) = (sandbox.path("disk/store"), fastrand::Rng::with_seed(3));
    let (store, mut newest, mut failures) = (Store::open(&dir), [0; 20], 0);
    for count in 1..400 {
        if count % 40 == 20 {
            fs::write(sandbox.path("disk/filler"), vec![1; 700 << 10]).unwrap_err();
        } else if count % 40 == 0 {
            fs::remove_file(sandbox.path("disk/filler")).unwrap();
        }
        let number = random.usize(..newest.len());
        map_of(&store).insert(key(number as u32), &value(count, random.usize(4..9000)));
        newest[number] = count;
        for (number, newest) in (0..).zip(newest) {
            let found = open(&dir).get(&key(number));
            assert!(found.is_none_or(|found| found[..4] == newest.to_be_bytes()), "after {count}");
        }
        failures += u32::from(store.flush().is_err());
    }
    assert!(failures > 5, "{failures}");
}

#[cfg(target_os = "linux")]
#[test]
fn on_a_full_disk_only_a_map_with_values_takes_others_with_it() {
    let sandbox = Sandbox::new();
    let Some(_mount) = small_disk(&sandbox) else { return };
    let dir = sandbox.path("disk/store");
    let store = Store::open(&dir);
    let named = |name| store.bytes(name, mtac::Token::default());
    map_of(&store).insert(key(1), b"kept");
    named("emptied").insert(key(1), b"gone");
    named("emptied").clear();
    fs::write(sandbox.path("disk/filler"), vec![1; 700 << 10]).unwrap_err();
    for _ in 0..100 {
        ["emptied", "unused"].into_iter().for_each(|name| named(name).clear());
    }
    assert!(store.flush().is_err());
    assert_eq!(open(&dir).get(&key(1)).as_deref(), Some(&b"kept"[..]));
    map_of(&store).clear();
    assert!(open(&dir).get(&key(1)).is_none());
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
    assert_the_later_write_wins(&dir.dir(), |_| {
        fs::remove_file(dir.path("00000000.mtac-data")).unwrap()
    });
}

#[cfg(target_os = "linux")]
#[test]
fn nor_when_a_full_disk_takes_it() {
    let sandbox = Sandbox::new();
    let Some(_mount) = small_disk(&sandbox) else { return };
    let (dir, filler) = (sandbox.path("disk/store"), sandbox.path("disk/filler"));
    assert_the_later_write_wins(&dir, |store| {
        // Up to the end of a page, so that not even a seal fits.
        let data = dir.join("00000000.mtac-data");
        let room = (64 << 10) - data.metadata().unwrap().len() as usize;
        map_of(store).insert(key(2), &vec![1; room - 44]);
        fs::write(&filler, vec![1; 700 << 10]).unwrap_err();
        map_of(store).remove(&key(2));
        assert!(!data.exists());
        fs::remove_file(&filler).unwrap();
    });
}

#[test]
fn a_value_of_256_mib_is_kept_and_one_past_the_limit_is_not() {
    let sandbox = Sandbox::new();
    let mut large = vec![0; 256 << 20];
    large[200 << 20] = 1;
    open(&sandbox.dir()).insert(key(1), &large);
    assert!(open(&sandbox.dir()).get(&key(1)).as_deref() == Some(&large));
    open(&sandbox.dir()).insert(key(1), &vec![0; MAX_VALUE_LEN + 1]);
    assert!(open(&sandbox.dir()).get(&key(1)).is_none());
}

#[cfg(unix)]
#[test]
fn an_overwrite_amid_a_lack_of_descriptors_still_takes_the_older_value() {
    use rustix::process::{Resource, Rlimit, setrlimit};
    let Some(dir) = child_dir() else { return drop(Sandbox::new().this_test().ok()) };
    setrlimit(Resource::Nofile, Rlimit { current: Some(40), maximum: Some(40) }).unwrap();
    let (used, unused) = (open(&dir), open(&dir));
    (0..3).for_each(|number| used.insert(key(number), b"old"));
    let hoard = Vec::from_iter(std::iter::from_fn(|| fs::File::open(&dir).ok()));
    crate::support::settle();
    used.insert(key(0), b"new");
    unused.insert(key(1), b"new");
    std::mem::forget(used);
    drop((hoard, unused));
    let found = [0, 1, 2].map(|number| open(&dir).get(&key(number)).map(|value| value.to_vec()));
    assert_eq!(found, [Some(b"new".to_vec()), None, Some(b"old".to_vec())]);
}

#[cfg(target_os = "linux")]
#[test]
fn writers_share_a_store_on_a_fuse_mount() {
    if let Some(dir) = child_dir() {
        return std::thread::scope(|scope| {
            for writer in 0..4 {
                let map = open(&dir.join("fuse"));
                scope.spawn(move || {
                    (0..800).for_each(|n| map.insert(key(n * 4 + writer), &value(n, 5000)))
                });
            }
        });
    }
    let sandbox = Sandbox::new();
    let mount = crate::support::Mount::new(&sandbox, "fuse", "mkdir real; bindfs real fuse");
    let Some(_mount) = mount else { return };
    sandbox.this_test().ok();
    assert_eq!(open(&sandbox.path("fuse")).iter().count(), 3200);
}

#[test]
fn a_handle_that_has_read_the_last_file_never_goes_back_behind_it() {
    let sandbox = Sandbox::new();
    let map = map_of(&Store::builder().max_size(1 << 20).open(sandbox.dir()));
    map.insert(key(0), b"old");
    (1..50).for_each(|number| map.insert(key(number), &value(number, 2000)));
    map.insert(key(0), b"new");
    assert_eq!(names_in(&sandbox.dir()), ["00000000.mtac-data", "00000001.mtac-data"]);
    fs::rename(sandbox.path("00000001.mtac-data"), sandbox.path("away")).unwrap();
    // To any other handle this is a power cut.
    sandbox.write("00000001.mtac-data", "");
    std::thread::sleep(std::time::Duration::from_millis(100));
    assert_eq!(map.get(&key(0)), None);
    map.insert(key(0), b"it works again");
    assert_eq!(open(&sandbox.dir()).get(&key(0)).as_deref(), Some(&b"it works again"[..]));
}
