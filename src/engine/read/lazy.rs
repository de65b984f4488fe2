//! A snapshot that is loaded at first use, and the fast path to its records.

use std::io;
use std::sync::{Arc, LazyLock, Mutex, OnceLock};
use std::time::{Duration, Instant};

use super::filter::Filter;
use super::index::Indexed;
use super::snapshot::Snapshot;
use crate::support::sync::lock;
use crate::{Key, Result, Status};

/// A failure that took longer is not tried again at once, or a failing disk would slow every lookup.
const QUICK_FAILURE: Duration = Duration::from_millis(100);

#[derive(Default)]
pub(crate) struct LazySnapshot {
    snapshot: OnceLock<Arc<Snapshot>>,
    /// Set once the snapshot has its indexes, if its keys are spread evenly.
    fast_path: OnceLock<FastPath>,
    /// Why the last load failed, and the earliest time for the next.
    failure: Mutex<Option<(io::ErrorKind, Instant)>>,
}

/// All that a lookup reads, without the steps through snapshot, file and map. The processor overlaps
/// as many lookups as fit its window of instructions, so each one saved counts.
pub(crate) struct FastPath {
    /// These really borrow from `snapshot`, so they must never be handed out as `'static`.
    main: Indexed<'static>,
    delta: Option<&'static Filter>,
    snapshot: Arc<Snapshot>,
}

impl LazySnapshot {
    pub(crate) fn get(&self) -> Option<&Arc<Snapshot>> {
        self.snapshot.get()
    }

    /// While loading fails the snapshot is an empty one, and later calls try again.
    #[inline]
    pub(crate) fn get_or_load(&self, load: impl FnOnce() -> Result<Snapshot>) -> &Snapshot {
        static EMPTY: LazyLock<Snapshot> = LazyLock::new(|| Snapshot::empty(Status::Missing));
        match self.snapshot.get().map_or_else(|| self.try_load(load), |loaded| Ok(loaded)) {
            Ok(loaded) => loaded,
            Err(_) => &EMPTY,
        }
    }

    pub(crate) fn status(&self, load: impl FnOnce() -> Result<Snapshot>) -> Status {
        self.try_load(load).map_or_else(Status::Unreadable, |loaded| loaded.status)
    }

    #[cold]
    fn try_load(
        &self,
        load: impl FnOnce() -> Result<Snapshot>,
    ) -> Result<&Snapshot, io::ErrorKind> {
        let (mut failure, started) = (lock(&self.failure), Instant::now());
        if let Some(loaded) = self.snapshot.get() {
            return Ok(loaded);
        }
        if let Some((cause, _)) = failure.filter(|(_, retry)| started < *retry) {
            return Err(cause);
        }
        let error = match load() {
            Ok(snapshot) => return Ok(self.snapshot.get_or_init(|| Arc::new(snapshot))),
            Err(error) => error,
        };
        if failure.is_none() {
            log::warn!("{error}");
        }
        let pause =
            Some(started.elapsed()).filter(|took| *took > QUICK_FAILURE).unwrap_or_default();
        let cause = error.io_error().map_or(io::ErrorKind::Other, io::Error::kind);
        *failure = Some((cause, started + 10 * pause));
        Err(cause)
    }

    pub(crate) fn take(&mut self) -> Option<Arc<Snapshot>> {
        std::mem::take(self).snapshot.into_inner()
    }

    #[inline(always)]
    pub(crate) fn fast_path(&self) -> Option<&FastPath> {
        self.fast_path.get()
    }

    #[inline]
    pub(crate) fn try_to_make_fast_path(&self) {
        if let Some(fast_path) =
            self.get().filter(|_| self.fast_path().is_none()).and_then(FastPath::to)
        {
            let _ = self.fast_path.set(fast_path);
        }
    }
}

impl From<Snapshot> for LazySnapshot {
    fn from(snapshot: Snapshot) -> Self {
        Self { snapshot: Arc::new(snapshot).into(), ..Self::default() }
    }
}

/// After an error, the next use tries again.
impl From<Result<Snapshot>> for LazySnapshot {
    fn from(loaded: Result<Snapshot>) -> Self {
        loaded.map(Self::from).unwrap_or_default()
    }
}

impl FastPath {
    #[inline]
    fn to(snapshot: &Arc<Snapshot>) -> Option<Self> {
        // SAFETY: the snapshot lives in its `Arc`, of which the result keeps a handle for as long as
        // it can use the borrow. Neither a snapshot nor a built index ever changes or moves.
        let kept: &'static Snapshot = unsafe { &*Arc::as_ptr(snapshot) };
        let main = kept.main.as_ref()?.indexed().filter(Indexed::is_even)?;
        let delta =
            kept.delta.as_ref().map_or(Some(None), |delta| delta.layer.filter().map(Some))?;
        Some(Self { main, delta, snapshot: Arc::clone(snapshot) })
    }

    /// `width` is the table's.
    #[inline(always)]
    pub(crate) fn get(&self, key: &Key, width: usize) -> Option<&[u8]> {
        if self.delta.is_some_and(|filter| filter.may_hold(key)) {
            return self.get_from_delta(key)?.get(..width);
        }
        self.main.confirm(self.main.guess_even(key)?, key, width)
    }

    #[cold]
    #[inline(never)]
    fn get_from_delta(&self, key: &Key) -> Option<&[u8]> {
        self.snapshot.get(key)
    }
}
