//! Whether a branch's work has reached another, by a merge, a rebase or a squash.

use std::ffi::OsString;
use std::fmt;

use hashbrown::HashMap;

use super::graph::Graph;
use super::patch::Change;
use super::patch::strict::{NO_CHANGE, StrictId};
use super::plumbing::{both, unexpected};
use super::{GraphState, ObjectId, Repository};
use crate::Result;
use crate::support::sys::path_of;

/// How a branch's work has reached another. Shown in lower case.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum MergeStatus {
    /// The branch is an ancestor.
    Merged,
    /// Each of its commits has an equal of its own upstream, and its merges add nothing.
    Rebased,
    /// Its whole change is one upstream commit.
    Squashed,
    /// None of those, or there is doubt.
    Unmerged,
}

impl fmt::Display for MergeStatus {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Merged => "merged",
            Self::Rebased => "rebased",
            Self::Squashed => "squashed",
            Self::Unmerged => "unmerged",
        })
    }
}

/// What [`Repository::merged`] found for one branch.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Merged {
    /// How the branch's work has arrived.
    pub status: MergeStatus,
    /// The upstream commits that hold it: the tip itself, the equal of each commit, or the squash.
    pub upstream: Vec<ObjectId>,
}

/// A branch that is not an ancestor. Commits are numbers in the graph.
struct Branch {
    tip: usize,
    /// Its own commits, oldest first.
    commits: Vec<usize>,
    merges: Vec<usize>,
    /// Its change since the merge base, if it has exactly one.
    whole: Option<Change>,
}

/// A change, and the upstream commits of its shape that its branch lacks.
type Candidates = (Change, Vec<Change>);

impl Repository {
    /// The local branches in the order of their names, each with its commit.
    ///
    /// # Errors
    /// If git fails.
    pub fn branches(&self) -> Result<Vec<(OsString, ObjectId)>> {
        let mut branches = Vec::new();
        self.start(["for-each-ref", "--format=%(objectname)%(refname:lstrip=2)", "refs/heads/"])?
            .for_each_line(|line| {
            let (commit, name) = self.format.split_id(line).ok_or_else(|| unexpected(line))?;
            branches.push((path_of(name).into_owned().into(), commit));
            Ok(())
        })?;
        Ok(branches)
    }

    /// For each of `tips`, whether its work has reached `into`.
    ///
    /// Two changes are equal if they make the same edits, whitespace included, amid the same lines
    /// of the same files. As with a merge, a later revert upstream is not looked for.
    ///
    /// # Errors
    /// If git fails or a commit is missing.
    pub fn merged(&self, into: ObjectId, tips: &[ObjectId]) -> Result<Vec<Merged>> {
        let (state, version) = both(|| self.graph_state(), || self.version())?;
        self.under_one_state(state, |state| self.merged_under(state, &version, into, tips))
    }

