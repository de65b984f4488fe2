//! The part of a history in which some commits differ, held in memory.

use hashbrown::HashMap;

use super::plumbing::Process;
use super::{GraphState, ObjectId, Repository, commits};
use crate::Result;

/// Commits by number. Those that all tips reach may be left without their parents.
#[derive(Default)]
pub(super) struct Graph {
    pub(super) ids: Vec<ObjectId>,
    pub(super) parents: Vec<Vec<usize>>,
    numbers: HashMap<ObjectId, usize>,
    /// False for the ancestors of the commit that the graph ends at, which every tip reaches.
    is_listed: Vec<bool>,
}

impl Graph {
    pub(super) fn number(&mut self, id: ObjectId) -> usize {
        *self.numbers.entry(id).or_insert_with(|| {
            self.ids.push(id);
            self.parents.push(Vec::new());
            self.is_listed.push(false);
            self.ids.len() - 1
        })
    }

    /// For each commit, whether `tip` reaches it.
    pub(super) fn reached_from(&self, tip: usize) -> Vec<bool> {
        let (mut reached, mut unvisited) =
            (Vec::from_iter(self.is_listed.iter().map(|is_listed| !is_listed)), vec![tip]);
        while let Some(commit) = unvisited.pop() {
            if !std::mem::replace(&mut reached[commit], true) {
                unvisited.extend(&self.parents[commit]);
            }
        }
        reached
    }
}

impl Repository {
    /// Everything that `tips` reach, short of a commit that they all do. Newer commits come first.
    pub(super) fn graph(&self, state: &GraphState, tips: &[ObjectId]) -> Result<Graph> {
        let base = self.common_ancestor(state, tips)?;
        let git = self.start_listing(state, tips, base)?;
        let mut graph = Graph::default();
        commits::for_each(git, self.format, |commit, parents| {
            let commit = graph.number(commit);
            graph.is_listed[commit] = true;
            graph.parents[commit] =
                parents.into_iter().map(|parent| graph.number(parent)).collect();
        })?;
        if let Some(base) = base.map(|base| graph.number(base)) {
            graph.is_listed[base] = true;
        }
        Ok(graph)
    }

    /// The first commit that every tip is seen to reach, newest first. Any would do, but a recent one
    /// keeps the graph small. `git merge-base --octopus` takes seconds over forty tips.
    fn common_ancestor(&self, state: &GraphState, tips: &[ObjectId]) -> Result<Option<ObjectId>> {
        // For each commit still to come, one bit for each tip that is known to reach it.
        let mut reaching: HashMap<ObjectId, Vec<u64>> = HashMap::new();
        let none = || vec![0; tips.len().div_ceil(64)];
        for (at, tip) in tips.iter().enumerate() {
            reaching.entry(*tip).or_insert_with(none)[at / 64] |= 1 << (at % 64);
        }
        commits::find(self.start_listing(state, tips, None)?, self.format, |commit, parents| {
            let own = reaching.remove(&commit).unwrap_or_default();
            for parent in parents {
                let theirs = reaching.entry(parent).or_insert_with(none);
                theirs.iter_mut().zip(&own).for_each(|(theirs, own)| *theirs |= own);
            }
            own.iter().map(|bits| bits.count_ones() as usize).sum::<usize>() == tips.len()
        })
    }

    /// Starts a git that lists each commit, with its parents, that `tips` reach and `base` does not.
    pub(super) fn start_listing(
        &self,
        state: &GraphState,
        tips: &[ObjectId],
        base: Option<ObjectId>,
    ) -> Result<Process> {
        let requests =
            tips.iter().map(|tip| format!("{tip}\n")).chain(base.map(|base| format!("^{base}\n")));
        self.start_reader(state, &["rev-list", "--parents", "--stdin"])?
            .feed(String::from_iter(requests).into_bytes())
    }
}
