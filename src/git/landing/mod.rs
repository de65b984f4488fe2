//! Judging whether branches have landed.
//!
//! A `branch`'s edits are followed along the target's first-parent `line`. Their lines pick the
//! commits worth a merge, and git's merge decides (`search`). What has landed gets a `label`, and
//! is followed on in case of an `undo`. Each verdict comes with the `watch`es that could change it,
//! so that `memory` can carry it over to a later target.

mod branch;
mod carriers;
mod delta;
mod edit;
mod judge;
mod label;
mod line;
mod memory;
mod retraction;
mod reverts;
mod search;
mod text;
mod undo;
mod watch;

use hashbrown::HashMap;
use serde::{Deserialize, Serialize};

use self::memory::VerdictCache;
use self::watch::{Progress, Watch};
use super::graph::Graph;
use super::isolated::Isolated;
use super::settings::Version;
use super::{Doubt, GraphState, Merged, ObjectId, Repository};
use crate::{ErrorKind, Result};

/// What was found for a branch, and what a later commit of the target must do to change that.
#[derive(Clone, Serialize, Deserialize)]
struct Verdict {
    merged: Merged,
    /// `None` if it is not to be remembered, because objects were missing.
    watches: Option<Vec<Watch>>,
}

impl Verdict {
    fn missing_objects() -> Self {
        Self { merged: Merged::unmerged(Some(Doubt::MissingObjects)), watches: None }
    }
}

pub(super) fn verdicts(
    repository: &Repository,
    state: &GraphState,
    version: &Version,
    target: ObjectId,
    tips: &[ObjectId],
) -> Result<Vec<Merged>> {
    let cache = VerdictCache::open(repository, state, version);
    let mut known = cache.get_all(target, tips);
    let mut unknown = Vec::from_iter(tips.iter().copied().filter(|tip| !known.contains_key(tip)));
    unknown.sort_unstable();
    unknown.dedup();
    if !unknown.is_empty() {
        let git = Isolated::new(repository, state, &repository.settings()?)?;
        let (mut found, open) = carry_over(&git, &cache, target, &mut unknown);
        found.extend(judge_readable(&git, version, target, unknown, &open)?);
        cache.insert_all(target, &found);
        known.extend(found);
    }
    Ok(tips.iter().map(|tip| known[tip].merged.clone()).collect())
}

/// For a tip, an earlier target up to which it is known not to have landed.
type OpenUntil = HashMap<ObjectId, ObjectId>;

/// Takes those of `tips` whose verdict for an earlier target still holds.
fn carry_over(
    git: &Isolated<'_>,
    cache: &VerdictCache<'_>,
    target: ObjectId,
    tips: &mut Vec<ObjectId>,
) -> (HashMap<ObjectId, Verdict>, OpenUntil) {
    let mut open = OpenUntil::new();
    let (mut carried, mut untried) = (HashMap::new(), tips.clone());
    for earlier in cache.recent_targets() {
        let verdicts = cache.get_all(earlier, &untried);
        if verdicts.is_empty() {
            continue;
        }
        let watches = verdicts.values().flat_map(|verdict| verdict.watches.iter().flatten());
        // An earlier target may have been pruned since, which only costs time.
        if let Ok(Some(progress)) = Progress::read(git, earlier, target, watches) {
            untried.retain(|tip| !verdicts.contains_key(tip));
            for (tip, verdict) in verdicts {
                let watches = verdict.watches.iter().flatten();
                let set_off = Vec::from_iter(watches.filter(|watch| progress.sets_off(watch)));
                let has_same_bases = !set_off.iter().any(|watch| matches!(watch, Watch::Gains(_)));
                if set_off.is_empty() {
                    carried.insert(tip, verdict);
                } else if has_same_bases && verdict.merged == Merged::unmerged(None) {
                    open.insert(tip, earlier);
                }
            }
        }
    }
    tips.retain(|tip| !carried.contains_key(tip));
    (carried, open)
}

/// A verdict for each tip, even if some are broken.
fn judge_readable(
    git: &Isolated<'_>,
    version: &Version,
    target: ObjectId,
    tips: Vec<ObjectId>,
    open: &OpenUntil,
) -> Result<Vec<(ObjectId, Verdict)>> {
    let (mut verdicts, mut groups, mut is_target_sound) = (Vec::new(), vec![tips], false);
    while let Some(mut tips) = groups.pop() {
        if tips.is_empty() {
            continue;
        }
        match judge::judge(git, version, target, &tips, open) {
            Ok(found) => verdicts.extend(tips.into_iter().zip(found)),
            Err(error) if error.kind() == ErrorKind::Git => {
                if !std::mem::replace(&mut is_target_sound, true) {
                    Graph::read(git, target, &[])?;
                }
                if let [tip] = tips[..] {
                    log::warn!("{}", error.context(&format!("cannot judge {tip}")));
                    verdicts.push((tip, Verdict::missing_objects()));
                } else {
                    // Git does not say whose object it lacks.
                    groups.extend([tips.split_off(tips.len() / 2), tips]);
                }
            }
            Err(error) => return Err(error),
        }
    }
    Ok(verdicts)
}
