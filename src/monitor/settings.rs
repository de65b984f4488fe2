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
    pub(super) exclude: Patterns,
    pub(super) gitignore: bool,
    pub(super) follow: bool,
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

/// The methods that [`Settings`] and both builders have. A builder names the field that holds its settings.
macro_rules! setters {
    ($($settings:ident)?) => {
        /// Leaves out what these patterns match. A planner does so on both sides.
        pub fn exclude(mut self, exclude: crate::hash::Patterns) -> Self {
            self$(.$settings)?.exclude = exclude;
            self
        }

        /// As [`Walk::gitignore`].
        pub fn gitignore(mut self, gitignore: bool) -> Self {
            self$(.$settings)?.gitignore = gitignore;
            self
        }

        /// As [`Walk::follow`].
        pub fn follow(mut self, follow: bool) -> Self {
            self$(.$settings)?.follow = follow;
            self
        }

        /// The files that change all the time. There is one history, the last given.
        ///
        /// A monitor records each of their digests in `history` before it reports it. It does so even
        /// while the file grows: the digest is that of its first `size` bytes. Reading it takes about
        /// a twentieth of the time at most.
        ///
        /// A planner counts such a file as in sync while `history` accepts the replica's digest. Where
        /// its size is known, so does any true start of the file that is no shorter than some version
        /// that is accepted.
        pub fn volatile(mut self, any_change: crate::hash::Patterns, history: &History) -> Self {
            self$(.$settings)?.any_change = any_change;
            self$(.$settings)?.history = Some(history.clone());
            self
        }

        /// As [`volatile`](Self::volatile), with the promise that bytes are only ever added to these
        /// files. A monitor then reads only the new ones, and a planner only a little of each file.
        ///
        /// Another file, a change without growth, or other bytes just before the old end lead to a whole
        /// reading. An edit further back is missed until the next [`recheck`](Self::recheck).
        pub fn append_only(mut self, append_only: crate::hash::Patterns, history: &History) -> Self {
            self$(.$settings)?.append_only = append_only;
            self$(.$settings)?.history = Some(history.clone());
            self
        }

        /// How long after an append a file's older bytes are taken on trust. An hour by default. A monitor
        /// reads the file whole at the first full scan after that, and a planner goes by the shorter of
        /// its own time and the monitor's.
        pub fn recheck(mut self, recheck: std::time::Duration) -> Self {
            self$(.$settings)?.recheck = recheck;
            self
        }
    };
}
pub(super) use setters;

impl Settings {
    /// Every regular file counts, and none is volatile.
    pub fn new() -> Self {
        Self::default()
    }

    setters!();

    pub(super) fn applied_to(&self, walk: Walk) -> Walk {
        walk.exclude(self.exclude.clone()).gitignore(self.gitignore).follow(self.follow)
    }
}
