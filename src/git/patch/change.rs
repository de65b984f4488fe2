//! A change between two commits, and the caching of facts about changes.

use hashbrown::{HashMap, HashSet};

use crate::git::ObjectId;
use crate::git::objects::Objects;
use crate::{Key, Result, TokenBuilder};

/// What a commit changes against its one parent, or against `base`.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(in crate::git) struct Change {
    pub(in crate::git) commit: ObjectId,
    pub(in crate::git) base: Option<ObjectId>,
}

impl Change {
    pub(in crate::git) fn of(commit: ObjectId) -> Self {
        Self { commit, base: None }
    }

    pub(in crate::git) fn between(base: ObjectId, commit: ObjectId) -> Self {
        Self { commit, base: Some(base) }
    }

    fn key(&self) -> Key {
        self.base.map_or_else(|| self.commit.into(), |base| Key::from_ids([base, self.commit]))
    }
}

impl Objects<'_> {
    /// A value for each change, from the store's map `name` or else from `compute`. The graph state
    /// is added to `token`, since it gives a commit its parent and an object its content.
    pub(in crate::git) fn cached_or_computed<const LEN: usize>(
        &self,
        (name, token): (&str, TokenBuilder),
        changes: &[Change],
        compute: impl FnOnce(&[Change]) -> Result<Vec<[u8; LEN]>>,
    ) -> Result<Vec<[u8; LEN]>> {
        let map =
            self.repository.store.bytes(name, token.part(self.state.token().as_bytes()).build());
        let look_up = |change: &Change| map.get(&change.key())?.first_chunk().copied();
        let cached = Vec::from_iter(changes.iter().map(look_up));
        let (both, mut seen) = (|| changes.iter().zip(&cached), HashSet::new());
        let unknown = both().filter(|(change, value)| value.is_none() && seen.insert(**change));
        let unknown = Vec::from_iter(unknown.map(|(change, _)| *change));
        let mut computed = HashMap::new();
        if !unknown.is_empty() {
            computed.extend(unknown.iter().copied().zip(compute(&unknown)?));
            self.check_state()?;
            self.repository.prepare_store();
            unknown.iter().for_each(|change| map.insert(change.key(), &computed[change]));
        }
        Ok(both().map(|(change, value)| value.unwrap_or_else(|| computed[change])).collect())
    }
}
