//! The rolling history, under a clock that the tests set.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread;
use std::time::{Duration, UNIX_EPOCH};

use mtac::hash::{Algorithm, Digest};
use mtac::monitor::{History, HistoryBuilder};

use crate::support::Sandbox;

fn digest(number: u32) -> Digest {
    Algorithm::Sha256.digest(number.to_be_bytes())
}

/// A builder, and a function that sets its clock to a second.
fn with_clock() -> (HistoryBuilder, impl Fn(u64)) {
    let seconds = Arc::new(AtomicU64::new(0));
    let read = Arc::clone(&seconds);
    let clock =
        move || UNIX_EPOCH + Duration::from_secs(1_700_000_000 + read.load(Ordering::SeqCst));
    (History::builder().clock(clock), move |now| seconds.store(now, Ordering::SeqCst))
}

#[test]
fn a_digest_is_accepted_for_a_window_after_it_was_current() {
    let sandbox = Sandbox::new();
    for on_disk in [false, true] {
        let (builder, set_time) = with_clock();
        let builder = if on_disk { builder.cache_dir(sandbox.cache()) } else { builder };
        let writer = builder.clone().build();
        let reader = if on_disk { builder.build() } else { writer.clone() };
        for (time, number) in [(0, 0), (10, 1), (20, 2), (30, 3)] {
            set_time(time);
            writer.record("log", &digest(number), time).unwrap();
        }
        for (time, accepted) in [
            (35, &[0, 1, 2, 3][..]),
            (309, &[0, 1, 2, 3]),
            (310, &[1, 2, 3]),
            (350, &[3]),
            (9_000_000, &[3]),
        ] {
            set_time(time);
            assert_eq!(
                Vec::from_iter((0..5).filter(|&n| reader.accepts("log", &digest(n)))),
                accepted,
                "t={time}"
            );
            let sizes = reader
                .versions("log", Algorithm::Sha256)
                .into_iter()
                .rev()
                .map(|version| version.size as u32 / 10);
            assert_eq!(Vec::from_iter(sizes), accepted, "t={time}");
        }
        assert!(!reader.accepts("other", &digest(3)));
    }
}

#[test]
fn the_window_starts_when_a_digest_was_last_current() {
    let (builder, set_time) = with_clock();
    let history = builder.window(Duration::from_secs(60)).build();
    for (time, number) in [(0, 0), (10, 1), (20, 0), (5000, 2)] {
        set_time(time);
        history.record("log", &digest(number), 0).unwrap();
    }
    set_time(5059);
    assert!(history.accepts("log", &digest(0)));
    history.record_removal("log").unwrap();
    set_time(5119);
    assert_eq!(history.versions("log", Algorithm::Sha256), []);
}

#[test]
fn a_clock_set_back_keeps_no_old_digest_alive() {
    let (builder, set_time) = with_clock();
    let history = builder.build();
    set_time(1_000_000);
    for number in [0, 1] {
        history.record("log", &digest(number), 0).unwrap();
    }
    set_time(400);
    assert_eq!([0, 1].map(|number| history.accepts("log", &digest(number))), [false, true]);
}

#[test]
fn a_flood_of_updates_from_threads_stays_bounded() {
    let history = with_clock().0.build();
    thread::scope(|scope| {
        for thread in 0..4 {
            let history = &history;
            scope.spawn(move || {
                (0..6000)
                    .for_each(|n| history.record("/log", &digest(thread * 6000 + n), 0).unwrap())
            });
        }
    });
    let kept = history.versions("/log", Algorithm::Sha256).len();
    assert!((4096..9000).contains(&kept), "{kept} digests");
}
