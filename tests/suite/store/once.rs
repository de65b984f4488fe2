//! Computing a value once, however many threads and processes ask for it.

use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Barrier, mpsc};
use std::{panic, thread};

use super::{found, open, value};
use crate::support::{Run, Sandbox, child_dir, key, names_in};

#[test]
fn of_many_threads_and_handles_one_computes() {
    let sandbox = Sandbox::new();
    let (shared, start) = (open(&sandbox.path("store")), &Barrier::new(8));
    let computed = &[const { AtomicU32::new(0) }; 50];
    thread::scope(|scope| {
        for thread in 0..8 {
            let map = if thread % 2 == 0 { shared.clone() } else { open(&sandbox.path("store")) };
            scope.spawn(move || {
                for (number, count) in (0..).zip(computed) {
                    start.wait();
                    let found = map.get_or_insert_once(key(number), || {
                        count.fetch_add(1, Ordering::Relaxed);
                        thread::yield_now();
                        value(number, 100)
                    });
                    assert_eq!(*found, value(number, 100));
                }
            });
        }
    });
    assert!(computed.iter().all(|count| count.load(Ordering::Relaxed) == 1));
}

#[test]
fn of_many_processes_one_computes() {
    if let Some(dir) = child_dir() {
        let map = open(&dir.join("store"));
        return (0..30).for_each(|number| {
            map.get_or_insert_once(key(number), || {
                // A second computation would find the file there.
                std::fs::File::create_new(dir.join(format!("computed/{number}")))
                    .unwrap()
                    .sync_all()
                    .unwrap();
                "value"
            });
        });
    }
    let sandbox = Sandbox::new();
    std::fs::create_dir(sandbox.path("computed")).unwrap();
    let children = Vec::from_iter((0..6).map(|_| sandbox.this_test().start()));
    children.into_iter().for_each(|child| _ = child.finish().ok());
    assert_eq!(names_in(&sandbox.path("computed")).len(), 30);
}

#[test]
fn the_next_takes_over_from_one_that_fails_or_panics_and_other_keys_go_on() {
    let sandbox = Sandbox::new();
    let (map, other_handle) = (&open(&sandbox.dir()), open(&sandbox.dir()));
    for (number, waiter) in (0..).zip([map, &other_handle, map, &other_handle]) {
        let ((started, has_started), (go, may_go)) = (mpsc::channel(), mpsc::channel());
        thread::scope(|scope| {
            scope.spawn(move || {
                let fail = || {
                    started.send(()).unwrap();
                    may_go.recv().unwrap();
                    if number < 2 {
                        Err::<&str, _>("failed")
                    } else {
                        panic::resume_unwind(Box::new(()))
                    }
                };
                let outcome = panic::catch_unwind(panic::AssertUnwindSafe(|| {
                    map.get_or_try_insert_once(key(number), fail)
                }));
                assert_eq!(outcome.ok(), (number < 2).then_some(Err("failed")));
            });
            has_started.recv().unwrap();
            let next = scope.spawn(|| waiter.get_or_insert_once(key(number), || "taken over"));
            assert_eq!(
                *waiter.get_or_insert_once(key(100 + number), || "other key"),
                *b"other key"
            );
            assert_eq!(found(map, number), None);
            go.send(()).unwrap();
            assert_eq!(*next.join().unwrap(), *b"taken over");
        });
    }
}

#[test]
fn the_next_takes_over_from_a_process_that_is_killed() {
    if let Some(dir) = child_dir() {
        open(&dir).get_or_insert_once(key(1), || -> &str {
            println!("computing");
            loop {
                thread::park();
            }
        });
    }
    let sandbox = Sandbox::new();
    let (map, mut child) = (open(&sandbox.dir()), sandbox.this_test().start());
    child.lines().find(|line| line == "computing").unwrap();
    thread::scope(|scope| {
        let next = scope.spawn(|| map.get_or_insert_once(key(1), || "taken over"));
        map.get_or_insert_once(key(2), || "other key");
        assert_eq!(found(&map, 1), None);
        child.0.kill().unwrap();
        assert_eq!(*next.join().unwrap(), *b"taken over");
    });
}

#[test]
fn a_computation_may_use_the_store_even_for_its_own_key() {
    fn fibonacci(map: &mtac::store::BytesMap, n: u32) -> u64 {
        let compute =
            || if n < 2 { n.into() } else { fibonacci(map, n - 1) + fibonacci(map, n - 2) };
        u64::from_be_bytes(
            map.get_or_insert_once(key(n), || compute().to_be_bytes())[..].try_into().unwrap(),
        )
    }
    let sandbox = Sandbox::new();
    let map = open(&sandbox.dir());
    assert_eq!(fibonacci(&map, 80), 23_416_728_348_467_685);
    let inner = || open(&sandbox.dir()).get_or_insert_once(key(100), || "inner").to_vec();
    assert_eq!(*map.get_or_insert_once(key(100), inner), *b"inner");
}