    fn merged_under(
        &self,
        state: &GraphState,
        version: &[u8],
        into: ObjectId,
        tips: &[ObjectId],
    ) -> Result<Vec<Merged>> {
        let mut graph = self.graph(state, &[&[into], tips].concat())?;
        let (into, numbers) =
            (graph.number(into), Vec::from_iter(tips.iter().map(|tip| graph.number(*tip))));
        let upstream = graph.reached_from(into);
        let mut is_compared = vec![false; graph.ids.len()];
        let unmerged = numbers.iter().filter(|tip| !upstream[**tip]);
        let branches: Vec<Branch> =
            unmerged.map(|tip| Branch::new(&graph, &upstream, *tip, &mut is_compared)).collect();

        let compared: Vec<usize> = (0..graph.ids.len())
            .filter(|at| is_compared[*at] && graph.parents[*at].len() < 2)
            .collect();
        let wholes = branches.iter().filter_map(|branch| branch.whole);
        let changes: Vec<Change> =
            compared.iter().map(|at| Change::of(graph.ids[*at])).chain(wholes).collect();
        let shapes: HashMap<Change, u64> =
            changes.iter().copied().zip(self.shapes(state, &changes)?).collect();
        let mut by_shape: HashMap<u64, Vec<usize>> = HashMap::new();
        for &at in compared.iter().rev().filter(|at| upstream[**at]) {
            by_shape.entry(shapes[&Change::of(graph.ids[at])]).or_default().push(at);
        }

        let candidates: Vec<_> =
            branches.iter().map(|branch| branch.candidates(&graph, &shapes, &by_shape)).collect();
        let meeting =
            candidates.iter().flat_map(|(each, whole)| each.iter().flatten().chain(whole));
        let mut meeting: Vec<Change> =
            meeting.flat_map(|(own, others)| [own].into_iter().chain(others)).copied().collect();
        meeting.sort_by_key(|change| change.base.is_some());
        let ids: HashMap<Change, StrictId> =
            meeting.iter().copied().zip(self.strict_ids(state, version, &meeting)?).collect();

        let mut verdicts = branches.iter().zip(&candidates).map(|(branch, (each, whole))| {
            let is_plain = |merge: &usize| {
                self.is_plain_merge(
                    state,
                    graph.ids[*merge],
                    &Vec::from_iter(graph.parents[*merge].iter().map(|at| graph.ids[*at])),
                )
            };
            let rebased = each
                .as_ref()
                .and_then(|each| pair_off(each, &ids))
                .filter(|_| branch.merges.iter().all(is_plain));
            let squashed = || {
                Some(whole.as_slice())
                    .filter(|whole| matches!(whole, [(change, _)] if ids[change] != NO_CHANGE))
                    .and_then(|whole| pair_off(whole, &ids))
            };
            let found = rebased
                .map(|upstream| (MergeStatus::Rebased, upstream))
                .or_else(|| Some((MergeStatus::Squashed, squashed()?)));
            found.unwrap_or((MergeStatus::Unmerged, Vec::new()))
        });
        let verdict = |tip: &usize| {
            if upstream[*tip] {
                Some((MergeStatus::Merged, vec![graph.ids[*tip]]))
            } else {
                verdicts.next()
            }
        };
        Ok(numbers
            .iter()
            .filter_map(verdict)
            .map(|(status, upstream)| Merged { status, upstream })
            .collect())
    }
}

impl Branch {
    /// Also marks the commits that only one of it and the upstream reaches.
    fn new(graph: &Graph, upstream: &[bool], tip: usize, is_compared: &mut [bool]) -> Self {
        let reached = graph.reached_from(tip);
        (0..reached.len()).for_each(|at| is_compared[at] |= reached[at] != upstream[at]);
        let own = || (0..reached.len()).filter(|at| reached[*at] && !upstream[*at]);
        let (commits, merges) = own().rev().partition(|at| graph.parents[*at].len() < 2);
        let mut bases: Vec<usize> =
            own().flat_map(|at| &graph.parents[at]).copied().filter(|at| upstream[*at]).collect();
        bases.sort_unstable();
        bases.dedup();
        // An older base would hide a merge that threw upstream work away.
        let is_newest = |base: &&usize| {
            let reached = graph.reached_from(**base);
            bases.iter().all(|other| reached[*other])
        };
        let whole = bases
            .iter()
            .find(is_newest)
            .map(|base| Change { commit: graph.ids[tip], base: Some(graph.ids[*base]) });
        Self { tip, commits, merges, whole }
    }

    /// Those of each commit, unless one has none, and those of the whole change.
    fn candidates(
        &self,
        graph: &Graph,
        shapes: &HashMap<Change, u64>,
        by_shape: &HashMap<u64, Vec<usize>>,
    ) -> (Option<Vec<Candidates>>, Option<Candidates>) {
        let reached = graph.reached_from(self.tip);
        let of = |change: Change| {
            let lacking = by_shape.get(&shapes[&change])?.iter().filter(|at| !reached[**at]);
            Some((change, Vec::from_iter(lacking.map(|at| Change::of(graph.ids[*at])))))
                .filter(|(_, others)| !others.is_empty())
        };
        (
            self.commits.iter().map(|at| of(Change::of(graph.ids[*at]))).collect(),
            self.whole.and_then(of),
        )
    }
}

/// An equal for each change, none serving twice: a change that is made, undone and made again has
/// not arrived with its first two steps.
fn pair_off(candidates: &[Candidates], ids: &HashMap<Change, StrictId>) -> Option<Vec<ObjectId>> {
    let mut taken = hashbrown::HashSet::new();
    let equal = |(own, others): &Candidates| {
        others
            .iter()
            .find(|other| ids[*other] == ids[own] && taken.insert(other.commit))
            .map(|other| other.commit)
    };
    candidates.iter().map(equal).collect()
}
