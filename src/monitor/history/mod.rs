//! The recent digests of files that change all the time.

pub(super) mod checkpoints;
pub(super) mod versions;

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, SystemTime};

use self::checkpoints::Checkpoints;
pub use self::versions::Version;
use self::versions::{Record, Series, Table, Times};
use crate::hash::{Algorithm, Digest, store_dir};
use crate::support::cache_dir;
use crate::support::clock::{self, Clock, DAY};
use crate::support::paths::make_absolute;
use crate::support::sync::lock;
use crate::{Result, Status};

/// Changes that may wait for a disk that keeps failing, before the history gives it up.
const MAX_UNSAVED: usize = 1 << 16;

/// Builds a [`History`].
#[derive(Clone, Debug)]
#[must_use]
pub struct HistoryBuilder {
    window: i64,
    cache_dir: Option<PathBuf>,
    clock: Clock,
}

impl Default for HistoryBuilder {
    fn default() -> Self {
        Self {
            window: clock::nanos(Duration::from_mins(5)),
            cache_dir: None,
            clock: Clock::default(),
        }
    }
}

impl HistoryBuilder {
    /// How long a digest is accepted after it was last current. 5 minutes by default. A history on
    /// disk keeps a digest for the window of the process that recorded it.
    pub fn window(self, window: Duration) -> Self {
        Self { window: clock::nanos(window), ..self }
    }

    /// Keeps the history in `history/` and `store/` under `dir`, where other processes see each record at once.
    /// By default it stays in memory.
    pub fn cache_dir(self, dir: impl AsRef<Path>) -> Self {
        Self { cache_dir: Some(make_absolute(dir.as_ref())), ..self }
    }

    /// Takes the time from `clock` instead of the system.
    pub fn clock(self, clock: impl Fn() -> SystemTime + Send + Sync + 'static) -> Self {
        Self { clock: Clock(Arc::new(clock)), ..self }
    }

    /// The history. Nothing is opened or created until it is used.
    pub fn build(self) -> History {
        let state =
            State { table: versions::open_table(self.cache_dir.as_deref()), until_prune: 0 };
        let checkpoints =
            Arc::new(Checkpoints::open(self.cache_dir.as_deref(), self.clock.clone()));
        History { settings: self, state: Arc::new(Mutex::new(state)), checkpoints }
    }
}

/// Each file's current digest, and those that were current within a window.
///
/// Threads can share it, and clones share one history. It keeps at least the newest 4,096 digests
/// of a file, so memory is bounded at any rate of change.
///
/// ```
/// use mtac::hash::Algorithm;
/// use mtac::monitor::History;
///
/// let history = History::new();
/// let [old, new] = ["a", "ab"].map(|text| Algorithm::Sha256.digest(text));
/// history.record("journal", &old, 1)?;
/// history.record("journal", &new, 2)?;
/// assert!(history.accepts("journal", &old));
/// # Ok::<(), mtac::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct History {
    settings: HistoryBuilder,
    state: Arc<Mutex<State>>,
    pub(super) checkpoints: Arc<Checkpoints>,
}

#[derive(Debug)]
struct State {
    table: Table,
    /// Records that may be added before the next pruning.
    until_prune: usize,
}

impl Default for History {
    fn default() -> Self {
        Self::builder().build()
    }
}

impl History {
    /// A history in memory, with a window of 5 minutes.
    pub fn new() -> Self {
        Self::default()
    }

    /// Starts a history with other settings.
    pub fn builder() -> HistoryBuilder {
        HistoryBuilder::default()
    }

    /// Makes `digest` the file's current one, and starts the window of the one before.
    ///
    /// # Errors
    /// If the history is on disk and cannot be saved. This process still has the record.
    pub fn record(&self, path: impl AsRef<Path>, digest: &Digest, size: u64) -> Result<()> {
        self.update(path.as_ref(), digest.algorithm(), Some((*digest, size)), 0, |_| true);
        self.save()
    }

    /// Notes that the file is gone, which starts the window of its current digest.
    ///
    /// # Errors
    /// As [`record`](History::record).
    pub fn record_removal(&self, path: impl AsRef<Path>) -> Result<()> {
        for &algorithm in Algorithm::ALL {
            self.update(path.as_ref(), algorithm, None, 0, |_| true);
        }
        self.save()
    }

    /// Whether `digest` is the one last recorded for the file, or was less than a window ago.
    pub fn accepts(&self, path: impl AsRef<Path>, digest: &Digest) -> bool {
        let (series, state) =
            (Series::of(path.as_ref(), digest.algorithm()), self.lock_refreshed());
        let (now, window) = (self.settings.clock.now(), self.settings.window);
        let keys = [series.current, series.superseded(digest)];
        let mut records = keys.iter().filter_map(|key| series.get(&state.table, key));
        records.any(|record| record.digest == *digest && record.times.is_accepted(now, window))
    }

