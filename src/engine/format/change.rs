//! A record that is put or removed, in memory or in a delta.

use crate::Key;

/// What a change does to its key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub(crate) enum Action {
    Put,
    Remove,
    /// Removes the record only if it still has this value: `retain` judged that value, not one that
    /// another writer has saved since.
    RemoveValue,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Change<'a> {
    pub(crate) action: Action,
    /// The key, then the value.
    pub(crate) record: &'a [u8],
}

impl<'a> Change<'a> {
    pub(crate) fn put(record: &'a [u8]) -> Self {
        Self { action: Action::Put, record }
    }

    #[inline]
    pub(crate) fn key(self) -> Key {
        Key::split(self.record).0
    }

    #[inline]
    pub(crate) fn value(self) -> &'a [u8] {
        Key::split(self.record).1
    }

    /// The key's value after this change, given a way to find the one before.
    #[inline]
    pub(crate) fn apply(self, before: impl FnOnce() -> Option<&'a [u8]>) -> Option<&'a [u8]> {
        let value = self.value();
        match self.action {
            Action::Put => Some(value),
            Action::Remove => None,
            Action::RemoveValue => before().filter(|before| *before != value),
        }
    }

    /// The one change that does what `earlier` and then this one do.
    pub(crate) fn after(self, earlier: Self) -> Self {
        match (self.action, earlier.action) {
            (Action::RemoveValue, Action::Put) if earlier.record != self.record => earlier,
            (Action::RemoveValue, Action::RemoveValue) if earlier.record == self.record => self,
            (Action::RemoveValue, _) => Self { action: Action::Remove, ..self },
            _ => self,
        }
    }
}
