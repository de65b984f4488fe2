//! The commits that brought work in parts, or brought it back after an undo. They need not look like
//! the branch's own commits, and to undo one of them is to undo the work.

use hashbrown::HashSet;

use super::edit::{Answer, Edit};
use super::undo::Inquiry;
use super::watch::Watch;
use crate::Result;
use crate::git::ObjectId;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Carrier {
    pub(super) at: usize,
    /// Where the work was all there.
    pub(super) since: usize,
}

impl Inquiry<'_, '_> {
    /// Notes the commit with which each file's edit arrived.
    pub(super) fn find_carriers(&mut self, landed: usize) -> Result<()> {
        let start = self.case.branch.start(self.line.graph);
        for edit in &self.case.edits {
            let steps = edit.track.steps.iter().rev();
            for step in steps.filter(|step| start < step.at && step.at <= landed) {
                let before = edit.may_be_at(step.at - 1, false, self.reader)?;
                if !matches!(before, Answer::Yes) {
                    self.notes.lacks_objects |=
                        matches!(before, Answer::Unknown) && step.at < landed;
                    self.carriers.push(Carrier { at: step.at, since: landed });
                    break;
                }
            }
        }
        Ok(())
    }

    /// What the commit at `position` does to the branch's files.
    pub(super) fn edits_at(&self, position: usize) -> Vec<Edit> {
        let mut paths = HashSet::new();
        let edits = self.case.all_edits().filter_map(|edit| {
            let change = edit.track.at(position)?.change;
            // A mere rename has no content to take back.
            let is_new = change.before != change.after && paths.insert(change.path);
            is_new.then(|| Edit::new(change, edit.track.clone()))
        });
        edits.collect()
    }

    /// Where the undo at `position` was itself taken back: where its files are again what they were
    /// before it, or by a whole revert of it, or of the commit `by` in it. Whatever follows is judged
    /// anew, and the commits that restored the work are noted.
    pub(super) fn restored(
        &mut self,
        position: usize,
        by: Option<ObjectId>,
    ) -> Result<Option<usize>> {
        let (case, graph) = (self.case, self.line.graph);
        let undone = case
            .all_edits()
            .filter_map(|edit| Some((edit, edit.track.at(position)?.change.before)));
        let undone = Vec::from_iter(undone);
        let differing =
            |at: usize| undone.iter().find(|(edit, was)| edit.version_at(at).after != *was);
        let later =
            undone.iter().flat_map(|(edit, _)| edit.track.after(position)).map(|step| step.at);
        if let Some(since) = later.clone().filter(|at| differing(*at).is_none()).min() {
            self.carriers.extend(later.filter(|at| *at <= since).map(|at| Carrier { at, since }));
            return Ok(Some(since));
        }
        if let Some((edit, was)) = differing(usize::MAX) {
            self.notes.wait_for(Watch::becomes(edit.latest_path(), *was), edit);
        }
        let reverts = [graph.id_at(position)].into_iter().chain(by);
        let again = reverts.filter_map(|revert| self.lasting_revert_of(revert, position, 0)).min();
        let Some(at) = again.filter(|at| *at > position) else { return Ok(again) };
        if !self.takes_all_back(position, at)? {
            return Ok(None);
        }
        self.carriers.push(Carrier { at, since: at });
        Ok(again)
    }

    /// Whether nothing is left of the undo at `position` after its revert at `again`. The message
    /// stays the same when a conflict's resolution drops a part.
    fn takes_all_back(&mut self, position: usize, again: usize) -> Result<bool> {
        for undo in self.edits_at(position) {
            if undo.version_at(again).after == undo.change.before {
                continue;
            }
            let step = undo.track.at(again).filter(|_| !undo.change.adds_or_removes());
            let Some(step) = step else { return Ok(false) };
            let answer = undo.is_undone_by(step.change, false, self.reader)?;
            if !self.is_yes(answer) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn lasting_revert_of(&mut self, commit: ObjectId, from: usize, depth: usize) -> Option<usize> {
        // Replace refs could make messages name each other.
        const MAX_DEPTH: usize = 16;
        let reverts = self.reverts_of(commit).into_iter().filter(|(at, _)| *at >= from);
        let is_lasting = |(at, by): &(usize, ObjectId)| {
            depth < MAX_DEPTH && self.lasting_revert_of(*by, *at, depth + 1).is_none()
        };
        reverts.filter(is_lasting).map(|(at, _)| at).min()
    }
}
