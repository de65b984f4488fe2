//! Comparing what commits change: a cheap `shape` for every one, and a full id where shapes meet.

mod diff;
pub(super) mod files;
pub(super) mod loose;
mod shape;
pub(super) mod strict;

use hashbrown::HashMap;

pub(super) use self::diff::fingerprint;
use super::{GraphState, ObjectId, Repository};
use crate::{Checked, Key, Options, Result, TokenBuilder, Value};

/// What a commit changes against its one parent, or against `base`.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Change {
    pub(super) commit: ObjectId,
    pub(super) base: Option<ObjectId>,
}

impl Change {
    pub(super) fn of(commit: ObjectId) -> Self {
        Self { commit, base: None }
    }

    pub(super) fn between(base: ObjectId, commit: ObjectId) -> Self {
        Self { commit, base: Some(base) }
    }

    fn key(&self) -> Key {
        self.base.map_or_else(|| self.commit.into(), |base| Key::from_ids([base, self.commit]))
    }
}

impl Repository {
    /// A value for each change from the table `name`, or else from `compute`. The graph state is added
    /// to `token`, since it gives a commit its parent and an object its content.
    pub(super) fn through_table<V: Value + Copy>(
        &self,
        state: &GraphState,
        (name, token): (&str, TokenBuilder),
        changes: &[Change],
        compute: impl FnOnce(&[Change]) -> Result<Vec<V>>,
    ) -> Result<Vec<V>> {
        let token = token.part(state.token().as_bytes()).build();
        self.with_table(state, name, token, &Options::new().incremental(true), |cache| {
            let keys: Vec<Key> = changes.iter().map(Change::key).collect();
            let known: Vec<Option<Checked<V>>> = cache.get_many(&keys).collect();
            let mut seen = hashbrown::HashSet::new();
            let unknown = changes
                .iter()
                .zip(&known)
                .filter(|(change, value)| value.is_none() && seen.insert(**change));
            let unknown: Vec<Change> = unknown.map(|(change, _)| *change).collect();
            let computed: HashMap<Change, V> =
                unknown.iter().copied().zip(compute(&unknown)?).collect();
            cache.extend(computed.iter().map(|(change, value)| (change.key(), Checked(*value))));
            let values = changes
                .iter()
                .zip(known)
                .map(|(change, value)| value.map_or_else(|| computed[change], |value| value.0));
            Ok((values.collect(), !unknown.is_empty()))
        })
    }
}
