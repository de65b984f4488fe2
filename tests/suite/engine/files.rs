//! What a cache makes of the file that it finds, and what it leaves.

#[cfg(unix)]
use std::os::unix::fs::{MetadataExt, symlink};
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering};
use std::{fs, io};

use mtac::{Cache, ErrorKind, Options, SharedCache, Status, Token, Validity};

use super::{open, save, sorted_records, sorted_values, table_bytes};
use crate::support::{Run, Sandbox, key, names_in};
#[cfg(unix)]
use crate::support::{mode_of, set_mode};

#[test]
fn an_unusable_file_is_an_empty_cache_that_says_why() {
    let sandbox = Sandbox::new();
    let good = table_bytes([(key(1), 1)]);
    let with = |offset: usize, byte| [&good[..offset], &[byte], &good[offset + 1..]].concat();
    let other_token = Token::new(std::array::from_fn(|i| u8::from(i == 19)));
    assert_eq!(open(&sandbox.path("table")).status(), Status::Missing);
    for (bytes, status) in [
        (Vec::new(), Status::Short),
        (good[..31].to_vec(), Status::Short),
        (with(0, b'X'), Status::Foreign),
        (with(7, 2), Status::WrongVersion { found: 2 }),
        (with(11, 3), Status::WrongWidth { expected: 4, found: 3 }),
        (with(31, 1), Status::Stale { expected: Token::default(), found: other_token }),
    ] {
        let path = sandbox.write("table", &bytes);
        let cache = open(&path);
        assert_eq!((cache.status(), cache.get(&key(1)), cache.iter().count()), (status, None, 0));

        let mut careful = Options::new().replace_incompatible(false).open(&path, Validity::none());
        careful.insert(key(2), 2_u32);
        assert_eq!(careful.flush().unwrap_err().kind(), ErrorKind::Incompatible);
        drop(careful);
        assert_eq!(sandbox.read("table"), bytes);

        save(cache, [2]);
        assert_eq!(sandbox.read("table"), table_bytes([(key(2), 2)]));
    }
}

#[cfg(unix)]
#[test]
fn an_unreadable_file_is_not_replaced() {
    let sandbox = Sandbox::new();
    let path = sandbox.write("table", table_bytes([(key(1), 1)]));
    set_mode(&sandbox.dir(), 0o777);
    set_mode(&path, 0o000);
    let line = format!("{} 00000002\n", key(2));
    sandbox
        .unprivileged_mtac("load table --force")
        .fed(line)
        .exits(2)
        .says("table: cannot save: Permission denied");
    set_mode(&path, 0o644);
    assert_eq!(sorted_values(&path), [1]);
}

#[cfg(unix)]
#[test]
fn a_directory_or_fifo_in_the_way_is_a_miss_and_stays() {
    let sandbox = Sandbox::new();
    sandbox.shell("mkdir dir; mkfifo fifo; ln -s loop loop").ok();
    for name in ["dir", "fifo", "loop"] {
        let mut cache = open(&sandbox.path(name));
        assert!(matches!(cache.status(), Status::Unreadable(_)), "{name}");
        assert_eq!(cache.get_or_insert_with(key(1), || 5), 5);
        assert!(cache.flush().unwrap_err().to_string().contains(name));
    }
    sandbox.shell("test -d dir; test -p fifo; test -h loop").ok();
    assert_eq!(
        open(&sandbox.path("fifo/table")).status(),
        Status::Unreadable(io::ErrorKind::NotADirectory)
    );
}

#[test]
fn the_file_is_not_looked_at_before_first_use() {
    let sandbox = Sandbox::new();
    let cache = open(&sandbox.path("table"));
    save(open(&sandbox.path("table")), [1]);
    assert_eq!(cache.get(&key(1)), Some(1));
}

#[cfg(unix)]
#[test]
fn nothing_is_written_when_nothing_changed() {
    let sandbox = Sandbox::new();
    let path = sandbox.path("made/on/demand");
    save(open(&path), []);
    assert_eq!(names_in(&sandbox.dir()), [""; 0]);

    save(open(&path), [1, 2]);
    // Held open, so that a new file could not get the same number.
    let before = fs::File::open(&path).unwrap();
    let mut cache = open(&path);
    cache.remove(&key(3));
    save(cache, [1]);
    open(&path).compact().unwrap();
    assert_eq!(path.metadata().unwrap().ino(), before.metadata().unwrap().ino());
    assert_eq!(names_in(path.parent().unwrap()), ["demand"]);
}

#[cfg(unix)]
#[test]
fn a_new_file_follows_the_umask_and_a_replaced_one_keeps_its_mode() {
    let sandbox = Sandbox::new();
    let load = |umask, flag, number| {
        let script = format!("umask {umask}; exec $MTAC load table {flag}");
        sandbox.shell(&script).fed(format!("{} 00", key(number))).ok()
    };
    load("027", "", 1);
    assert_eq!(mode_of(&sandbox.path("table")), 0o640);
    set_mode(&sandbox.path("table"), 0o664);
    load("077", "", 2);
    load("077", "--incremental", 3);
    assert_eq!(["table", "table.mtac-delta"].map(|name| mode_of(&sandbox.path(name))), [0o664; 2]);
}

