//! Whether work that has landed was taken back, and not restored.
//!
//! It was if a commit that changes its files, or comes soon after it, says that it reverts it, or if
//! its edits are all undone.
//! Much work is removed in the end as a project moves on, so after a while that counts only in a
//! commit that does little else. Anything more is an ordinary later edit.

use std::ops::Range;

use hashbrown::HashSet;

use super::carriers::Carrier;
use super::edit::Edit;
use super::judge::Case;
use super::line::{Line, Step};
use super::reverts::Reverts;
use super::search::Notes;
use super::text::Reader;
use crate::Result;
use crate::git::graph::Graph;
use crate::git::patch::files::FileChange;
use crate::git::{MergeStatus, ObjectId};

/// For this many commits after it has landed, work is undone by whatever removes it.
pub(super) const FRESH_FOR: usize = 16;

/// The positions at which work that came at `landed` is fresh.
pub(super) fn fresh_after(landed: usize, graph: &Graph) -> Range<usize> {
    landed + 1..graph.line.len().min(landed + 1 + FRESH_FOR)
}

/// Where work was taken back.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Undone {
    pub(super) at: usize,
    /// No merge would miss it: the branch has since merged it back from the target, or it only led back
    /// to what the base has.
    pub(super) eludes_merges: bool,
}

pub(super) struct Inquiry<'a, 'r> {
    pub(super) case: &'a Case,
    pub(super) line: &'a Line<'a>,
    pub(super) reverts: &'a Reverts,
    pub(super) fresh: Range<usize>,
    pub(super) notes: &'a mut Notes,
    pub(super) reader: &'a mut Reader<'r>,
    /// Those whose undo is still to be sought.
    pub(super) carriers: Vec<Carrier>,
}

impl Inquiry<'_, '_> {
    /// The first lasting undo after `landed`.
    pub(super) fn first_undo(&mut self, landed: usize) -> Result<Option<Undone>> {
        let case = self.case;
        let whole = self.undo_of(&case.edits, landed, true)?;
        let whole = whole.into_iter().chain(self.announced_undo(self.holders(landed), landed)?);
        let mut undos = Vec::from_iter(whole.map(|at| Undone { at, eludes_merges: false }));
        let paths = HashSet::<_>::from_iter(case.edits.iter().map(|edit| edit.change.path));
        let has_merges = case.branch.own.len() > case.parts.len();
        for part in &case.parts {
            let is_in_base =
                has_merges && !part.iter().any(|edit| paths.contains(&edit.change.path));
            // The small steps within a squash never were commits of the target.
            if case.status() == MergeStatus::Squashed && !is_in_base {
                continue;
            }
            if let Some(at) = self.undo_of(part, landed, false)? {
                undos.extend(
                    self.arrived_alone(part, landed)?
                        .then_some(Undone { at, eludes_merges: is_in_base }),
                );
            }
        }
        if case.status() == MergeStatus::Contained {
            self.find_carriers(landed)?;
        }
        if case.status() != MergeStatus::Rebased {
            undos.extend(
                self.lacking_retraction(landed)?.map(|at| Undone { at, eludes_merges: true }),
            );
        }
        let mut seen = HashSet::new();
        while let Some(carrier @ Carrier { at, since }) = self.carriers.pop() {
            if seen.insert(carrier) {
                let silent = self.undo_of(&self.edits_at(at), since, false)?;
                let announced = self.announced_undo(self.line.graph.arrivals_at(at), since)?;
                let found = silent.into_iter().chain(announced);
                undos.extend(found.map(|at| Undone { at, eludes_merges: false }));
            }
        }
        Ok(undos.into_iter().min())
    }

    /// An answer for which a blob is missing is no, and leaves the verdict in doubt.
    pub(super) fn is_yes(&mut self, answer: Option<bool>) -> bool {
        self.notes.lacks_objects |= answer.is_none();
        answer == Some(true)
    }

    /// Whether `part` may have been a commit of the target, and not a step within a squash.
    fn arrived_alone(&mut self, part: &[Edit], landed: usize) -> Result<bool> {
        let (case, graph) = (self.case, self.line.graph);
        let is_merge = graph.parents[graph.line[landed]].len() > 1;
        let Some(rarest) =
            part.first().filter(|_| case.status() == MergeStatus::Contained && !is_merge)
        else {
            return Ok(true);
        };
        for step in rarest.track.steps.iter().take_while(|step| step.at <= landed) {
            let backwards =
                FileChange { before: step.change.after, after: step.change.before, ..step.change };
            let is_alone = self.line.files_at(step.at).len() == part.len();
            if is_alone && rarest.is_inverted_by(backwards, false, self.reader)? != Some(false) {
                return Ok(true);
            }
        }
        // Without a step, it came with the branch's base.
        Ok(rarest.track.until(landed).is_none())
    }

