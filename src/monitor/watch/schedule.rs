//! When each path is next scanned, and how long a busy file rests between readings.

use std::collections::{BTreeMap, HashMap};
use std::path::PathBuf;
use std::time::{Duration, Instant};

const MIN_REST: Duration = Duration::from_millis(100);

/// Each reading of a volatile file is a save of the history, which costs more than a few new lines.
const VOLATILE_REST: Duration = Duration::from_millis(250);
const MAX_BACKOFF_DOUBLINGS: u32 = 5;

/// A file rests this many times as long as its reading took, so none takes over a fifth of a thread.
const REST_FACTOR: u32 = 4;

/// A root's number, and a path relative to its root.
pub(super) type Place = (usize, PathBuf);

#[derive(Default)]
pub(super) struct Schedule {
    due: BTreeMap<Place, Instant>,
    rests: HashMap<Place, Rest>,
}

struct Rest {
    until: Instant,
    /// Readings in a row that the file changed under.
    failures: u32,
}

impl Schedule {
    /// A scan that is already due sooner stays so, or a stream of changes could put it off for ever.
    pub(super) fn scan_at(&mut self, place: Place, time: Instant) {
        self.due.entry(place).and_modify(|due| *due = time.min(*due)).or_insert(time);
    }

    pub(super) fn next_due(&self) -> Option<Instant> {
        self.due.values().min().copied()
    }

    /// Directories come before what is in them.
    pub(super) fn take_due(&mut self, now: Instant) -> Vec<Place> {
        self.due.extract_if(.., |_, due| *due <= now).map(|(place, _)| place).collect()
    }

    pub(super) fn resting_until(&self, place: &Place) -> Option<Instant> {
        self.rests.get(place).map(|rest| rest.until).filter(|until| *until > Instant::now())
    }

    pub(super) fn rest_after_reading(&mut self, place: Place, took: Duration) {
        let until = Instant::now() + MIN_REST.max(took * REST_FACTOR);
        self.rests.insert(place, Rest { until, failures: 0 });
    }

    /// Whole readings of such a file are spaced by its `Growth`.
    pub(super) fn rest_volatile(&mut self, place: Place) {
        self.rests.insert(place, Rest { until: Instant::now() + VOLATILE_REST, failures: 0 });
    }

    /// Books another try, later each time. Returns how many in a row have failed.
    pub(super) fn retry_unstable(&mut self, place: Place, took: Duration) -> u32 {
        let failures = self.rests.get(&place).map_or(0, |rest| rest.failures);
        let backoff = MIN_REST * (1 << failures.min(MAX_BACKOFF_DOUBLINGS));
        let rest = Rest {
            until: Instant::now() + backoff.max(took * REST_FACTOR),
            failures: failures.saturating_add(1),
        };
        self.scan_at(place.clone(), rest.until);
        self.rests.insert(place, rest);
        failures.saturating_add(1)
    }

    pub(super) fn forget_finished_rests(&mut self) {
        let now = Instant::now();
        self.rests.retain(|place, rest| rest.until > now || self.due.contains_key(place));
        self.rests.shrink_to_fit();
    }
}
