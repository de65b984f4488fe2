//! How a branch that has landed got there: by a rebase, by a squash, or in another way.

use hashbrown::{HashMap, HashSet};

use super::case::{Case, Landing};
use super::condition::Invalidation;
use super::mainline::Mainline;
use super::reverts::subject_of;
use crate::git::patch::{Change, NO_CHANGE, StrictId};
use crate::git::remerge::{Outcome, TrialMerge, merges_trees};
use crate::git::settings::GitVersion;
use crate::git::{MergeStatus, ObjectId};
use crate::{ErrorKind, Key, Result};

/// A branch's changes, and the upstream commits that may equal them, the last to arrive first.
struct Comparison {
    commits: Vec<Change>,
    whole: Option<Change>,
    upstream: Vec<Change>,
}

impl Comparison {
    fn new(mainline: &Mainline<'_>, case: &mut Case, landed: usize) -> Self {
        let (graph, branch) = (mainline.graph, &case.branch);
        let commits = Vec::from_iter(branch.commits(graph).map(|at| Change::of(graph.ids[at])));
        // A rebase can go on past the landing, with commits that are empty or cancel out.
        let (start, end) = (branch.start(graph), landed + commits.len() - 1);
        if end >= graph.mainline.len() {
            case.conditions.0.push(Invalidation::AnyCommit);
        }
        let end = end.min(graph.mainline.len() - 1);
        let mut positions = if case.commit_edits.iter().any(Vec::is_empty) {
            Vec::from_iter(start..=end)
        } else {
            let paths = HashSet::<_>::from_iter(case.all_edits().map(|edit| edit.change.path));
            let touching = |path| mainline.touching(path, start).take_while(|at| *at <= end);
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

    /// Drops the changes that cannot have an equal, because none on the other side has their shape.
    fn narrow(&mut self, shapes: &HashMap<Change, u64>) {
        let theirs = HashSet::<u64>::from_iter(self.upstream.iter().map(|change| shapes[change]));
        if !self.commits.iter().all(|change| theirs.contains(&shapes[change])) {
            self.commits.clear();
        }
        self.whole = self.whole.filter(|change| theirs.contains(&shapes[change]));
        let ours = HashSet::<u64>::from_iter(self.own().map(|change| shapes[change]));
        self.upstream.retain(|change| ours.contains(&shapes[change]));
    }

    /// A separate upstream equal for each change. If a branch makes a change, undoes it and makes it
    /// again, the target must have made it twice too.
    fn find_equals(
        &self,
        own: &[Change],
        ids: &HashMap<Change, StrictId>,
    ) -> Option<Vec<ObjectId>> {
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

/// The landing of each case that has just been found at a position.
pub(super) fn label(
    mainline: &Mainline<'_>,
    version: &GitVersion,
    cases: &mut [(&mut Case, usize)],
) -> Result<Vec<Landing>> {
    let (git, graph) = (mainline.git, mainline.graph);
    let compare =
        |(case, landed): &mut (&mut Case, usize)| Comparison::new(mainline, case, *landed);
    let mut comparisons = Vec::from_iter(cases.iter_mut().map(compare));
    let changes = all_changes(&comparisons);
    git.fetch_trees(&changes)?;
    let shapes = changes.iter().copied().zip(git.shapes(&changes)?).collect();
    comparisons.iter_mut().for_each(|comparison| comparison.narrow(&shapes));
    let ids = patch_ids(mainline, version, &all_changes(&comparisons))?;

    let rebased =
        Vec::from_iter(comparisons.iter().map(|each| each.find_equals(&each.commits, &ids)));
    let merges_of = |case: &Case| {
        Vec::from_iter(case.branch.own.iter().copied().filter(|at| graph.parents[*at].len() > 1))
    };
    let merges = cases.iter().zip(&rebased).filter(|(_, equals)| equals.is_some());
    let plain = plain_merges(mainline, version, merges.flat_map(|((case, _), _)| merges_of(case)))?;
    let mut landings = Vec::new();
    for (((case, landed), comparison), rebased) in cases.iter_mut().zip(&comparisons).zip(rebased) {
        let rebased = rebased.filter(|_| merges_of(case).iter().all(|merge| plain.contains(merge)));
        let squashed = || comparison.find_equals(comparison.whole.as_slice(), &ids);
        case.lacks_objects |=
            comparison.own().chain(&comparison.upstream).any(|change| !ids.contains_key(change));
        let (status, upstream) = rebased
            .map(|equals| (MergeStatus::Rebased, equals))
            .or_else(|| Some((MergeStatus::Squashed, squashed()?)))
            .unwrap_or_else(|| (MergeStatus::Contained, vec![graph.id_at(*landed)]));
        landings.push(Landing { at: *landed, status, upstream });
    }
    Ok(landings)
}

fn all_changes(comparisons: &[Comparison]) -> Vec<Change> {
    let all = comparisons.iter().flat_map(|each| each.own().chain(&each.upstream));
    let mut seen = HashSet::new();
    let mut changes = Vec::from_iter(all.copied().filter(|change| seen.insert(*change)));
    changes.sort_by_key(|change| change.base.is_some());
    changes
}

/// An id for each change whose blobs can be had. That of an empty commit is made of its author and
/// subject.
fn patch_ids(
    mainline: &Mainline<'_>,
    version: &GitVersion,
    changes: &[Change],
) -> Result<HashMap<Change, StrictId>> {
    let git = mainline.git;
    let read = |changes: &[Change]| -> Result<HashMap<Change, StrictId>> {
        let ids = git.strict_ids(&version.0, changes)?;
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

/// Those of `merges` that hold no change of their own: merging their parents again gives their tree.
fn plain_merges(
    mainline: &Mainline<'_>,
    version: &GitVersion,
    merges: impl Iterator<Item = usize>,
) -> Result<HashSet<usize>> {
    let (git, graph) = (mainline.git, mainline.graph);
    let trial = |merge: usize| match graph.parents[merge][..] {
        [first, second] if merges_trees(version) => {
            let parents = [first, second].map(|parent| graph.ids[parent]);
            Some((merge, TrialMerge { parents, expected: graph.ids[merge] }))
        }
        _ => None,
    };
    let (merges, trials): (Vec<usize>, Vec<TrialMerge>) = merges.filter_map(trial).unzip();
    if git.promisors.can_fetch() {
        let sides = trials
            .iter()
            .flat_map(|trial| trial.parents.map(|parent| Change::between(parent, trial.expected)));
        git.fetch_blobs(&Vec::from_iter(sides))?;
    }
    let outcomes = merges.into_iter().zip(git.merge(&trials)?);
    Ok(outcomes.filter(|(_, outcome)| *outcome == Outcome::Same).map(|(merge, _)| merge).collect())
}
