//! What the search for an undo of one landing has at hand, and the questions that all its parts ask.

use std::ops::Range;

use hashbrown::HashSet;

use crate::git::ObjectId;
use crate::git::graph::Graph;
use crate::git::landing::case::{Case, Conditions, Landing};
use crate::git::landing::edit::Edit;
use crate::git::landing::mainline::Mainline;
use crate::git::landing::reverts::Reverts;
use crate::git::landing::text::Reader;

/// For this many commits after it has landed, work is undone by whatever removes it.
pub(super) const SOON: usize = 16;

/// The positions that count as soon after a landing.
pub(in crate::git::landing) fn soon_after(landed: usize, graph: &Graph) -> Range<usize> {
    landed + 1..graph.mainline.len().min(landed + 1 + SOON)
}

/// A commit of the mainline that brought a part of the work, or brought it back after an undo. It
/// need not look like any of the branch's commits, and to undo it is to undo the work.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Delivery {
    pub(super) at: usize,
    /// The position at which the work was complete. Only later commits can undo it.
    pub(super) since: usize,
}

pub(super) struct UndoCheck<'a, 'r> {
    pub(super) case: &'a Case,
    pub(super) landing: &'a Landing,
    pub(super) mainline: &'a Mainline<'a>,
    pub(super) reverts: &'a Reverts,
    pub(super) conditions: Conditions,
    pub(super) reader: &'a mut Reader<'r>,
    /// Those whose undo is still to be looked for.
    pub(super) deliveries: Vec<Delivery>,
}

impl UndoCheck<'_, '_> {
    /// What the commit at `position` does to the branch's files.
    pub(super) fn edits_at(&self, position: usize) -> Vec<Edit> {
        let mut paths = HashSet::new();
        let edits = self.case.all_edits().filter_map(|edit| {
            let change = edit.history.at(position)?.change;
            // A mere rename has no content to take back.
            let is_new = change.before != change.after && paths.insert(change.path);
            is_new.then(|| Edit::new(change, edit.history.clone()))
        });
        edits.collect()
    }

    /// Where the branch's first commits may have landed ahead of the rest, as with stacked branches:
    /// the earlier commits of the mainline that change only its files.
    pub(super) fn partial_landings(&self, landed: usize) -> impl Iterator<Item = usize> {
        let (case, mainline) = (self.case, self.mainline);
        let steps = || {
            case.all_edits()
                .flat_map(|edit| &edit.history.steps)
                .filter(move |step| step.at < landed)
        };
        let paths = HashSet::<_>::from_iter(steps().map(|step| step.change.path));
        let positions =
            steps().map(|step| step.at).filter(|at| *at > case.branch.start(mainline.graph));
        positions
            .filter(move |at| mainline.files_at(*at).iter().all(|file| paths.contains(&file.path)))
    }

    /// The commits that say they revert `commit`, and arrive where one of the branch's files changes
    /// or, since its lines may have moved to another file, soon after the landing.
    pub(super) fn reverts_of(&mut self, commit: ObjectId) -> Vec<(usize, ObjectId)> {
        let graph = self.mainline.graph;
        let arrival = |by: ObjectId| Some((graph.arrival[*graph.numbers.get(&by)?]?, by));
        let changes_its_files =
            |at: usize| self.case.all_edits().any(|edit| edit.history.at(at).is_some());
        let reverts = self.reverts.of(commit, &mut self.conditions.0).into_iter();
        reverts
            .filter_map(arrival)
            .filter(|(at, _)| {
                soon_after(self.landing.at, graph).contains(at) || changes_its_files(*at)
            })
            .collect()
    }
}
