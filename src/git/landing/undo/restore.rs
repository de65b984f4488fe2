//! Whether an undo was itself taken back.

use super::check::{Delivery, UndoCheck};
use crate::git::ObjectId;
use crate::git::landing::condition::Invalidation;
use crate::git::landing::text::Missing;

impl UndoCheck<'_, '_> {
    /// Where the undo at `position` was taken back: where its files are again what they were before
    /// it, or where it, or the commit `by` that arrived with it, is reverted in full. The commits that
    /// restored the work become deliveries, since they too may be undone.
    pub(super) fn restored_at(
        &mut self,
        position: usize,
        by: Option<ObjectId>,
    ) -> Result<Option<usize>, Missing> {
        let (case, graph) = (self.case, self.mainline.graph);
        let undone = case
            .all_edits()
            .filter_map(|edit| Some((edit, edit.history.at(position)?.change.before)));
        let undone = Vec::from_iter(undone);
        let differing =
            |at: usize| undone.iter().find(|(edit, was)| edit.version_at(at).after != *was);
        let later =
            undone.iter().flat_map(|(edit, _)| edit.history.after(position)).map(|step| step.at);
        if let Some(since) = later.clone().filter(|at| differing(*at).is_none()).min() {
            self.deliveries
                .extend(later.filter(|at| *at <= since).map(|at| Delivery { at, since }));
            return Ok(Some(since));
        }
        if let Some((edit, was)) = differing(usize::MAX) {
            self.conditions.invalidate_on(Invalidation::becomes(edit.latest_path(), *was), edit);
        }
        let reverts = [graph.id_at(position)].into_iter().chain(by);
        let again = reverts.filter_map(|revert| self.lasting_revert_of(revert, position, 0)).min();
        let Some(at) = again.filter(|at| *at > position) else { return Ok(again) };
        if !self.takes_all_back(position, at)? {
            return Ok(None);
        }
        self.deliveries.push(Delivery { at, since: at });
        Ok(again)
    }

    /// Whether nothing is left of the undo at `position` after its revert at `again`. The message
    /// does not tell, since it stays the same when the resolution of a conflict drops a part.
    fn takes_all_back(&mut self, position: usize, again: usize) -> Result<bool, Missing> {
        for undo in self.edits_at(position) {
            if undo.version_at(again).after == undo.change.before {
                continue;
            }
            let step = undo.history.at(again).filter(|_| !undo.change.adds_or_removes());
            let Some(step) = step else { return Ok(false) };
            if !undo.is_undone_by(step.change, false, self.reader)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// The first position from `from` on with a revert of `commit` that is not itself reverted.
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
