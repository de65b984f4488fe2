//! What a monitor and a sync planner must agree on.

use std::time::Duration;

use super::History;
use crate::hash::{Patterns, Walk};

/// Which files count, and which of them change all the time. Give the same to a
/// [monitor](super::MonitorBuilder::settings) and to the [planner](super::SyncPlanner::settings)
/// that relies on its history.
///
/// ```
/// use mtac::hash::{Hasher, Patterns};
/// use mtac::monitor::{History, Monitor, Settings, SyncPlanner};
///
/// let settings = Settings::new().append_only(Patterns::new(["*.log"])?, &History::new());
/// let hasher = Hasher::new();
/// let monitor = Monitor::builder(&hasher).dir("/srv/data").settings(&settings);
/// let planner = SyncPlanner::new(&hasher, "/srv/data").settings(&settings);
/// # Ok::<(), mtac::Error>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Settings {
    exclude: Patterns,
    gitignore: bool,
    follow: bool,
    pub(super) any_change: Patterns,
    pub(super) append_only: Patterns,
    pub(super) history: Option<History>,
    pub(super) recheck: Duration,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            exclude: Patterns::default(),
            gitignore: false,
            follow: false,
            any_change: Patterns::default(),
            append_only: Patterns::default(),
            history: None,
            recheck: Duration::from_hours(1),
        }
    }
}

impl Settings {
    /// Every regular file counts, and none is volatile.
    pub fn new() -> Self {
        Self::default()
    }

    /// Leaves out what these patterns match.
    pub fn exclude(self, exclude: Patterns) -> Self {
        Self { exclude, ..self }
    }

    /// As [`Walk::gitignore`].
    pub fn gitignore(self, gitignore: bool) -> Self {
        Self { gitignore, ..self }
    }

    /// As [`Walk::follow`].
    pub fn follow(self, follow: bool) -> Self {
        Self { follow, ..self }
    }

    /// The files that change all the time. A monitor [records](super::MonitorBuilder::volatile)
    /// their digests in `history`, and a planner [accepts](super::SyncPlanner::volatile) recent ones.
    pub fn volatile(self, any_change: Patterns, history: &History) -> Self {
        Self { any_change, history: Some(history.clone()), ..self }
    }

    /// The volatile files that [only ever grow](super::MonitorBuilder::append_only). There is one
    /// history, the last given.
    pub fn append_only(self, append_only: Patterns, history: &History) -> Self {
        Self { append_only, history: Some(history.clone()), ..self }
    }

    /// How long the older bytes of an append-only file are taken on trust. An hour by default.
    pub fn recheck(self, recheck: Duration) -> Self {
        Self { recheck, ..self }
    }

    pub(super) fn applied_to(&self, walk: Walk) -> Walk {
        walk.exclude(self.exclude.clone()).gitignore(self.gitignore).follow(self.follow)
    }
}
