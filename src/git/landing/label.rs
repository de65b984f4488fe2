//! How a branch that has landed got there: by a rebase, by a squash, or in another way.

use hashbrown::{HashMap, HashSet};

use super::judge::Case;
use super::line::Line;
use super::reverts::subject_of;
use super::watch::Watch;
use crate::git::patch::Change;
use crate::git::patch::strict::{NO_CHANGE, StrictId};
use crate::git::remerge::{Outcome, Trial, merges_trees};
use crate::git::settings::Version;
use crate::git::{MergeStatus, ObjectId};
use crate::{ErrorKind, Key, Result};

/// A status, and the upstream commits that hold the work.
pub(super) type Label = (MergeStatus, Vec<ObjectId>);

/// A branch's changes, and the upstream commits that may equal them, the last to arrive first.
struct Comparison {
    commits: Vec<Change>,
    whole: Option<Change>,
    upstream: Vec<Change>,
}

impl Comparison {
    fn new(line: &Line<'_>, case: &mut Case, landed: usize) -> Self {
        let (graph, branch) = (line.graph, &case.branch);
        let commits = Vec::from_iter(branch.commits(graph).map(|at| Change::of(graph.ids[at])));
        // A rebase can go on past the landing, with commits that are empty or cancel out.
        let (start, end) = (branch.start(graph), landed + commits.len() - 1);
        if end >= graph.line.len() {
            case.notes.watches.push(Watch::Anything);
        }
        let end = end.min(graph.line.len() - 1);
        let mut positions = if case.parts.iter().any(Vec::is_empty) {
            Vec::from_iter(start..=end)
        } else {
            let paths = HashSet::<_>::from_iter(case.all_edits().map(|edit| edit.change.path));
            let touching = |path| line.touching(path, start).take_while(|at| *at <= end);
            paths.into_iter().flat_map(touching).chain([start]).collect()
        };
        positions.sort_unstable();
        positions.dedup();
        let shared = graph.reached(&branch.bases, |commit| graph.arrival[commit] == Some(start));
        let shared = HashSet::<usize>::from_iter(shared);
        let upstream = positions.iter().rev().flat_map(|position| &graph.arrivals[*position]);
        let upstream = upstream.filter(|at| graph.parents[**at].len() < 2 && !shared.contains(*at));
        let whole = match branch.bases[..] {
            [base] => Some(Change::between(graph.ids[base], graph.ids[branch.tip])),
            _ => None,
        };
        Self { commits, whole, upstream: upstream.map(|at| Change::of(graph.ids[*at])).collect() }
    }

    fn own(&self) -> impl Iterator<Item = &Change> {
        self.commits.iter().chain(&self.whole)
    }

    /// Drops what has nothing of its shape on the other side.
    fn narrow(&mut self, shapes: &HashMap<Change, u64>) {
        let theirs = HashSet::<u64>::from_iter(self.upstream.iter().map(|change| shapes[change]));
        if !self.commits.iter().all(|change| theirs.contains(&shapes[change])) {
            self.commits.clear();
        }
        self.whole = self.whole.filter(|change| theirs.contains(&shapes[change]));
        let ours = HashSet::<u64>::from_iter(self.own().map(|change| shapes[change]));
        self.upstream.retain(|change| ours.contains(&shapes[change]));
    }

    /// An equal for each change, none serving twice: a change that is made, undone and made again
    /// has not arrived with its first two steps.
    fn pair_off(&self, own: &[Change], ids: &HashMap<Change, StrictId>) -> Option<Vec<ObjectId>> {
        let mut unused: HashMap<&StrictId, Vec<ObjectId>> = HashMap::new();
        for change in self.upstream.iter().rev() {
            if let Some(id) = ids.get(change) {
                unused.entry(id).or_default().push(change.commit);
            }
        }
        let equals = own.iter().rev().map(|change| unused.get_mut(ids.get(change)?)?.pop());
        let mut equals: Vec<ObjectId> = equals.collect::<Option<_>>()?;
        equals.reverse();
        (!equals.is_empty()).then_some(equals)
    }
}

