//! The part of a history in which some commits differ, held in memory.

use hashbrown::HashMap;

use super::{GraphState, ObjectId, Repository, commits};
use crate::{ErrorKind, Result};

/// Ids passed to one git as arguments, which Windows limits.
const MAX_ARGUMENTS: usize = 256;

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
        let requests =
            tips.iter().map(|tip| format!("{tip}\n")).chain(base.map(|base| format!("^{base}\n")));
        let git = self
            .start_reader(state, &["rev-list", "--parents", "--stdin"])?
            .feed(String::from_iter(requests).into_bytes())?;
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

    fn common_ancestor(&self, state: &GraphState, tips: &[ObjectId]) -> Result<Option<ObjectId>> {
        let mut base = None;
        for some in tips.chunks(MAX_ARGUMENTS) {
            let ids: Vec<String> = base.iter().chain(some).map(ObjectId::to_string).collect();
            let args: Vec<&str> = ["merge-base", "--octopus"]
                .into_iter()
                .chain(ids.iter().map(String::as_str))
                .collect();
            match self.start_reader(state, &args)?.output() {
                Ok(answer) => base = self.format.split_id(&answer).map(|(id, _)| id),
                // They are unrelated. Any other trouble shows when they are listed.
                Err(error) if error.kind() == ErrorKind::Git => return Ok(None),
                Err(error) => return Err(error),
            }
        }
        Ok(base)
    }
}