#[cfg(unix)]
#[test]
fn a_link_to_a_table_stays_a_link() {
    let sandbox = Sandbox::new();
    symlink("table", sandbox.path("link")).unwrap();
    save(open(&sandbox.path("link")), [1]);
    save(super::open_incremental(&sandbox.path("link")), [2]);
    assert!(sandbox.path("link").is_symlink());
    assert_eq!(sorted_values(&sandbox.path("table")), [1, 2]);
}

#[test]
fn an_unsorted_file_only_misses_and_the_next_save_sorts_it() {
    let sandbox = Sandbox::new();
    let sorted = sorted_records(0..100_000);
    // The order is checked in blocks of 2 MiB, so the swaps straddle their edge.
    let edge = (2 << 20) / 24;
    for at in [0, edge - 2, edge - 1, edge, sorted.len() - 2] {
        let mut records = sorted.clone();
        records.swap(at, at + 1);
        let path = sandbox.write("table", table_bytes(records));
        save(open(&path), [100_000]);
        assert!(sandbox.read("table") == table_bytes(sorted_records(0..=100_000)), "swap at {at}");
    }

    let mut shuffled = sorted_records(0..3000);
    fastrand::Rng::with_seed(1).shuffle(&mut shuffled);
    let path = sandbox.write("table", table_bytes(shuffled));
    let cache = open(&path);
    assert!((0..4000).all(|n| cache.get(&key(n)).is_none_or(|value| value == n)));
    save(super::open_incremental(&path), [3000]);
    assert!(sandbox.read("table") == table_bytes(sorted_records(0..=3000)));
}

#[test]
fn a_save_drops_a_partial_record_and_duplicates_that_disagree() {
    let sandbox = Sandbox::new();
    let mut records = sorted_records([1, 1, 2]);
    records.push((key(2), 99));
    let path = sandbox.write("table", [table_bytes(records), vec![7; 10]].concat());
    save(open(&path), [3]);
    assert_eq!(sandbox.read("table"), table_bytes(sorted_records([1, 3])));
}

fn switchable() -> (Arc<AtomicU8>, Validity) {
    let state = Arc::new(AtomicU8::new(1));
    let read = Arc::clone(&state);
    let token = move || {
        Some(read.load(Ordering::SeqCst))
            .filter(|&byte| byte > 0)
            .map(|byte| Token::new([byte; 20]))
    };
    (state, Validity::from_fn(token))
}

#[test]
fn values_computed_before_the_validity_changed_are_dropped() {
    let sandbox = Sandbox::new();
    let ((state, validity), path) = (switchable(), sandbox.path("table"));
    save(Cache::open(&path, validity.clone()), [1]);
    let before = sandbox.read("table");

    let mut cache = Cache::<u32>::open(&path, validity.clone());
    let shared = SharedCache::<u32>::open(&path, validity.clone());
    cache.insert(key(2), 2);
    shared.insert(key(2), 2);
    state.store(2, Ordering::SeqCst);
    cache.flush().and(shared.flush()).unwrap();
    assert_eq!(sandbox.read("table"), before);
    assert_eq!([cache.get(&key(1)), cache.get(&key(2)), shared.get(&key(2))], [None; 3]);

    save(cache, [3]);
    assert_eq!(Vec::from_iter(Cache::<u32>::open(&path, validity).iter()), [(key(3), 3)]);
}

#[test]
fn a_removal_outlasts_any_change_of_validity() {
    for passing in [0, 2] {
        for (refreshes, puts_again) in [(false, false), (true, false), (false, true)] {
            let sandbox = Sandbox::new();
            let ((state, validity), path) = (switchable(), sandbox.path("table"));
            save(Cache::open(&path, validity.clone()), [1, 2, 3]);
            let mut cache = Cache::<u32>::open(&path, validity.clone());
            let shared = SharedCache::<u32>::open(&path, validity.clone());
            cache.remove(&key(1));
            cache.extend(puts_again.then_some((key(1), 9)));
            shared.retain(|_, value| value != 2);
            state.store(passing, Ordering::SeqCst);
            if refreshes {
                cache.refresh();
            }
            cache.flush().and(shared.flush()).unwrap();
            assert_eq!((cache.pending(), shared.pending()), (0, 0));
            state.store(1, Ordering::SeqCst);
            assert_eq!(Vec::from_iter(Cache::<u32>::open(&path, validity).iter()), [(key(3), 3)]);
        }
    }
}

#[test]
fn a_value_computed_across_a_token_that_changed_back_is_not_kept() {
    let sandbox = Sandbox::new();
    let (state, validity) = switchable();
    let shared = SharedCache::<u32>::open(sandbox.path("table"), validity);
    shared.get_or_insert_with(key(1), || {
        for token in [2, 1] {
            state.store(token, Ordering::SeqCst);
            shared.refresh();
        }
        7
    });
    assert_eq!(shared.get(&key(1)), None);
}

#[test]
fn without_a_token_nothing_is_read_or_saved() {
    let sandbox = Sandbox::new();
    let ((state, validity), path) = (switchable(), sandbox.path("table"));
    save(open(&path), [1]);
    state.store(0, Ordering::SeqCst);
    let cache = Cache::open(&path, validity);
    assert_eq!((cache.status(), cache.get(&key(1))), (Status::UnknownValidity, None));
    save(cache, [2]);
    assert_eq!(sorted_values(&path), [1]);
}
