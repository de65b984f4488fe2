//! Whether work that has landed was taken back, and not restored.
//!
//! There are three kinds of undo:
//!
//! - An *announced* one is a commit whose message says that it reverts the work.
//! - A *silent* one takes the edits back. Much work is removed in the end as a project moves on, so
//!   unless that happens soon after the landing, it counts only in a commit that does little else.
//! - The target lacks a `retraction`: it has something that the branch itself took out again.
//!
//! An undo of the first two kinds does not count if it was itself taken back (`restore`).

mod check;
mod restore;
mod retraction;

use hashbrown::HashSet;

pub(super) use self::check::soon_after;
use self::check::{Delivery, SOON, UndoCheck};
use super::case::{Case, Conditions, Landing, Undo};
use super::edit::{Edit, HasEdit};
use super::mainline::{Mainline, Step};
use super::reverts::Reverts;
use super::text::{Missing, Reader};
use crate::git::patch::FileChange;
use crate::git::{MergeStatus, ObjectId};

/// The first undo after `landing` that was not taken back. What the answer depends on is added to
/// the case's conditions.
pub(super) fn first_undo(
    case: &mut Case,
    landing: &Landing,
    mainline: &Mainline<'_>,
    reverts: &Reverts,
    reader: &mut Reader<'_>,
) -> Result<Option<Undo>, Missing> {
    let (conditions, deliveries) = (Conditions::default(), Vec::new());
    let mut check = UndoCheck { case, landing, mainline, reverts, conditions, reader, deliveries };
    let undos = check.all_undos()?;
    let found = check.conditions.0;
    case.conditions.0.extend(found);
    Ok(undos.into_iter().min())
}

impl UndoCheck<'_, '_> {
    fn all_undos(&mut self) -> Result<Vec<Undo>, Missing> {
        let (case, landed) = (self.case, self.landing.at);
        // The whole change may be undone.
        let whole = self.silent_undo(&case.edits, landed, true)?;
        let whole =
            whole.into_iter().chain(self.announced_undo(self.revertible_commits(landed), landed)?);
        let mut undos = Vec::from_iter(whole.map(|at| Undo { at, is_invisible_to_merges: false }));
        // One of the branch's commits may be undone.
        let paths = HashSet::<_>::from_iter(case.edits.iter().map(|edit| edit.change.path));
        let has_merges = case.branch.own.len() > case.commit_edits.len();
        for commit in &case.commit_edits {
            // This commit landed earlier, and the branch has merged it back from the target.
            let is_in_base =
                has_merges && !commit.iter().any(|edit| paths.contains(&edit.change.path));
            // A squashed branch's commits never were the target's, so none can be undone alone.
            if self.landing.status == MergeStatus::Squashed && !is_in_base {
                continue;
            }
            if let Some(at) = self.silent_undo(commit, landed, false)? {
                undos.extend(
                    self.arrived_alone(commit, landed)?
                        .then_some(Undo { at, is_invisible_to_merges: is_in_base }),
                );
            }
        }
        if self.landing.status == MergeStatus::Contained {
            self.find_deliveries(landed)?;
        }
        // A rebase has brought every commit, and so any retraction too.
        if self.landing.status != MergeStatus::Rebased {
            undos.extend(
                self.missing_retraction(landed)?
                    .map(|at| Undo { at, is_invisible_to_merges: true }),
            );
        }
        // A commit that delivered a part of the work, or restored it, may be undone.
        let mut seen = HashSet::new();
        while let Some(delivery @ Delivery { at, since }) = self.deliveries.pop() {
            if seen.insert(delivery) {
                let silent = self.silent_undo(&self.edits_at(at), since, false)?;
                let announced = self.announced_undo(self.mainline.graph.arrivals_at(at), since)?;
                let found = silent.into_iter().chain(announced);
                undos.extend(found.map(|at| Undo { at, is_invisible_to_merges: false }));
            }
        }
        Ok(undos)
    }

    /// Adds the commit with which each file's edit arrived to the deliveries.
    fn find_deliveries(&mut self, landed: usize) -> Result<(), Missing> {
        let start = self.case.branch.start(self.mainline.graph);
        for edit in &self.case.edits {
            let steps = edit.history.steps.iter().rev();
            for step in steps.filter(|step| start < step.at && step.at <= landed) {
                match edit.may_be_at(step.at - 1, false, self.reader) {
                    Ok(HasEdit::Possibly) => continue,
                    Err(Missing) if step.at < landed => return Err(Missing),
                    _ => self.deliveries.push(Delivery { at: step.at, since: landed }),
                }
                break;
            }
        }
        Ok(())
    }

    /// Whether the branch's commit with these edits may have arrived by itself, and not in a squash.
    fn arrived_alone(&mut self, commit: &[Edit], landed: usize) -> Result<bool, Missing> {
        let graph = self.mainline.graph;
        let is_merge = graph.parents[graph.mainline[landed]].len() > 1;
        let Some(rarest) =
            commit.first().filter(|_| self.landing.status == MergeStatus::Contained && !is_merge)
        else {
            return Ok(true);
        };
        for step in rarest.history.steps.iter().take_while(|step| step.at <= landed) {
            let backwards =
                FileChange { before: step.change.after, after: step.change.before, ..step.change };
            let is_alone = self.mainline.files_at(step.at).len() == commit.len();
            if is_alone && rarest.is_inverted_by(backwards, false, self.reader)? {
                return Ok(true);
            }
        }
        // If the mainline never changed the file, the commit came with the branch's base.
        Ok(rarest.history.until(landed).is_none())
    }

