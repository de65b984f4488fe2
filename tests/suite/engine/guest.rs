//! What a cache may not do to the program that holds it.

use std::thread;

use mtac::{Key, SharedCache, Status};

use super::{open, open_incremental, save, sorted_values};
use crate::support::{Run, Sandbox, child_dir, key, wait_until};

#[cfg(unix)]
#[test]
fn tables_hold_no_descriptor_and_outlast_a_lack_of_them() {
    use rustix::process::{Resource, Rlimit, setrlimit};
    let Some(dir) = child_dir() else { return drop(Sandbox::new().this_test().ok()) };
    setrlimit(Resource::Nofile, Rlimit { current: Some(40), maximum: Some(40) }).unwrap();
    let tables = Vec::from_iter((0..100).map(|number| {
        let path = dir.join(number.to_string());
        // Every other one is large enough to be mapped.
        save(open(&path), 0..1 + number % 2 * 2000);
        let mut table = open_incremental(&path);
        table.insert(key(9000), number);
        table.flush().unwrap();
        table
    }));
    assert!(tables.iter().map(|table| table.get(&key(9000))).eq((0..100).map(Some)));

    let hoard = Vec::from_iter(std::iter::from_fn(|| std::fs::File::open(&dir).ok()));
    assert!(hoard.len() > 30);
    let (fresh, mut refreshed) = (open(&dir.join("1")), tables.into_iter().nth(1).unwrap());
    refreshed.refresh();
    assert!(matches!(fresh.status(), Status::Unreadable(_)));
    assert_eq!([fresh.get(&key(5)), refreshed.get(&key(5))], [None; 2]);
    drop(hoard);
    wait_until("the tables are read", || {
        [fresh.get(&key(5)), refreshed.get(&key(5))] == [Some(5); 2]
    });
}

#[cfg(unix)]
#[test]
fn changes_that_are_being_saved_are_seen_and_outlast_a_failure() {
    let sandbox = Sandbox::new();
    let path = sandbox.path("table");
    let lock = std::fs::File::create(sandbox.path("table.mtac-lock")).unwrap();
    save(open(&sandbox.path("old")), [1]);
    std::fs::rename(sandbox.path("old"), &path).unwrap();
    let shared = SharedCache::<u32>::open(&path, mtac::Validity::none());
    assert_eq!(shared.status(), Status::Valid);
    (2..6).for_each(|number| shared.insert(key(number), number));
    let values = || {
        let mut values = Vec::new();
        shared.for_each(|_: &Key, value| values.push(value));
        values.sort_unstable();
        values
    };
    lock.lock().unwrap();
    thread::scope(|scope| {
        // It waits for the lock, and then cannot read the delta.
        let saving = scope.spawn(|| shared.flush());
        crate::support::settle();
        shared.insert(key(2), 20);
        shared.remove(&key(3));
        shared.retain(|_, value| value != 4 && value != 1);
        assert_eq!((values(), shared.get(&key(5)), shared.pending()), (vec![5, 20], Some(5), 5));
        std::fs::create_dir(sandbox.path("table.mtac-delta")).unwrap();
        lock.unlock().unwrap();
        saving.join().unwrap().unwrap_err();
    });
    assert_eq!((values(), shared.pending()), (vec![5, 20], 5));
    std::fs::remove_dir(sandbox.path("table.mtac-delta")).unwrap();
    shared.flush().unwrap();
    assert_eq!(sorted_values(&path), [5, 20]);
}
