//! Deadlines. They only turn a hang into a failure, so they are generous.

use std::io::{self, Write};
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::time::{Duration, Instant};
use std::{process, thread};

use super::{is_wine, rounds};

/// The longest that a test waits for any one thing.
pub const DEADLINE: Duration = Duration::from_mins(2);

#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let started = Instant::now();
    while !condition() {
        assert!(started.elapsed() < DEADLINE, "never happened: {what}");
        thread::sleep(started.elapsed().min(Duration::from_millis(2)));
    }
}

/// For the waits that can take no deadline, such as a join or a lock. A thread cannot be made to
/// fail from outside, so unless this is dropped in time, it names the test and ends the whole run.
pub(super) struct Watchdog {
    _alive: Sender<()>,
}

impl Watchdog {
    pub(super) fn start() -> Self {
        let (alive, dropped) = mpsc::channel();
        let test = thread::current();
        // Wine takes minutes over the file calls that Linux makes in seconds.
        let limit = DEADLINE * rounds(if is_wine() { 15 } else { 5 }, 100);
        thread::spawn(move || {
            if dropped.recv_timeout(limit) == Err(RecvTimeoutError::Timeout) {
                _ = writeln!(io::stderr(), "{} hangs", test.name().unwrap_or("a test"));
                process::abort();
            }
        });
        Self { _alive: alive }
    }
}