    /// `edits` are the whole change or those of one own commit, which only while it is fresh may be
    /// undone in steps.
    fn undo_of(&mut self, edits: &[Edit], landed: usize, is_whole: bool) -> Result<Option<usize>> {
        let has_grace = is_whole || self.case.status() == MergeStatus::Rebased;
        let fresh_until = if has_grace { landed + FRESH_FOR } else { landed };
        let steps = edits.iter().flat_map(|edit| edit.track.after(landed));
        let mut positions = Vec::from_iter(steps.map(|step| step.at));
        positions.sort_unstable();
        let mut restored_at = landed;
        for touches in positions.chunk_by(|a, b| a == b) {
            let at = touches[0];
            let is_fresh = at <= fresh_until;
            if at <= restored_at {
                continue;
            }
            let inverted = self.inverted_files(edits, at, touches.len())?;
            let since = if is_whole || is_fresh { landed } else { at - 1 };
            if 2 * inverted > edits.len()
                || ((is_fresh || inverted > 0) && self.are_undone(edits, since, at)?)
            {
                let Some(again) = self.restored(at, None)? else { return Ok(Some(at)) };
                restored_at = again;
            }
        }
        if fresh_until + 1 > self.line.graph.line.len() {
            self.notes.wait_for_any_change(edits);
        } else {
            // Any half of the files has one of these.
            for edit in edits.iter().take(edits.len() / 2 + 1) {
                self.notes.wait_for(edit.inverse(self.reader)?, edit);
            }
        }
        Ok(None)
    }

    /// In how many of the edits' files the commit at `position` is their exact inverse, if that is
    /// half of them, and a third of all that it changes. Otherwise 0. It touches `touched` of them.
    fn inverted_files(&mut self, edits: &[Edit], position: usize, touched: usize) -> Result<usize> {
        let enough = edits.len().div_ceil(2).max(self.line.files_at(position).len().div_ceil(3));
        let mut inverted = 0;
        for edit in edits.iter().filter(|_| touched >= enough) {
            if let Some(step) = edit.track.at(position) {
                let answer =
                    edit.is_inverted_by(step.change, is_old_name(edits, step), self.reader)?;
                inverted += usize::from(self.is_yes(answer));
            }
        }
        Ok(if inverted >= enough { inverted } else { 0 })
    }

    /// Whether each edit is undone by its file's steps after `since` and up to `position`: by the last
    /// one, or by all together.
    fn are_undone(&mut self, edits: &[Edit], since: usize, position: usize) -> Result<bool> {
        let steps =
            edits.iter().map(|edit| edit.track.until(position).filter(|step| step.at > since));
        let Some(steps) = steps.collect::<Option<Vec<&Step>>>() else { return Ok(false) };
        let mut lacks_objects = false;
        for (edit, step) in edits.iter().zip(steps) {
            let together =
                FileChange { before: edit.track.after(since)[0].change.before, ..step.change };
            let mut ask = |change| edit.is_undone_by(change, is_old_name(edits, step), self.reader);
            match [ask(step.change)?, ask(together)?] {
                [Some(false), Some(false)] => return Ok(false),
                answers => lacks_objects |= !answers.contains(&Some(true)) || edit.track.is_lost,
            }
        }
        self.notes.lacks_objects |= lacks_objects;
        Ok(true)
    }

    /// The commits that a message may name to revert the work.
    fn holders(&self, landed: usize) -> HashSet<ObjectId> {
        let (case, graph) = (self.case, self.line.graph);
        let own = case.branch.commits(graph).map(|commit| graph.ids[commit]);
        let equals = case.label.iter().flat_map(|(_, upstream)| upstream).copied();
        let mut holders = HashSet::from_iter(own.chain(equals).chain([graph.id_at(landed)]));
        if case.status() == MergeStatus::Contained && !case.parts.is_empty() {
            holders.extend(self.instalments(landed).map(|at| graph.id_at(at)));
        }
        holders
    }

    /// The first lasting undo after `since` that says it reverts one of `holders`.
    fn announced_undo(
        &mut self,
        holders: impl IntoIterator<Item = ObjectId>,
        since: usize,
    ) -> Result<Option<usize>> {
        let reverts =
            Vec::from_iter(holders.into_iter().flat_map(|commit| self.reverts_of(commit)));
        let mut lasting = Vec::new();
        for (at, by) in reverts.into_iter().filter(|(at, _)| *at > since) {
            lasting.extend(self.restored(at, Some(by))?.is_none().then_some(at));
        }
        Ok(lasting.into_iter().min())
    }

    /// Where a stack's lower parts may have landed: the earlier commits that keep to its files.
    pub(super) fn instalments(&self, landed: usize) -> impl Iterator<Item = usize> {
        let (case, line) = (self.case, self.line);
        let steps = || {
            case.all_edits().flat_map(|edit| &edit.track.steps).filter(move |step| step.at < landed)
        };
        let paths = HashSet::<_>::from_iter(steps().map(|step| step.change.path));
        let positions =
            steps().map(|step| step.at).filter(|at| *at > case.branch.start(line.graph));
        positions.filter(move |at| line.files_at(*at).iter().all(|file| paths.contains(&file.path)))
    }

    /// The commits that say they revert `commit`, and arrive where one of the branch's files changes
    /// or, since its lines may have moved to another file, while the work is fresh.
    pub(super) fn reverts_of(&mut self, commit: ObjectId) -> Vec<(usize, ObjectId)> {
        let graph = self.line.graph;
        let arrival = |by: ObjectId| Some((graph.arrival[*graph.numbers.get(&by)?]?, by));
        let is_felt = |at: usize| self.case.all_edits().any(|edit| edit.track.at(at).is_some());
        let reverts = self.reverts.of(commit, &mut self.notes.watches).into_iter();
        reverts
            .filter_map(arrival)
            .filter(|(at, _)| self.fresh.contains(at) || is_felt(*at))
            .collect()
    }
}

/// Whether `step` moves a file to a path that `edits` remove.
fn is_old_name(edits: &[Edit], step: &Step) -> bool {
    edits.iter().any(|edit| edit.change.after.is_none() && edit.change.path == step.change.path)
}
