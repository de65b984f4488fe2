//! Judging whether branches have landed.
//!
//! The *mainline* is the target's first-parent history, and a *position* is an index into it. One
//! branch goes through these steps. From the second on, `judge` takes each for all branches at once:
//!
//! 1. Its verdict for this target may be in the `cache`. So may one for an earlier target, which
//!    still holds if the `new_commits` meet none of its invalidation `condition`s.
//! 2. If the target reaches its tip, it is merged. Otherwise `branch` finds its merge bases and the
//!    files that it changes, and a `case` holds its state through the steps that follow.
//! 3. `mainline` lists the target's later changes of each of those files. If one has none, the branch
//!    is unmerged. The branch's change of a file, with that history, is an `edit`.
//! 4. `search` picks the positions at which the files have the lines that the edits add (`line_diff`,
//!    `text`), and asks git whether merging the branch there changes nothing. Git is not asked where
//!    the target has the branch's very blobs. If there is no such position, the branch is unmerged.
//! 5. `label` compares patch ids to tell rebased, squashed and contained apart.
//! 6. `undo` looks for a later commit that took the work back, by its files and by its message
//!    (`reverts`). If there is one, the search goes on from there, as the work may have landed again.
//!
//! Each step notes the conditions under which its answer would change. They are cached with the verdict,
//! unless a step needed an object that is missing.

mod branch;
mod cache;
mod case;
mod condition;
mod edit;
mod judge;
mod label;
mod line_diff;
mod mainline;
mod new_commits;
mod reverts;
mod search;
mod text;
mod undo;

use hashbrown::HashMap;

use self::cache::{BranchVerdict, VerdictCache};
use self::condition::Invalidation;
use self::judge::SearchedUntil;
use self::new_commits::NewCommits;
use super::graph::Graph;
use super::objects::Objects;
use super::plumbing::both;
use super::settings::GitVersion;
use super::{Doubt, Merged, ObjectId, Repository};
use crate::{ErrorKind, Result};

impl Repository {
    /// For each of `tips`, whether its work has landed on `into`.
    ///
    /// It has if the tip is an ancestor, or if merging it into some commit of `into`'s first-parent
    /// history changes nothing, and that was not undone since. No setting, attribute or merge driver
    /// affects this. Verdicts are cached. A partial clone fetches what it needs,
    /// and a tip whose objects cannot be had is unmerged, with a [`Doubt`].
    ///
    /// # Errors
    /// If git fails, or the history of `into` cannot be read.
    pub fn merged(&self, into: ObjectId, tips: &[ObjectId]) -> Result<Vec<Merged>> {
        verdicts(self, into, tips).map_err(|error| error.at(&self.dir))
    }
}

fn verdicts(repository: &Repository, target: ObjectId, tips: &[ObjectId]) -> Result<Vec<Merged>> {
    let (state, version) = &both(|| repository.graph_state(), || repository.version())?;
    let cache = VerdictCache::open(repository, state, version);
    let mut known = cache.get_all(target, tips);
    let mut unknown = Vec::from_iter(tips.iter().copied().filter(|tip| !known.contains_key(tip)));
    unknown.sort_unstable();
    unknown.dedup();
    if !unknown.is_empty() {
        let git = Objects::isolated(repository, state, &repository.settings()?)?;
        let (mut found, searched_until) = carry_over(&git, &cache, target, &mut unknown);
        let judged = judge_despite_damage(&git, version, target, &unknown, &searched_until)?;
        found.extend(unknown.into_iter().zip(judged));
        cache.insert_all(target, &found);
        known.extend(found);
    }
    Ok(tips.iter().map(|tip| known[tip].merged.clone()).collect())
}

/// Removes from `tips`, and returns, those whose verdict for an earlier target still holds. Also
/// returns that target for each other tip that had not landed there, so that its search starts later.
fn carry_over(
    git: &Objects<'_>,
    cache: &VerdictCache<'_>,
    target: ObjectId,
    tips: &mut Vec<ObjectId>,
) -> (HashMap<ObjectId, BranchVerdict>, SearchedUntil) {
    let mut searched_until = SearchedUntil::new();
    let (mut carried, mut untried) = (HashMap::new(), tips.clone());
    for earlier in cache.recent_targets() {
        let verdicts = cache.get_all(earlier, &untried);
        if verdicts.is_empty() {
            continue;
        }
        let conditions = verdicts.values().flat_map(|verdict| verdict.conditions.iter().flatten());
        // An earlier target may have been pruned since, which only costs time.
        if let Ok(Some(new_commits)) = NewCommits::read(git, earlier, target, conditions) {
            untried.retain(|tip| !verdicts.contains_key(tip));
            for (tip, verdict) in verdicts {
                let conditions = verdict.conditions.iter().flatten();
                let met =
                    Vec::from_iter(conditions.filter(|condition| new_commits.meet(condition)));
                let has_same_bases =
                    !met.iter().any(|condition| matches!(condition, Invalidation::Reaches(_)));
                if met.is_empty() {
                    carried.insert(tip, verdict);
                } else if has_same_bases && verdict.merged == Merged::unmerged(None) {
                    searched_until.insert(tip, earlier);
                }
            }
        }
    }
    tips.retain(|tip| !carried.contains_key(tip));
    (carried, searched_until)
}

/// A verdict for each tip, even if git fails on some because their objects are missing.
fn judge_despite_damage(
    git: &Objects<'_>,
    version: &GitVersion,
    target: ObjectId,
    tips: &[ObjectId],
    searched_until: &SearchedUntil,
) -> Result<Vec<BranchVerdict>> {
    if tips.is_empty() {
        return Ok(Vec::new());
    }
    let error = match judge::judge(git, version, target, tips, searched_until) {
        Err(error) if error.kind() == ErrorKind::Git => error,
        outcome => return outcome,
    };
    // Damage to the target itself is an error.
    Graph::read(git, target, &[])?;
    if let [tip] = tips {
        log::warn!("{}", error.context(&format!("cannot judge {tip}")));
        let merged = Merged::unmerged(Some(Doubt::MissingObjects));
        return Ok(vec![BranchVerdict { merged, conditions: None }]);
    }
    // Git does not say which branch needs the missing object, so we bisect.
    let (first, second) = tips.split_at(tips.len() / 2);
    let judge_half = |half| judge_despite_damage(git, version, target, half, searched_until);
    Ok(judge_half(first)?.into_iter().chain(judge_half(second)?).collect())
}
