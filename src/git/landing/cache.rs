//! Verdicts in the repository's store, by target and tip.

use hashbrown::HashMap;
use serde::{Deserialize, Serialize};

use super::condition::Invalidation;
use crate::git::settings::GitVersion;
use crate::git::{GraphState, Merged, ObjectId, Repository};
use crate::store::Map;
use crate::{Key, Token};

/// Verdicts can be carried over from this many earlier targets.
const MAX_TARGETS: usize = 4;

/// What was found for a branch, and what a later commit of the target must do to change that.
#[derive(Serialize, Deserialize)]
pub(super) struct BranchVerdict {
    pub(super) merged: Merged,
    /// `None` if it must not be cached, because objects were missing.
    pub(super) conditions: Option<Vec<Invalidation>>,
}

pub(super) struct VerdictCache<'a> {
    repository: &'a Repository,
    verdicts: Map<BranchVerdict>,
    /// One value: the targets that were last judged against, the newest first.
    targets: Map<Vec<ObjectId>>,
}

impl<'a> VerdictCache<'a> {
    /// Another version of git may merge in another way, so `version` is part of the token.
    pub(super) fn open(
        repository: &'a Repository,
        state: &GraphState,
        version: &GitVersion,
    ) -> Self {
        let token = Token::builder().part("mtac verdicts 2").part(&version.0);
        let (token, store) = (token.part(state.token().as_bytes()).build(), &repository.store);
        Self {
            repository,
            verdicts: store.map("verdicts", token),
            targets: store.map("targets", token),
        }
    }

    pub(super) fn recent_targets(&self) -> Vec<ObjectId> {
        self.targets.get(&Key::from_name("targets")).unwrap_or_default()
    }

    /// The verdicts of those of `tips` that have one for `target`.
    pub(super) fn get_all(
        &self,
        target: ObjectId,
        tips: &[ObjectId],
    ) -> HashMap<ObjectId, BranchVerdict> {
        let get = |tip: &ObjectId| Some((*tip, self.verdicts.get(&Key::from_ids([target, *tip]))?));
        tips.iter().filter_map(get).collect()
    }

    /// Stores those of `verdicts` that may be cached.
    pub(super) fn insert_all(&self, target: ObjectId, verdicts: &HashMap<ObjectId, BranchVerdict>) {
        self.repository.prepare_store();
        for (tip, verdict) in verdicts.iter().filter(|(_, verdict)| verdict.conditions.is_some()) {
            self.verdicts.insert(Key::from_ids([target, *tip]), verdict);
        }
        let earlier = self.recent_targets().into_iter().filter(|known| *known != target);
        let targets = Vec::from_iter([target].into_iter().chain(earlier).take(MAX_TARGETS));
        self.targets.insert(Key::from_name("targets"), &targets);
    }
}
