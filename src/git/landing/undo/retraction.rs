//! A *retraction* is a commit that only takes out what its own branch had added, such as a debugging
//! line. The branch's whole change has neither the addition nor the removal, so a merge cannot see
//! that the target got the one and lacks the other.

use hashbrown::{HashMap, HashSet};

use super::check::{SOON, UndoCheck};
use crate::git::MergeStatus;
use crate::git::landing::edit::Edit;
use crate::git::landing::mainline::Step;
use crate::git::landing::text::Missing;
use crate::git::patch::{FileChange, PathId};

impl UndoCheck<'_, '_> {
    /// Where the target got something that the branch has since taken out, if the target still has it.
    pub(super) fn missing_retraction(&mut self, landed: usize) -> Result<Option<usize>, Missing> {
        let (case, graph) = (self.case, self.mainline.graph);
        let mut sources = HashSet::<usize>::from_iter(self.partial_landings(landed));
        // A squash of the whole change brings nothing else.
        if self.landing.status != MergeStatus::Squashed
            || graph.parents[graph.mainline[landed]].len() > 1
        {
            sources.insert(landed);
        }
        let mut by_file = HashMap::<PathId, Vec<&Edit>>::new();
        for edit in case.commit_edits.iter().flatten() {
            by_file.entry(edit.change.path).or_default().push(edit);
        }
        let tips = HashMap::<_, _>::from_iter(
            case.edits.iter().map(|it| (it.change.path, it.change.after)),
        );
        let mut found = Vec::new();
        for (path, edits) in by_file {
            let at_tip = tips.get(&path).copied().unwrap_or(edits[edits.len() - 1].change.after);
            for (index, edit) in edits.iter().enumerate() {
                let FileChange { before, after, .. } = edit.change;
                let is_revert = edits[..index]
                    .iter()
                    .any(|it| (it.change.before, it.change.after) == (after, before));
                let mut steps = Vec::from_iter(
                    edit.history.steps.iter().filter(|step| sources.contains(&step.at)),
                );
                if is_revert {
                    steps.extend(self.picked_after(edit, landed)?);
                }
                // Where the target has the branch's very file, it lacks nothing.
                steps.retain(|step| edit.version_at(landed.max(step.at)).after != at_tip);
                if steps.is_empty() || before == at_tip {
                    continue;
                }
                let rest = FileChange { before: after, after: at_tip, ..edit.change };
                if after == at_tip || !edit.is_undone_by(rest, false, self.reader)? {
                    found.extend(self.lasting_inverse(edit, &steps, landed)?);
                }
                if after != at_tip {
                    let to_tip = Edit::new(FileChange { before, ..rest }, edit.history.clone());
                    found.extend(self.lasting_inverse(&to_tip, &steps, landed)?);
                }
            }
        }
        Ok(found.into_iter().min())
    }

    /// The steps that make the change which `revert` takes back, as a rebase that goes on past the
    /// landing does. A later such change is taken to be unrelated to the branch.
    fn picked_after<'e>(
        &mut self,
        revert: &'e Edit,
        landed: usize,
    ) -> Result<Vec<&'e Step>, Missing> {
        let (reach, mut picked) = (landed + self.case.commit_edits.len() + SOON, Vec::new());
        if reach >= self.mainline.graph.mainline.len() {
            self.conditions.invalidate_on(revert.inverse_condition(self.reader), revert);
        }
        for step in revert.history.after(landed).iter().take_while(|step| step.at <= reach) {
            picked.extend(revert.is_inverted_by(step.change, false, self.reader)?.then_some(step));
        }
        Ok(picked)
    }

    /// The first of `steps` that takes `edit` back, if that still holds at the landing and at the end.
    fn lasting_inverse(
        &mut self,
        edit: &Edit,
        steps: &[&Step],
        landed: usize,
    ) -> Result<Option<usize>, Missing> {
        // A file that was there all along did not come from the branch.
        let may_bring = |step: &&&Step| edit.change.after.is_some() || step.change.before.is_none();
        for step in steps.iter().filter(may_bring) {
            let at = landed.max(step.at);
            if edit.is_undone_by(step.change, false, self.reader)? && self.lasts(step, edit, at)? {
                self.conditions.invalidate_on_any_change(std::slice::from_ref(edit));
                if self.lasts(step, edit, usize::MAX)? {
                    return Ok(Some(at));
                }
            }
        }
        Ok(None)
    }

    /// Whether any of `step`, which takes `edit` back, is left at `position`.
    fn lasts(&mut self, step: &Step, edit: &Edit, position: usize) -> Result<bool, Missing> {
        let after = edit.version_at(position).after;
        let until_then = FileChange { after, path: edit.change.path, ..step.change };
        Ok(edit.is_undone_by(until_then, false, self.reader)?
            || edit.is_unfinished_at(position, self.reader)?)
    }
}
