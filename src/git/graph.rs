//! The part of a history in which some commits differ from a target, held in memory.

use hashbrown::{HashMap, HashSet};

use super::ObjectId;
use super::objects::Objects;
use super::plumbing::not_a_commit;
use crate::Result;

/// How many commits are read before the first check of whether they are enough.
const FIRST_CHECK: usize = 128;

/// Commits by *number*, which is an index into `ids`. A commit *arrives* at the first commit of the
/// mainline that reaches it.
#[derive(Default)]
pub(super) struct Graph {
    pub(super) ids: Vec<ObjectId>,
    pub(super) parents: Vec<Vec<usize>>,
    /// The target's first-parent history, oldest first. An index into it is a *position*.
    pub(super) mainline: Vec<usize>,
    /// For each commit that the target reaches, the first position that does.
    pub(super) arrival: Vec<Option<usize>>,
    /// The commits that arrive at each position.
    pub(super) arrivals: Vec<Vec<usize>>,
    pub(super) numbers: HashMap<ObjectId, usize>,
    /// False for the commits at the edge, whose parents were not read.
    is_read: Vec<bool>,
}

impl Graph {
    /// Reads back from `target` and `tips` until it is certain where each tip leaves the target.
    pub(super) fn read(git: &Objects<'_>, target: ObjectId, tips: &[ObjectId]) -> Result<Self> {
        let (mut graph, ids) = (Self::default(), [&[target], tips].concat());
        let numbers = Vec::from_iter(ids.iter().map(|id| graph.number(*id)));
        let mut next_check = FIRST_CHECK + tips.len();
        for commit in git.list_commits(&ids, None)? {
            graph.add(commit?);
            if graph.ids.len() > next_check {
                if graph.is_enough(&numbers) {
                    return Ok(graph);
                }
                next_check = graph.ids.len() * 3 / 2;
            }
        }
        if let Some(unread) = numbers.iter().find(|tip| !graph.is_read[**tip]) {
            return Err(not_a_commit(graph.ids[*unread]));
        }
        graph.find_arrivals();
        Ok(graph)
    }

    /// The commits that `target` reaches and `earlier` does not, if that is on its mainline.
    /// It is at position 0 then. Where dates are out of order, older commits may be among them.
    pub(super) fn since(
        git: &Objects<'_>,
        target: ObjectId,
        earlier: ObjectId,
    ) -> Result<Option<Self>> {
        let mut graph = Self::default();
        graph.number(target);
        for commit in git.list_commits(&[target], Some(earlier))? {
            graph.add(commit?);
        }
        graph.find_arrivals();
        Ok((graph.id_at(0) == earlier).then_some(graph))
    }

    pub(super) fn id_at(&self, position: usize) -> ObjectId {
        self.ids[self.mainline[position]]
    }

    pub(super) fn arrivals_at(&self, position: usize) -> impl Iterator<Item = ObjectId> {
        self.arrivals[position].iter().map(|commit| self.ids[*commit])
    }

    fn number(&mut self, id: ObjectId) -> usize {
        *self.numbers.entry(id).or_insert_with(|| {
            self.ids.push(id);
            self.parents.push(Vec::new());
            self.is_read.push(false);
            self.ids.len() - 1
        })
    }

    fn add(&mut self, (commit, parents): (ObjectId, Vec<ObjectId>)) {
        let commit = self.number(commit);
        self.is_read[commit] = true;
        self.parents[commit] = parents.into_iter().map(|parent| self.number(parent)).collect();
    }

    /// Finds the mainline, from the target, which is commit 0, and when each commit arrives on it.
    fn find_arrivals(&mut self) {
        let first_parent = |commit: &usize| self.parents[*commit].first().copied();
        // Grafts can make a cycle.
        self.mainline = std::iter::successors(Some(0), first_parent).take(self.ids.len()).collect();
        self.mainline.reverse();
        self.arrival = vec![None; self.ids.len()];
        self.arrivals = vec![Vec::new(); self.mainline.len()];
        let mut unvisited = Vec::new();
        for (position, commit) in self.mainline.iter().enumerate() {
            unvisited.push(*commit);
            while let Some(commit) = unvisited.pop() {
                if self.arrival[commit].is_none() {
                    self.arrival[commit] = Some(position);
                    self.arrivals[position].push(commit);
                    unvisited.extend(&self.parents[commit]);
                }
            }
        }
    }

    /// Whether the unread commits can no longer change where a tip leaves the target.
    ///
    /// Git lists commits by date, and dates can be wrong, so an unread commit may be a descendant of
    /// one that was read. But it cannot be a descendant of its own descendant. So we have read enough
    /// once the branches' commits and their parents all descend from every commit at the edge.
    fn is_enough(&mut self, tips: &[usize]) -> bool {
        let edge = Vec::from_iter((0..self.ids.len()).filter(|commit| !self.is_read[*commit]));
        if edge.len() > u128::BITS as usize || tips.iter().any(|tip| !self.is_read[*tip]) {
            return false;
        }
        self.find_arrivals();
        if edge.iter().any(|commit| self.arrival[*commit].is_none()) {
            return false;
        }
        let mut reached = vec![0_u128; self.ids.len()];
        edge.iter().enumerate().for_each(|(bit, commit)| reached[*commit] = 1 << bit);
        let whole_edge = edge.iter().fold(0, |bits, commit| bits | reached[*commit]);
        self.reached(tips, |_| true).into_iter().all(|commit| {
            let parents = &self.parents[commit];
            reached[commit] |= parents.iter().fold(0, |bits, parent| bits | reached[*parent]);
            self.arrival[commit].is_some()
                || parents.iter().chain([&commit]).all(|other| reached[*other] == whole_edge)
        }) && tips.iter().all(|tip| reached[*tip] == whole_edge)
    }

    /// What `tips` reach by way of commits that are `wanted`, parents first.
    pub(super) fn reached(&self, tips: &[usize], wanted: impl Fn(usize) -> bool) -> Vec<usize> {
        let mut seen = HashSet::new();
        let (mut found, mut stack) =
            (Vec::new(), Vec::from_iter(tips.iter().map(|at| (*at, false))));
        while let Some((commit, has_parents_done)) = stack.pop() {
            if has_parents_done {
                found.push(commit);
            } else if wanted(commit) && seen.insert(commit) {
                stack.push((commit, true));
                stack.extend(self.parents[commit].iter().rev().map(|parent| (*parent, false)));
            }
        }
        found
    }
}
