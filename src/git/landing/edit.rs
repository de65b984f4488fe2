//! A branch's change of one file, and whether the target's versions of it have that or took it back.

use std::cell::OnceCell;

use super::condition::Invalidation;
use super::line_diff::LineDiff;
use super::mainline::FileHistory;
use super::text::{Missing, Reader};
use crate::git::ObjectId;
use crate::git::patch::{FileChange, PathId};

/// Whether a version of a file has an edit.
#[derive(Clone, Copy)]
pub(super) enum HasEdit {
    /// Only a merge can tell.
    Possibly,
    /// The answer stays no until a commit meets this condition.
    No(Invalidation),
}

/// A branch's change of one file.
pub(super) struct Edit {
    pub(super) change: FileChange,
    /// The target's changes of the same file since the branch's base.
    pub(super) history: FileHistory,
    line_diff: OnceCell<Result<LineDiff, Missing>>,
}

impl Edit {
    pub(super) fn new(change: FileChange, history: FileHistory) -> Self {
        Self { change, history, line_diff: OnceCell::new() }
    }

    fn line_diff(
        &self,
        blobs: [ObjectId; 2],
        reader: &mut Reader<'_>,
    ) -> Result<&LineDiff, Missing> {
        let compute = || Ok(LineDiff::new(&*reader.text(blobs[0])?, &*reader.text(blobs[1])?));
        self.line_diff.get_or_init(compute).as_ref().map_err(|missing| *missing)
    }

    /// The file as the target has it at `position`, and its last change.
    pub(super) fn version_at(&self, position: usize) -> FileChange {
        let untouched = FileChange { after: self.change.before, ..self.change };
        self.history.until(position).map_or(untouched, |step| step.change)
    }

    pub(super) fn is_exactly_at(&self, position: usize) -> bool {
        let version = self.version_at(position);
        (version.path, version.after) == (self.change.path, self.change.after)
    }

    /// Whether the target's file at `position` may have the edit, so that a merge is worth trying.
    ///
    /// Git merges two sides cleanly only if their changes are the same, or have a line between them
    /// that neither changed. So each pair of adjacent lines that is new on the branch must be there.
    /// `may_be_rename` says that the branch removes a file, so one that it adds may be that renamed.
    pub(super) fn may_be_at(
        &self,
        position: usize,
        may_be_rename: bool,
        reader: &mut Reader<'_>,
    ) -> Result<HasEdit, Missing> {
        let FileChange { path, after: version, .. } = self.version_at(position);
        let only_if = |is_there: bool| {
            let condition = Invalidation::becomes(path, self.change.after);
            if is_there { HasEdit::Possibly } else { HasEdit::No(condition) }
        };
        let Some(after) = self.change.after else {
            return Ok(only_if(version.is_none() || path != self.change.path));
        };
        let keeps_mode = self.change.before.is_none_or(|before| before.mode == after.mode);
        let Some(version) = version.filter(|version| keeps_mode || version.mode == after.mode)
        else {
            return Ok(only_if(false));
        };
        if version.id == after.id || !version.is_file() || !after.is_file() {
            return Ok(only_if(version.id == after.id));
        }
        let Some(blobs) = self.change.edited() else {
            // Two new files of one name conflict, unless one is empty.
            let is_new = self.change.before.is_none() && !may_be_rename;
            return Ok(only_if(!is_new || reader.text(after.id)?.is_empty()));
        };
        let line_diff = self.line_diff(blobs, reader);
        match line_diff.and_then(|line_diff| Ok(line_diff.lacking_in(&*reader.text(version.id)?))) {
            Ok(Some(pair)) => Ok(HasEdit::No(Invalidation::ChangesCount(path, pair))),
            _ if version.id == blobs[0] => Ok(HasEdit::No(Invalidation::Touches(path))),
            answer => answer.map(|_| HasEdit::Possibly),
        }
    }

    /// Whether the file at `position` plainly lacks a part of the edit.
    pub(super) fn is_unfinished_at(
        &self,
        position: usize,
        reader: &mut Reader<'_>,
    ) -> Result<bool, Missing> {
        let version = self.version_at(position).after.filter(|version| version.is_file());
        let Some((blobs, version)) = self.change.edited().zip(version) else { return Ok(false) };
        Ok(self.line_diff(blobs, reader)?.is_unfinished_in(&*reader.text(version.id)?))
    }

    /// Whether `step` takes the edit back, whatever else it does to the file. `is_old_name` says that
    /// it moves the file to a path that the branch removed.
    pub(super) fn is_undone_by(
        &self,
        step: FileChange,
        is_old_name: bool,
        reader: &mut Reader<'_>,
    ) -> Result<bool, Missing> {
        let edit = self.change;
        Ok(match (edit.before, edit.after, edit.edited().zip(step.edited())) {
            (None, ..) => is_old_name || step.after.is_none(),
            (_, None, _) => step.path == edit.path && step.after.is_some(),
            _ if step.after == edit.before => true,
            (.., Some((blobs, [from, to]))) => {
                self.line_diff(blobs, reader)?.is_undone(&*reader.text(from)?, &*reader.text(to)?)
            }
            (Some(before), Some(after), None) => {
                let modes = [step.before, step.after].map(|entry| entry.map(|entry| entry.mode));
                before.id == after.id && modes == [Some(after.mode), Some(before.mode)]
            }
        })
    }

    /// As [`Edit::is_undone_by`], but `step` must do nothing else to the file.
    pub(super) fn is_inverted_by(
        &self,
        step: FileChange,
        is_old_name: bool,
        reader: &mut Reader<'_>,
    ) -> Result<bool, Missing> {
        let edit = self.change;
        match edit.edited().zip(step.edited()) {
            Some((blobs, [from, to])) if blobs != [to, from] => {
                Ok(reader.change_hash(blobs)? == reader.change_hash([to, from])?)
            }
            _ if edit.adds_or_removes() && !is_old_name => {
                Ok((step.before, step.after) == (edit.after, edit.before))
            }
            _ => self.is_undone_by(step, is_old_name, reader),
        }
    }

    /// The condition that a later commit meets if it inverts the edit.
    pub(super) fn inverse_condition(&self, reader: &mut Reader<'_>) -> Invalidation {
        let path = self.latest_path();
        match self.change.edited().map(|[before, after]| reader.change_hash([after, before])) {
            Some(Ok(change_hash)) => Invalidation::ChangesLines(path, change_hash),
            Some(Err(Missing)) => Invalidation::Touches(path),
            None => Invalidation::becomes(path, self.change.before),
        }
    }

    pub(super) fn latest_path(&self) -> PathId {
        self.version_at(usize::MAX).path
    }
}
