//! A snapshot that is loaded at first use, and the shortest way to its records.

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
pub(crate) struct Loaded {
    snapshot: OnceLock<Arc<Snapshot>>,
    /// Set once the snapshot has its indexes, if its keys are spread evenly.
    shortcut: OnceLock<Shortcut>,
    /// Why there is no snapshot, and from when it is tried for again.
    failure: Mutex<Option<(io::ErrorKind, Instant)>>,
}

/// All that a lookup reads, without the steps through snapshot, file and map. The processor overlaps
/// as many lookups as fit its window of instructions, so each one saved counts.
pub(crate) struct Shortcut {
    /// These borrow from `snapshot`, not for ever, so they must not leave with their lifetime.
    main: Indexed<'static>,
    delta: Option<&'static Filter>,
    snapshot: Arc<Snapshot>,
}

impl Loaded {
    pub(crate) fn get(&self) -> Option<&Arc<Snapshot>> {
        self.snapshot.get()
    }

    /// An error is not kept, since it may pass: until then the snapshot is an empty one.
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
    pub(crate) fn shortcut(&self) -> Option<&Shortcut> {
        self.shortcut.get()
    }

    #[inline]
    pub(crate) fn try_to_make_shortcut(&self) {
        if let Some(shortcut) =
            self.get().filter(|_| self.shortcut().is_none()).and_then(Shortcut::to)
        {
            let _ = self.shortcut.set(shortcut);
        }
    }
}

impl From<Snapshot> for Loaded {
    fn from(snapshot: Snapshot) -> Self {
        Self { snapshot: Arc::new(snapshot).into(), ..Self::default() }
    }
}

/// After an error, the next use tries again.
impl From<Result<Snapshot>> for Loaded {
    fn from(loaded: Result<Snapshot>) -> Self {
        loaded.map(Self::from).unwrap_or_default()
    }
}

impl Shortcut {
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
