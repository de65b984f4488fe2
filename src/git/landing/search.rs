//! Finding the commit at which a branch's work is first all there.

use super::case::{Case, State};
use super::edit::{Edit, HasEdit};
use super::mainline::Mainline;
use super::text::{Reader, Texts};
use crate::Result;
use crate::git::patch::Change;
use crate::git::patch::files::FileChange;
use crate::git::remerge::{Outcome, TrialMerge, merges_trees};
use crate::git::settings::Version;

impl Case {
    /// The first position from `from` on at which the target's files may have all the edits. Where a
    /// file lacks its edit, the search skips to that file's next change.
    fn next_candidate(&mut self, from: usize, reader: &mut Reader<'_>) -> Result<Option<usize>> {
        let (may_be_rename, dependencies) = (self.removes_files(), &mut self.dependencies);
        let mut position = from;
        'positions: loop {
            for edit in &self.edits {
                let answer = edit.may_be_at(position, may_be_rename, reader)?;
                if matches!(answer, HasEdit::Possibly) {
                    continue;
                }
                dependencies.lacks_objects |=
                    matches!(answer, HasEdit::Unknown) || edit.history.may_miss_rename;
                let Some(next) = edit.history.after(position).first() else {
                    if let HasEdit::No(condition) = answer {
                        dependencies.invalidate_on(condition, edit);
                    }
                    return Ok(None);
                };
                position = next.at;
                continue 'positions;
            }
            return Ok(Some(position));
        }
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
/// changes nothing. Nearly always that is the first candidate, so only later rounds try several.
pub(super) fn search(
    mainline: &Mainline<'_>,
    texts: &Texts,
    version: &Version,
    cases: &mut [Case],
) -> Result<()> {
    let mut most = 1;
    loop {
        let mut rounds = Vec::from_iter(cases.iter_mut().filter_map(|case| match case.state {
            State::Searching { from } => {
                Some(Round { case, candidates: Vec::new(), next: Some(from) })
            }
            _ => None,
        }));
        if rounds.is_empty() {
            return Ok(());
        }
        texts.for_each(mainline.git, rounds.iter_mut().collect(), |round, reader| {
            round.pick_candidates(most, reader)
        })?;
        let all =
            rounds.iter().flat_map(|round| round.candidates.iter().map(|at| (&*round.case, *at)));
        let mut outcomes = try_merges(mainline, version, &Vec::from_iter(all))?.into_iter();
        for round in rounds {
            let own = Vec::from_iter(outcomes.by_ref().take(round.candidates.len()));
            round.finish(own);
        }
        most *= 4;
    }
}

/// One case's part in one batch of merges.
struct Round<'a> {
    case: &'a mut Case,
    /// The positions that are worth a merge.
    candidates: Vec<usize>,
    /// Where the search goes on if all of them fail.
    next: Option<usize>,
}

impl Round<'_> {
    fn pick_candidates(&mut self, most: usize, reader: &mut Reader<'_>) -> Result<()> {
        while let Some(from) = self.next.take_if(|_| self.candidates.len() < most) {
            if let Some(position) = self.case.next_candidate(from, reader)? {
                self.candidates.push(position);
                self.next = self.case.next_change(position);
            }
        }
        Ok(())
    }

    fn finish(self, outcomes: Vec<Outcome>) {
        let case = self.case;
        for (at, outcome) in self.candidates.into_iter().zip(outcomes) {
            case.dependencies.lacks_objects |= outcome == Outcome::Unknown;
            if outcome == Outcome::Same {
                case.state = State::Found { at };
                return;
            }
            if case.next_change(at).is_none() {
                case.dependencies.invalidate_on_any_change(&case.edits);
            }
        }
        match self.next {
            Some(from) => case.state = State::Searching { from },
            None => case.end_search(),
        }
    }
}

/// Whether merging each case's branch at a position changes nothing.
fn try_merges(
    mainline: &Mainline<'_>,
    version: &Version,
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
