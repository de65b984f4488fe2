//! Expiry, counting and computing once, through both kinds of typed map.

use std::sync::Barrier;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use mtac::Token;
use mtac::store::Store;

use super::map_of;
use crate::support::{Sandbox, key};

/// Runs `$check` on a `Map` and on a `MapBy` of numbers. `$key` makes what their calls take.
macro_rules! on_both_maps {
    (|$open:ident, $key:ident| $check:block) => {
        let sandbox = Sandbox::new();
        let store = || Store::open(sandbox.dir());
        let ($open, $key) = (|| map_of::<u32>(&store()), key);
        $check
        let $open = || store().map_by::<String, u32>("map", Token::default());
        let $key = |number: usize| ["a", "b", "c"][number];
        $check
    };
}

#[test]
fn values_expire_and_only_live_ones_are_counted() {
    on_both_maps!(|open, key| {
        let lasting = open().expire_after(Duration::from_secs(3600));
        assert!(lasting.is_empty());
        lasting.insert(key(0), &0);
        lasting.insert(key(1), &1);
        assert_eq!((lasting.len(), lasting.is_empty(), lasting.iter().count()), (2, false, 2));
        let brief = open().expire_after(Duration::from_millis(1));
        thread::sleep(Duration::from_millis(50));
        assert_eq!((brief.len(), brief.is_empty(), brief.iter().count()), (0, true, 0));
        assert_eq!(lasting.get_or_insert_with(key(0), || 7), 0);
        assert_eq!(brief.get_or_insert_with(key(0), || 7), 7);
    });
}

#[test]
fn of_many_who_ask_at_once_one_computes_and_a_failure_passes_the_turn_on() {
    on_both_maps!(|open, key| {
        let (start, calls) = (Barrier::new(6), AtomicU32::new(0));
        let ask = || {
            let map = open();
            start.wait();
            map.get_or_try_insert_once(key(0), || {
                // Gives the others time to arrive.
                thread::sleep(Duration::from_millis(20));
                match calls.fetch_add(1, Relaxed) {
                    0 => Err("the first fails"),
                    _ => Ok(map.get_or_insert_once(key(1), || 6) + 1),
                }
            })
        };
        let mut answers =
            thread::scope(|scope| [(); 6].map(|()| scope.spawn(ask)).map(|t| t.join().unwrap()));
        answers.sort();
        assert_eq!(answers, [Ok(7), Ok(7), Ok(7), Ok(7), Ok(7), Err("the first fails")]);
        assert_eq!((calls.into_inner(), open().len()), (2, 2));
    });
}
