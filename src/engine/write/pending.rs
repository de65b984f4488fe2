//! The changes that a cache has not saved yet, some of which another thread may be saving.

use std::sync::Arc;

use super::merge;
use super::overlay::Overlay;
use crate::Key;
use crate::engine::format::change::{Action, Change};
use crate::engine::read::filter::Filter;

/// Past this, a filter would no longer stay in the processor's cache, and would only slow inserts.
const MAX_FILTERED: usize = 1 << 17;

pub(crate) struct Pending {
    /// Of all the keys.
    filter: Filter,
    newer: Overlay,
    /// Shared with the thread that saves them, and so never changed or copied.
    saving: Option<Arc<Overlay>>,
    /// The number of keys that are in both.
    repeated: usize,
}

impl From<Overlay> for Pending {
    fn from(newer: Overlay) -> Self {
        let mut pending = Self { filter: Filter::default(), newer, saving: None, repeated: 0 };
        pending.rebuild_filter();
        pending
    }
}

impl Pending {
    pub(crate) fn new(width: usize) -> Self {
        Overlay::new(width).into()
    }

    pub(crate) fn len(&self) -> usize {
        self.newer.len() + self.saving.as_ref().map_or(0, |saving| saving.len()) - self.repeated
    }

    /// All the changes, for a caller who knows that no other thread is saving.
    pub(crate) fn all(&mut self) -> &Overlay {
        if let Some(mut unsaved) = self.saving.take() {
            let unsaved = Arc::get_mut(&mut unsaved).expect("the save has ended");
            std::mem::swap(unsaved, &mut self.newer);
            self.repeated = 0;
            for later in unsaved.iter() {
                let merged = self.newer.get(&later.key()).map_or(later, |old| later.after(old));
                let (action, value) = (merged.action, merged.value().to_vec());
                self.newer.set(&later.key(), action, &value);
            }
        }
        &self.newer
    }

    #[inline(always)]
    pub(crate) fn may_hold(&self, key: &Key) -> bool {
        self.filter.may_hold(key)
    }

    #[inline(always)]
    pub(crate) fn get(&self, key: &Key) -> Option<Change<'_>> {
        if self.may_hold(key) { self.look_up(key) } else { None }
    }

    #[inline(never)]
    fn look_up(&self, key: &Key) -> Option<Change<'_>> {
        match (self.newer.get(key), self.saving.as_ref().and_then(|saving| saving.get(key))) {
            (Some(later), Some(earlier)) => Some(later.after(earlier)),
            (later, earlier) => later.or(earlier),
        }
    }

    /// As [`Overlay::set`].
    #[inline]
    pub(crate) fn set(&mut self, key: &Key, action: Action, value: &[u8]) {
        let before = self.newer.len();
        self.newer.set(key, action, value);
        if self.newer.len() == before {
            return;
        }
        self.repeated +=
            usize::from(self.saving.as_ref().is_some_and(|old| old.get(key).is_some()));
        let is_outgrown = (self.filter.capacity() + 1..=MAX_FILTERED + 1).contains(&self.len());
        if is_outgrown { self.rebuild_filter() } else { self.filter.add(key) }
    }

    fn rebuild_filter(&mut self) {
        let saving = self.saving.iter().flat_map(|saving| saving.iter());
        let keys = self.newer.iter().chain(saving).map(Change::key);
        self.filter = match self.len() {
            0 => Filter::default(),
            len @ ..=MAX_FILTERED => Filter::new((len + 1).max(256), keys),
            _ => Filter::saturated(),
        };
    }

    /// The changes in key order.
    pub(crate) fn sorted(&self) -> impl Iterator<Item = Change<'_>> {
        let saving = self.saving.iter().flat_map(|saving| saving.sorted());
        merge::changes(self.newer.sorted(), saving)
    }

    /// Sets the changes apart for a save. They stay pending until [`Pending::end_save`].
    pub(crate) fn start_save(&mut self) -> Arc<Overlay> {
        let fresh = Overlay::new(self.all().width());
        Arc::clone(self.saving.insert(Arc::new(std::mem::replace(&mut self.newer, fresh))))
    }

    /// Forgets the changes that were saved, and keeps those made since.
    pub(crate) fn end_save(&mut self) {
        (self.saving, self.repeated) = (None, 0);
        self.rebuild_filter();
    }
}