    /// The accepted digests of the file under `algorithm`, newest first.
    pub fn versions(&self, path: impl AsRef<Path>, algorithm: Algorithm) -> Vec<Version> {
        let (series, state) = (Series::of(path.as_ref(), algorithm), self.lock_refreshed());
        let (now, current) = (self.settings.clock.now(), series.get(&state.table, &series.current));
        let is_listed = |record: &Record| {
            let is_current_again = current
                .is_some_and(|current| current.digest == record.digest && current != *record);
            record.times.is_accepted(now, self.settings.window) && !is_current_again
        };
        let mut versions: Vec<_> =
            series.all(&state.table).filter(is_listed).map(Record::to_version).collect();
        versions.sort_by_key(|version| version.superseded.map(std::cmp::Reverse));
        versions
    }

    /// Replaces the current digest, if `applies` to it, as of `ago` nanoseconds before now. An
    /// observer that comes late passes the age of the change, so that lateness lengthens no window.
    pub(super) fn update(
        &self,
        path: &Path,
        algorithm: Algorithm,
        next: Option<(Digest, u64)>,
        ago: i64,
        applies: impl FnOnce(Option<Digest>) -> bool,
    ) {
        let (series, mut state) = (Series::of(path, algorithm), self.lock_refreshed());
        let (now, current) = (self.settings.clock.now(), series.get(&state.table, &series.current));
        let is_same = current.map(|record| record.digest) == next.map(|(digest, _)| digest);
        let is_confirmed =
            current.is_none_or(|record| now.saturating_sub(record.times.recorded) < DAY);
        if (is_same && is_confirmed) || !applies(current.map(|record| record.digest)) {
            return;
        }
        if state.until_prune == 0 {
            state.until_prune = versions::prune(&mut state.table, now) + 64;
        }
        state.until_prune -= 1;
        if let Some(mut old) = current.filter(|_| !is_same) {
            old.times.superseded = Some((now.saturating_sub(ago.max(0)), self.settings.window));
            old.put(&mut state.table, &series.superseded(&old.digest));
        }
        match next {
            Some((digest, size)) => {
                let times = Times { recorded: now, superseded: None };
                Record { digest, size, times }.put(&mut state.table, &series.current);
            }
            None => state.table.remove(&series.current),
        }
    }

    /// Whether `time` was less than a window ago.
    pub(super) fn is_recent(&self, time: SystemTime) -> bool {
        (0..self.settings.window)
            .contains(&self.settings.clock.now().saturating_sub(clock::since_epoch(time)))
    }

    /// What is wrong with the history's file, if it is there and cannot be used.
    pub(super) fn trouble(&self) -> Option<Status> {
        Some(self.lock_refreshed().table.status())
            .filter(|status| !matches!(status, Status::Valid | Status::Missing))
    }

    pub(super) fn save(&self) -> Result<()> {
        let table = &mut lock(&self.state).table;
        if let Some(root) = self.settings.cache_dir.as_ref().filter(|_| table.pending() > 0) {
            // A failure shows in the flush.
            let _ = cache_dir::create(root, &versions::history_dir(root));
        }
        table.flush().inspect_err(|_| {
            if table.pending() > MAX_UNSAVED {
                let mut in_memory = versions::open_table(None);
                in_memory.extend(table.iter());
                std::mem::replace(table, in_memory).discard();
            }
        })
    }

    /// The directories that it writes to.
    pub(super) fn dirs(&self) -> impl Iterator<Item = PathBuf> {
        self.settings.cache_dir.iter().flat_map(|dir| [versions::history_dir(dir), store_dir(dir)])
    }

    fn lock_refreshed(&self) -> MutexGuard<'_, State> {
        let mut state = lock(&self.state);
        state.table.refresh();
        state
    }
}

/// Removes the superseded digests whose window has passed, current ones not recorded for `age`, and
/// the checkpoints of the files whose current digest goes.
#[cfg(feature = "content")]
pub(crate) fn remove_expired(
    cache_dir: &Path,
    age: Duration,
    dry_run: bool,
) -> Result<crate::Freed> {
    let (now, mut freed) = (clock::now(), crate::Freed::default());
    let keep = |key: &crate::Key, value| {
        Times::decode(key, &value).is_worth_keeping(now, clock::nanos(age))
    };
    let (table, checkpoints) = (
        versions::open_table(Some(cache_dir)),
        Checkpoints::open(Some(cache_dir), Clock::default()),
    );
    for (key, _) in table.iter().filter(|(key, value)| !dry_run && !keep(key, *value)) {
        checkpoints.remove(&key);
    }
    freed.sweep(&table.into(), keep, dry_run)?;
    Ok(freed)
}
