//! Where a branch leaves the target, and what it changes from there.

use hashbrown::HashSet;

use crate::Result;
use crate::git::graph::Graph;
use crate::git::objects::Objects;
use crate::git::patch::{Change, FileChange, PathId};

/// A tip that the target does not reach. Commits are numbers in the graph.
pub(super) struct Branch {
    pub(super) tip: usize,
    /// The commits that the target lacks, oldest first.
    pub(super) own: Vec<usize>,
    /// Its merge bases with the target, the last to arrive first.
    pub(super) bases: Vec<usize>,
    /// Its changes since the first base, but only of the files in which it differs from every base.
    pub(super) files: Vec<FileChange>,
}

impl Branch {
    pub(super) fn new(graph: &Graph, tip: usize) -> Self {
        let own = graph.reached(&[tip], |commit| graph.arrival[commit].is_none());
        let parents = own.iter().flat_map(|commit| &graph.parents[*commit]).copied();
        let mut bases = Vec::from_iter(parents.filter(|parent| graph.arrival[*parent].is_some()));
        bases.sort_unstable_by_key(|base| std::cmp::Reverse((graph.arrival[*base], *base)));
        bases.dedup();
        // A commit of the mainline reaches all that arrived before it.
        let is_on_mainline =
            |base: &usize| graph.arrival[*base].is_some_and(|at| graph.mainline[at] == *base);
        if let Some(newest) = bases.iter().copied().find(is_on_mainline) {
            bases.retain(|base| *base == newest || graph.arrival[*base] > graph.arrival[newest]);
        }
        // An ancestor of another base is no merge base.
        if let [_, .., oldest] = bases[..] {
            let parents =
                Vec::from_iter(bases.iter().flat_map(|base| &graph.parents[*base]).copied());
            let behind = graph.reached(&parents, |at| graph.arrival[at] >= graph.arrival[oldest]);
            let behind = HashSet::<usize>::from_iter(behind);
            bases.retain(|base| !behind.contains(base));
        }
        Self { tip, own, bases, files: Vec::new() }
    }

    /// The first position that has all its bases.
    pub(super) fn start(&self, graph: &Graph) -> usize {
        self.bases.first().and_then(|base| graph.arrival[*base]).unwrap_or_default()
    }

    /// Its own commits, without the merges.
    pub(super) fn commits(&self, graph: &Graph) -> impl Iterator<Item = usize> {
        self.own.iter().copied().filter(|commit| graph.parents[*commit].len() < 2)
    }

    /// Its own commits that have no parent among the others. The target cannot reach any of its
    /// commits without reaching one of these.
    pub(super) fn roots(&self, graph: &Graph) -> impl Iterator<Item = usize> {
        let is_upstream = |parent: &usize| graph.arrival[*parent].is_some();
        self.own.iter().copied().filter(move |at| graph.parents[*at].iter().all(is_upstream))
    }

    /// Whether more history could give it other bases, or the target an earlier place to land.
    pub(super) fn is_cut_off(&self, git: &Objects<'_>, graph: &Graph) -> bool {
        let is_shallow = |commit: &usize| git.state.is_shallow(&graph.ids[*commit]);
        let is_unrelated = self.bases.is_empty();
        self.own.iter().any(is_shallow)
            || (is_unrelated && graph.arrivals.iter().flatten().any(is_shallow))
    }

    /// For a branch that does not differ from its base, the next tip to try: first its last merge,
    /// which must not differ from its base either, and then the commit before that merge.
    fn before_merging_back(&self, graph: &Graph) -> Option<usize> {
        let own_parent = |commit: &usize| {
            let mut own = graph.parents[*commit].iter().filter(|at| graph.arrival[**at].is_none());
            own.next().copied().filter(|_| own.next().is_none())
        };
        let is_merge = |commit: &usize| graph.parents[*commit].len() > 1;
        if is_merge(&self.tip) {
            return own_parent(&self.tip);
        }
        std::iter::successors(Some(self.tip), own_parent).take(self.own.len()).find(is_merge)
    }
}

/// Fills in each branch's files. A branch that merged the target after its work had landed there does
/// not differ from its base. It is replaced by the branch as it was before that merge.
pub(super) fn find_changed_files(
    git: &Objects<'_>,
    graph: &Graph,
    branches: &mut [Branch],
) -> Result<()> {
    let has_work = |branch: &&mut Branch| branch.commits(graph).next().is_some();
    // Each goes with whether it may differ from its base. A merge that we stepped back to may not:
    // if it does, later commits of the branch took its change out, and the branch changes nothing.
    let mut pending =
        Vec::from_iter(branches.iter_mut().filter(has_work).map(|branch| (branch, true)));
    while !pending.is_empty() {
        let changes = pending.iter().flat_map(|(branch, _)| {
            branch.bases.iter().map(|base| Change::between(graph.ids[*base], graph.ids[branch.tip]))
        });
        let mut diffs = git.files(&Vec::from_iter(changes))?.into_iter();
        pending.retain_mut(|(branch, may_differ)| {
            let mut diffs = diffs.by_ref().take(branch.bases.len());
            let mut files = diffs.next().unwrap_or_default();
            for other in diffs {
                let paths = HashSet::<PathId>::from_iter(other.iter().map(|file| file.path));
                files.retain(|file| paths.contains(&file.path));
            }
            if !files.is_empty() || branch.bases.len() != 1 {
                branch.files = if *may_differ { files } else { Vec::new() };
                return false;
            }
            let Some(earlier) = branch.before_merging_back(graph) else { return false };
            *may_differ = graph.parents[branch.tip].len() > 1;
            **branch = Branch::new(graph, earlier);
            branch.commits(graph).next().is_some()
        });
    }
    Ok(())
}
