//! Finding the commit at which a branch's work is first all there.

use super::edit::{Answer, Edit};
use super::judge::Case;
use super::line::Line;
use super::text::{Reader, Texts};
use super::watch::Watch;
use crate::Result;
use crate::git::patch::Change;
use crate::git::patch::files::FileChange;
use crate::git::remerge::{Outcome, Trial, merges_trees};
use crate::git::settings::Version;

impl Case {
    /// The first position from `from` on at which every edit may be. The files that change least
    /// come first, and each no skips to that file's next change.
    fn candidate(&mut self, from: usize, reader: &mut Reader<'_>) -> Result<Option<usize>> {
        let (may_move, notes) = (self.removes_files(), &mut self.notes);
        let mut position = from;
        'positions: loop {
            for edit in &self.edits {
                let answer = edit.may_be_at(position, may_move, reader)?;
                if matches!(answer, Answer::Yes) {
                    continue;
                }
                notes.lacks_objects |= matches!(answer, Answer::Unknown) || edit.track.is_lost;
                let Some(next) = edit.track.after(position).first() else {
                    if let Answer::No(watch) = answer {
                        notes.wait_for(watch, edit);
                    }
                    return Ok(None);
                };
                position = next.at;
                continue 'positions;
            }
            return Ok(Some(position));
        }
    }

    /// The next position after `position` at which one of its files changes.
    pub(super) fn next_change(&self, position: usize) -> Option<usize> {
        self.edits.iter().filter_map(|edit| Some(edit.track.after(position).first()?.at)).min()
    }

    /// The next few positions that are worth a merge.
    fn candidates(&mut self, most: usize, reader: &mut Reader<'_>) -> Result<Vec<usize>> {
        let mut found = Vec::new();
        while let Some(from) = self.untried.take_if(|_| found.len() < most) {
            if let Some(position) = self.candidate(from, reader)? {
                found.push(position);
                self.untried = self.next_change(position);
            }
        }
        Ok(found)
    }

    fn removes_files(&self) -> bool {
        self.edits.iter().any(|edit| edit.change.after.is_none())
    }

    /// Whether both sides made the very same changes, so that a merge has nothing to do. A removal
    /// is not enough: the target may have renamed that file.
    fn is_plainly_at(&self, position: usize) -> bool {
        let is_plain = self.branch.bases.len() == 1 && !self.removes_files();
        is_plain && self.edits.iter().all(|edit| edit.is_exactly_at(position))
    }

    /// For a git that cannot merge trees without a work tree. It misses some renames.
    fn merge_each_file(&self, line: &Line<'_>, position: usize) -> Result<Outcome> {
        if self.branch.bases.len() != 1 {
            return Ok(Outcome::Differs);
        }
        for edit in self.edits.iter().filter(|edit| !edit.is_exactly_at(position)) {
            let version = edit.version_at(position);
            let is_added =
                |other: &Edit| other.change.before.is_none() && other.change.path == version.path;
            let outcome = match (edit.change.edited(), version.after) {
                (Some([base, theirs]), Some(ours)) => {
                    line.git.merge_file([ours.id, base, theirs])?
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

/// What a verdict rests on.
#[derive(Default)]
pub(super) struct Notes {
    pub(super) watches: Vec<Watch>,
    pub(super) lacks_objects: bool,
}

impl Notes {
    pub(super) fn wait_for(&mut self, watch: Watch, edit: &Edit) {
        self.watches.push(watch);
        // After a rename, a new file may take the old path.
        if edit.latest_path() != edit.change.path {
            self.watches.push(Watch::Touches(edit.change.path));
        }
    }

    pub(super) fn wait_for_any_change(&mut self, edits: &[Edit]) {
        edits.iter().for_each(|edit| self.wait_for(Watch::Touches(edit.latest_path()), edit));
    }
}

/// Gives each case that is still searching the first of its untried positions at which git's merge
/// changes nothing, if there is one. Nearly always that is the first candidate.
pub(super) fn search(
    line: &Line<'_>,
    texts: &Texts,
    version: &Version,
    cases: &mut [Case],
) -> Result<()> {
    let mut most = 1;
    loop {
        let searching = cases.iter_mut().filter(|case| case.untried.is_some());
        let mut searching = Vec::from_iter(searching.map(|case| (case, Vec::new())));
        if searching.is_empty() {
            return Ok(());
        }
        texts.for_each(line.git, searching.iter_mut().collect(), |(case, found), reader| {
            case.candidates(most, reader).map(|candidates| *found = candidates)
        })?;
        let all = searching.iter().flat_map(|(case, found)| found.iter().map(|at| (&**case, *at)));
        let mut outcomes = try_all(line, version, &Vec::from_iter(all))?.into_iter();
        for (case, found) in searching {
            for (position, outcome) in found.into_iter().zip(outcomes.by_ref()) {
                if case.found.is_some() {
                    continue;
                }
                case.notes.lacks_objects |= outcome == Outcome::Unknown;
                if outcome == Outcome::Same {
                    (case.found, case.untried) = (Some(position), None);
                } else if case.next_change(position).is_none() {
                    case.notes.wait_for_any_change(&case.edits);
                }
            }
        }
        most *= 4;
    }
}

fn try_all(
    line: &Line<'_>,
    version: &Version,
    candidates: &[(&Case, usize)],
) -> Result<Vec<Outcome>> {
    let (git, graph) = (line.git, line.graph);
    let mut outcomes = vec![Outcome::Same; candidates.len()];
    let mut asked = Vec::from_iter(0..candidates.len());
    asked.retain(|index| !candidates[*index].0.is_plainly_at(candidates[*index].1));
    if !merges_trees(version) {
        for index in asked {
            outcomes[index] = candidates[index].0.merge_each_file(line, candidates[index].1)?;
        }
        return Ok(outcomes);
    }
    let trial = |index: &usize| {
        let (case, position) = candidates[*index];
        let expected = graph.id_at(position);
        Trial { parents: [expected, graph.ids[case.branch.tip]], expected }
    };
    if git.promisors.can_fetch() {
        fetch_for_renames(line, asked.iter().map(|index| candidates[*index]))?;
    }
    let merged = git.merge(&Vec::from_iter(asked.iter().map(trial)))?;
    asked.into_iter().zip(merged).for_each(|(index, outcome)| outcomes[index] = outcome);
    Ok(outcomes)
}

/// Where one side lacks a file that the other changed, or there are several bases, a merge reads
/// more than the versions of the branch's files.
fn fetch_for_renames<'a>(
    line: &Line<'_>,
    candidates: impl Iterator<Item = (&'a Case, usize)>,
) -> Result<()> {
    let (graph, mut changes, mut between_bases) = (line.graph, Vec::new(), Vec::new());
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
    let moved = line.git.files(&changes)?.into_iter().flatten().filter(FileChange::adds_or_removes);
    let all = moved.chain(line.git.files(&between_bases)?.into_iter().flatten());
    line.git.fetch(all.flat_map(|file| file.blobs()))
}
