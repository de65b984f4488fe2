//! Finding the commit at which a branch's work is first all there.

use super::case::{Case, State};
use super::edit::{Edit, HasEdit};
use super::mainline::Mainline;
use super::text::{Reader, Texts};
use crate::Result;
use crate::git::patch::{Change, FileChange};
use crate::git::remerge::{Outcome, TrialMerge, merges_trees};
use crate::git::settings::GitVersion;

impl Case {
    /// The first position from `from` on at which the target's files may have all the edits. Where a
    /// file lacks its edit, the search skips to that file's next change.
    fn next_candidate(&mut self, from: usize, reader: &mut Reader<'_>) -> Option<usize> {
        let (may_be_rename, mut position) = (self.removes_files(), from);
        'positions: loop {
            for edit in &self.edits {
                let answer = edit.may_be_at(position, may_be_rename, reader);
                if matches!(answer, Ok(HasEdit::Possibly)) {
                    continue;
                }
                self.lacks_objects |= answer.is_err() || edit.history.may_miss_rename;
                let next = edit.history.after(position).first();
                if let (None, Ok(HasEdit::No(condition))) = (next, answer) {
                    self.conditions.invalidate_on(condition, edit);
                }
                position = next?.at;
                continue 'positions;
            }
            return Some(position);
        }
    }

    /// Up to `most` positions that are worth a merge. The state moves on as if all of them failed.
    fn take_candidates(&mut self, most: usize, reader: &mut Reader<'_>) -> Vec<usize> {
        let mut candidates = Vec::new();
        while let (&State::Searching { from }, true) = (&self.state, candidates.len() < most) {
            let candidate = self.next_candidate(from, reader);
            candidates.extend(candidate);
            match candidate.and_then(|at| self.next_change(at)) {
                Some(from) => self.state = State::Searching { from },
                None => self.end_search(),
            }
        }
        candidates
    }

    fn removes_files(&self) -> bool {
        self.edits.iter().any(|edit| edit.change.after.is_none())
    }

    /// Whether both sides made the very same changes, so that a merge has nothing to do. A removal
    /// is not enough: the target may have renamed that file.
    fn has_same_blobs_at(&self, position: usize) -> bool {
        let is_simple = self.branch.bases.len() == 1 && !self.removes_files();
        is_simple && self.edits.iter().all(|edit| edit.is_exactly_at(position))
    }

    /// For a git that cannot merge trees without a work tree. It misses some renames.
    fn merge_each_file(&self, mainline: &Mainline<'_>, position: usize) -> Result<Outcome> {
        if self.branch.bases.len() != 1 {
            return Ok(Outcome::Differs);
        }
        for edit in self.edits.iter().filter(|edit| !edit.is_exactly_at(position)) {
            let version = edit.version_at(position);
            let is_added =
                |other: &Edit| other.change.before.is_none() && other.change.path == version.path;
            let outcome = match (edit.change.edited(), version.after) {
                (Some([base, theirs]), Some(ours)) => {
                    mainline.git.merge_file([ours.id, base, theirs])?
                }
                _ if edit.change.after.is_none() && self.edits.iter().any(is_added) => {
                    Outcome::Same
                }
                _ => Outcome::Differs,
            };
            if outcome != Outcome::Same {
                return Ok(outcome);
            }
        }
        Ok(Outcome::Same)
    }
}

/// Moves each case on from [`State::Searching`]. It is found at the first position where git's merge
/// changes nothing. Nearly always that is the first candidate, so only later batches try several.
pub(super) fn search(
    mainline: &Mainline<'_>,
    texts: &Texts,
    version: &GitVersion,
    cases: &mut [Case],
) -> Result<()> {
    let mut most = 1;
    while cases.iter().any(Case::is_searching) {
        let searching = cases.iter_mut().enumerate().filter(|(_, case)| case.is_searching());
        let candidates = texts
            .map(mainline.git, searching.collect(), |(index, case), reader| {
                Vec::from_iter(case.take_candidates(most, reader).into_iter().map(|at| (index, at)))
            })?
            .concat();
        let trials = Vec::from_iter(candidates.iter().map(|(index, at)| (&cases[*index], *at)));
        let outcomes = try_merges(mainline, version, &trials)?;
        for ((index, at), outcome) in candidates.into_iter().zip(outcomes) {
            let case = &mut cases[index];
            if matches!(case.state, State::Found { .. }) {
                continue;
            }
            case.lacks_objects |= outcome == Outcome::Unknown;
            if outcome == Outcome::Same {
                case.state = State::Found { at };
            } else if case.next_change(at).is_none() {
                case.conditions.invalidate_on_any_change(&case.edits);
            }
        }
        most *= 4;
    }
    Ok(())
}

/// Whether merging each case's branch at a position changes nothing.
fn try_merges(
    mainline: &Mainline<'_>,
    version: &GitVersion,
    candidates: &[(&Case, usize)],
) -> Result<Vec<Outcome>> {
    let (git, graph) = (mainline.git, mainline.graph);
    let mut outcomes = vec![Outcome::Same; candidates.len()];
    let mut asked = Vec::from_iter(0..candidates.len());
    asked.retain(|index| !candidates[*index].0.has_same_blobs_at(candidates[*index].1));
    if !merges_trees(version) {
        for index in asked {
            outcomes[index] = candidates[index].0.merge_each_file(mainline, candidates[index].1)?;
        }
        return Ok(outcomes);
    }
    let trial = |index: &usize| {
        let (case, position) = candidates[*index];
        let expected = graph.id_at(position);
        TrialMerge { parents: [expected, graph.ids[case.branch.tip]], expected }
    };
    if git.promisors.can_fetch() {
        fetch_for_renames(mainline, asked.iter().map(|index| candidates[*index]))?;
    }
    let merged = git.merge(&Vec::from_iter(asked.iter().map(trial)))?;
    asked.into_iter().zip(merged).for_each(|(index, outcome)| outcomes[index] = outcome);
    Ok(outcomes)
}

/// Fetches what else a merge reads in a partial clone: the added and removed files if it has to look
/// for a rename, and all changed files if there are several bases.
fn fetch_for_renames<'a>(
    mainline: &Mainline<'_>,
    candidates: impl Iterator<Item = (&'a Case, usize)>,
) -> Result<()> {
    let (graph, mut changes, mut between_bases) = (mainline.graph, Vec::new(), Vec::new());
    for (case, position) in candidates {
        let bases = || case.branch.bases.iter().map(|base| graph.ids[*base]);
        let has_moved = |edit: &Edit| edit.version_at(position).path != edit.change.path;
        if case.branch.bases.len() > 1 {
            between_bases.extend(bases().map(|base| Change::between(base, graph.id_at(position))));
            between_bases
                .extend(bases().map(|base| Change::between(base, graph.ids[case.branch.tip])));
        } else if case.edits.iter().any(|edit| edit.change.adds_or_removes() || has_moved(edit)) {
            changes.extend(bases().map(|base| Change::between(base, graph.id_at(position))));
        }
    }
    let moved =
        mainline.git.files(&changes)?.into_iter().flatten().filter(FileChange::adds_or_removes);
    let all = moved.chain(mainline.git.files(&between_bases)?.into_iter().flatten());
    mainline.git.fetch(all.flat_map(|file| file.blobs()))
}