    /// The first commit after `landed` that takes `edits` back, and is not itself taken back. They are
    /// the branch's whole change or that of one commit. One commit's edits count as undone in several
    /// steps only soon after the landing.
    fn silent_undo(
        &mut self,
        edits: &[Edit],
        landed: usize,
        is_whole: bool,
    ) -> Result<Option<usize>, Missing> {
        let has_grace_period = is_whole || self.landing.status == MergeStatus::Rebased;
        let soon_until = if has_grace_period { landed + SOON } else { landed };
        let steps = edits.iter().flat_map(|edit| edit.history.after(landed));
        let mut positions = Vec::from_iter(steps.map(|step| step.at));
        positions.sort_unstable();
        let mut restored_at = landed;
        for touches in positions.chunk_by(|a, b| a == b) {
            let at = touches[0];
            let is_soon = at <= soon_until;
            if at <= restored_at {
                continue;
            }
            let inverted = self.inverted_files(edits, at, touches.len())?;
            let since = if is_whole || is_soon { landed } else { at - 1 };
            if 2 * inverted > edits.len()
                || ((is_soon || inverted > 0) && self.are_undone(edits, since, at)?)
            {
                let Some(again) = self.restored_at(at, None)? else { return Ok(Some(at)) };
                restored_at = again;
            }
        }
        if soon_until + 1 > self.mainline.graph.mainline.len() {
            self.conditions.invalidate_on_any_change(edits);
        } else {
            // A late undo inverts at least half of the files, so a condition on one more than half of
            // them is enough to notice it.
            for edit in edits.iter().take(edits.len() / 2 + 1) {
                self.conditions.invalidate_on(edit.inverse_condition(self.reader), edit);
            }
        }
        Ok(None)
    }

    /// How many of `edits` the commit at `position` exactly inverts. It is 0 unless they are at least
    /// half of `edits`, and a third of the files that the commit changes. `touched` is the number of
    /// the edits' files that it changes at all.
    fn inverted_files(
        &mut self,
        edits: &[Edit],
        position: usize,
        touched: usize,
    ) -> Result<usize, Missing> {
        let enough =
            edits.len().div_ceil(2).max(self.mainline.files_at(position).len().div_ceil(3));
        let mut inverted = 0;
        for edit in edits.iter().filter(|_| touched >= enough) {
            if let Some(step) = edit.history.at(position) {
                let is_inverted =
                    edit.is_inverted_by(step.change, is_old_name(edits, step), self.reader)?;
                inverted += usize::from(is_inverted);
            }
        }
        Ok(if inverted >= enough { inverted } else { 0 })
    }

    /// Whether each edit is undone by its file's steps after `since` and up to `position`: by the last
    /// one, or by all together.
    fn are_undone(
        &mut self,
        edits: &[Edit],
        since: usize,
        position: usize,
    ) -> Result<bool, Missing> {
        let steps =
            edits.iter().map(|edit| edit.history.until(position).filter(|step| step.at > since));
        let Some(steps) = steps.collect::<Option<Vec<&Step>>>() else { return Ok(false) };
        for (edit, step) in edits.iter().zip(steps) {
            let together =
                FileChange { before: edit.history.after(since)[0].change.before, ..step.change };
            let mut ask = |change| edit.is_undone_by(change, is_old_name(edits, step), self.reader);
            if !ask(step.change)? && !ask(together)? {
                return Ok(false);
            }
        }
        // What looks like a removal may be a rename that could not be checked.
        if edits.iter().any(|edit| edit.history.may_miss_rename) { Err(Missing) } else { Ok(true) }
    }

    /// The commits that a message may name to revert the work.
    fn revertible_commits(&self, landed: usize) -> HashSet<ObjectId> {
        let (case, graph) = (self.case, self.mainline.graph);
        let own = case.branch.commits(graph).map(|commit| graph.ids[commit]);
        let equals = self.landing.upstream.iter().copied();
        let mut commits = HashSet::from_iter(own.chain(equals).chain([graph.id_at(landed)]));
        if self.landing.status == MergeStatus::Contained && !case.commit_edits.is_empty() {
            commits.extend(self.partial_landings(landed).map(|at| graph.id_at(at)));
        }
        commits
    }

    /// The first commit after `since` that says it reverts one of `commits`, and is not taken back.
    fn announced_undo(
        &mut self,
        commits: impl IntoIterator<Item = ObjectId>,
        since: usize,
    ) -> Result<Option<usize>, Missing> {
        let reverts =
            Vec::from_iter(commits.into_iter().flat_map(|commit| self.reverts_of(commit)));
        let mut lasting = Vec::new();
        for (at, by) in reverts.into_iter().filter(|(at, _)| *at > since) {
            lasting.extend(self.restored_at(at, Some(by))?.is_none().then_some(at));
        }
        Ok(lasting.into_iter().min())
    }
}

/// Whether `step` moves a file to a path that `edits` remove.
fn is_old_name(edits: &[Edit], step: &Step) -> bool {
    edits.iter().any(|edit| edit.change.after.is_none() && edit.change.path == step.change.path)
}