/// Labels cases that have just been found.
pub(super) fn label(
    line: &Line<'_>,
    version: &Version,
    cases: &mut [(&mut Case, usize)],
) -> Result<()> {
    let (git, graph) = (line.git, line.graph);
    let compare = |(case, landed): &mut (&mut Case, usize)| Comparison::new(line, case, *landed);
    let mut comparisons = Vec::from_iter(cases.iter_mut().map(compare));
    let changes = all_changes(&comparisons);
    git.fetch_trees(&changes)?;
    let shapes = changes.iter().copied().zip(git.repository.shapes(git.state, &changes)?).collect();
    comparisons.iter_mut().for_each(|comparison| comparison.narrow(&shapes));
    let ids = identify(line, version, &all_changes(&comparisons))?;

    let rebased = Vec::from_iter(comparisons.iter().map(|each| each.pair_off(&each.commits, &ids)));
    let merges_of = |case: &Case| {
        Vec::from_iter(case.branch.own.iter().copied().filter(|at| graph.parents[*at].len() > 1))
    };
    let merges = cases.iter().zip(&rebased).filter(|(_, equals)| equals.is_some());
    let plain = plain_merges(line, version, merges.flat_map(|((case, _), _)| merges_of(case)))?;
    for (((case, landed), comparison), rebased) in cases.iter_mut().zip(&comparisons).zip(rebased) {
        let rebased = rebased.filter(|_| merges_of(case).iter().all(|merge| plain.contains(merge)));
        let squashed = || comparison.pair_off(comparison.whole.as_slice(), &ids);
        case.is_provisional |=
            comparison.own().chain(&comparison.upstream).any(|change| !ids.contains_key(change));
        case.label = rebased
            .map(|equals| (MergeStatus::Rebased, equals))
            .or_else(|| Some((MergeStatus::Squashed, squashed()?)))
            .or_else(|| Some((MergeStatus::Contained, vec![graph.id_at(*landed)])));
    }
    Ok(())
}

fn all_changes(comparisons: &[Comparison]) -> Vec<Change> {
    let all = comparisons.iter().flat_map(|each| each.own().chain(&each.upstream));
    let mut seen = HashSet::new();
    let mut changes = Vec::from_iter(all.copied().filter(|change| seen.insert(*change)));
    changes.sort_by_key(|change| change.base.is_some());
    changes
}

/// An id for each change whose blobs can be had. An empty commit goes by its author and message.
fn identify(
    line: &Line<'_>,
    version: &Version,
    changes: &[Change],
) -> Result<HashMap<Change, StrictId>> {
    let git = line.git;
    let read = |changes: &[Change]| -> Result<HashMap<Change, StrictId>> {
        let ids = git.repository.strict_ids(git.state, &version.0, changes)?;
        Ok(changes.iter().copied().zip(ids).collect())
    };
    let mut ids = match read(changes) {
        Err(error) if error.kind() == ErrorKind::Git => read(&git.fetch_blobs(changes)?)?,
        outcome => outcome?,
    };
    let empty = ids.iter().filter(|(_, id)| **id == NO_CHANGE).map(|(change, _)| change.commit);
    git.read_each(&Vec::from_iter(empty), |commit, content| {
        let author = content.split(|byte| *byte == b'\n').find(|line| line.starts_with(b"author "));
        let id = Key::from_ids([author.unwrap_or_default(), subject_of(content)]);
        ids.insert(Change::of(commit), *id.as_bytes());
    })?;
    Ok(ids)
}

/// Those that are what merging their two parents again gives, and so hold no change of their own.
fn plain_merges(
    line: &Line<'_>,
    version: &Version,
    merges: impl Iterator<Item = usize>,
) -> Result<HashSet<usize>> {
    let (git, graph) = (line.git, line.graph);
    let trial = |merge: usize| match graph.parents[merge][..] {
        [first, second] if merges_trees(version) => {
            let parents = [first, second].map(|parent| graph.ids[parent]);
            Some((merge, Trial { parents, expected: graph.ids[merge] }))
        }
        _ => None,
    };
    let (merges, trials): (Vec<usize>, Vec<Trial>) = merges.filter_map(trial).unzip();
    if git.promisors.can_fetch() {
        let sides = trials
            .iter()
            .flat_map(|trial| trial.parents.map(|parent| Change::between(parent, trial.expected)));
        git.fetch_blobs(&Vec::from_iter(sides))?;
    }
    let outcomes = merges.into_iter().zip(git.merge(&trials)?);
    Ok(outcomes.filter(|(_, outcome)| *outcome == Outcome::Same).map(|(merge, _)| merge).collect())
}
