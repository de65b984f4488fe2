//! Saving at a drop, at exit, and after a fork.

use std::sync::atomic::{AtomicBool, Ordering};
use std::{env, panic, process};

use mtac::{Cache, StaticCache, Token, Validity};

use super::{open, sorted_values};
use crate::support::{Run, Sandbox, child_dir, key, names_in, skip};

#[test]
fn a_static_cache_is_saved_at_exit() {
    static FIRST: StaticCache<u32> = StaticCache::new(|| Cache::open("first", Validity::none()));
    static SECOND: StaticCache<u32> = StaticCache::new(|| Cache::open("second", Validity::none()));
    if child_dir().is_some() {
        let number = env::var("NUMBER").unwrap().parse().unwrap();
        FIRST.insert(key(number), number);
        SECOND.insert(key(number), number);
        env::set_current_dir("..").unwrap();
        if number == 2 {
            process::exit(9);
        }
        return;
    }
    let sandbox = Sandbox::new();
    sandbox.this_test().env("NUMBER", "1").ok();
    if crate::support::is_wine() {
        skip("the save at `process::exit`, for which Wine makes no call");
        return assert_eq!(
            ["first", "second"].map(|name| sorted_values(&sandbox.path(name))),
            [[1]; 2]
        );
    }
    sandbox.this_test().env("NUMBER", "2").run().exits(9);
    assert_eq!(["first", "second"].map(|name| sorted_values(&sandbox.path(name))), [[1, 2]; 2]);
}

#[test]
fn a_cache_dropped_while_unwinding_is_saved_and_never_panics_itself() {
    static BROKEN: AtomicBool = AtomicBool::new(false);
    let sandbox = Sandbox::new();
    sandbox.write("file", "");
    let outcome = panic::catch_unwind(|| {
        let fragile = Validity::from_fn(|| {
            assert!(!BROKEN.load(Ordering::SeqCst), "the validity function panics");
            Token::default()
        });
        let mut caches = [
            open(&sandbox.path("good")),
            open(&sandbox.path("file/unsavable")),
            Cache::open(sandbox.path("fragile"), fragile),
        ];
        caches.iter_mut().for_each(|cache| cache.insert(key(1), 1));
        BROKEN.store(true, Ordering::SeqCst);
        panic::panic_any(7_u8);
    });
    assert_eq!(outcome.unwrap_err().downcast_ref(), Some(&7_u8));
    assert_eq!(names_in(&sandbox.dir()), ["file", "good"]);
    assert_eq!(sorted_values(&sandbox.path("good")), [1]);
}

#[cfg(unix)]
#[test]
fn a_forked_child_saves_only_when_asked() {
    let Some(dir) = child_dir() else {
        // Forking is only safe away from the other tests' threads.
        let sandbox = Sandbox::new();
        sandbox.this_test().ok();
        return assert_eq!(sorted_values(&sandbox.path("table")), [1, 3, 4]);
    };
    let path = dir.join("table");
    let mut cache = open(&path);
    cache.insert(key(1), 1);
    for (number, flushes, saved) in [(2, false, &[][..]), (3, true, &[1, 3])] {
        // SAFETY: the only other thread of this process is waiting for this one and holds no lock.
        if unsafe { libc::fork() } == 0 {
            cache.insert(key(number), number);
            if flushes {
                let _ = cache.flush();
            }
            drop(cache);
            // SAFETY: the call takes no pointer and does not return.
            unsafe { libc::_exit(0) }
        }
        rustix::process::wait(rustix::process::WaitOptions::empty()).unwrap();
        assert_eq!(sorted_values(&path), saved);
    }
    cache.insert(key(4), 4);
}
