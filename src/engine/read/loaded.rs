//! A snapshot that is loaded at first use, and the shortest way to its records.

use std::sync::{Arc, OnceLock};

use super::index::{Filter, Indexed};
use super::snapshot::Snapshot;
use crate::Key;

#[derive(Default)]
pub(crate) struct Loaded {
    snapshot: OnceLock<Arc<Snapshot>>,
    /// Set once the snapshot has its indexes, if its keys are spread evenly.
    shortcut: OnceLock<Shortcut>,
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

    #[inline]
    pub(crate) fn get_or_init(&self, load: impl FnOnce() -> Snapshot) -> &Snapshot {
        self.snapshot.get_or_init(|| Arc::new(load()))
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
        Self { snapshot: Arc::new(snapshot).into(), shortcut: OnceLock::new() }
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
