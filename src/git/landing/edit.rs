//! A branch's change of one file, and whether the target's versions of it have that or took it back.

use std::cell::OnceCell;

use super::delta::Delta;
use super::line::Track;
use super::text::Reader;
use super::watch::Watch;
use crate::Result;
use crate::git::ObjectId;
use crate::git::patch::files::{FileChange, PathId};

/// What a version of a file says to a question.
#[derive(Clone, Copy)]
pub(super) enum Answer {
    Yes,
    /// It stays so until this is set off.
    No(Watch),
    /// A blob is missing.
    Unknown,
}

pub(super) struct Edit {
    pub(super) change: FileChange,
    pub(super) track: Track,
    delta: OnceCell<Option<Delta>>,
}

impl Edit {
    pub(super) fn new(change: FileChange, track: Track) -> Self {
        Self { change, track, delta: OnceCell::new() }
    }

    /// `None` if a blob is missing.
    fn delta(&self, blobs: [ObjectId; 2], reader: &mut Reader<'_>) -> Result<Option<&Delta>> {
        if self.delta.get().is_none() {
            let texts = reader.text(blobs[0])?.zip(reader.text(blobs[1])?);
            self.delta.get_or_init(|| texts.map(|(before, after)| Delta::new(&before, &after)));
        }
        Ok(self.delta.get().and_then(Option::as_ref))
    }

    /// The file as the target has it at `position`, and its last change.
    pub(super) fn version_at(&self, position: usize) -> FileChange {
        let untouched = FileChange { after: self.change.before, ..self.change };
        self.track.until(position).map_or(untouched, |step| step.change)
    }

    pub(super) fn is_exactly_at(&self, position: usize) -> bool {
        let version = self.version_at(position);
        (version.path, version.after) == (self.change.path, self.change.after)
    }

    /// Whether a merge could find the edit made at `position`. Git merges two sides cleanly only if
    /// a line that neither changed lies between their changes, or these are the same. So each pair
    /// of lines that is new on the branch must be there. `may_move` says that the branch removes a
    /// file, of which one that it adds may be the new name.
    pub(super) fn may_be_at(
        &self,
        position: usize,
        may_move: bool,
        reader: &mut Reader<'_>,
    ) -> Result<Answer> {
        let FileChange { path, after: version, .. } = self.version_at(position);
        let only_if = |is_there: bool| {
            let watch = Watch::becomes(path, self.change.after);
            if is_there { Answer::Yes } else { Answer::No(watch) }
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
            let is_new = self.change.before.is_none() && !may_move;
            let text = if is_new { reader.text(after.id)? } else { return Ok(Answer::Yes) };
            return Ok(text.map_or(Answer::Unknown, |text| only_if(text.is_empty())));
        };
        let (Some(delta), Some(text)) = (self.delta(blobs, reader)?, reader.text(version.id)?)
        else {
            return Ok(if version.id == blobs[0] {
                Answer::No(Watch::Touches(path))
            } else {
                Answer::Unknown
            });
        };
        Ok(match delta.lacking_in(&text) {
            Some(pair) => Answer::No(Watch::Counts(path, pair)),
            None if version.id == blobs[0] => Answer::No(Watch::Touches(path)),
            None => Answer::Yes,
        })
    }

    /// Whether the file at `position` plainly lacks a part of the edit. `None` if a blob is missing.
    pub(super) fn is_unfinished_at(
        &self,
        position: usize,
        reader: &mut Reader<'_>,
    ) -> Result<Option<bool>> {
        let version = self.version_at(position).after.filter(|version| version.is_file());
        let Some((blobs, version)) = self.change.edited().zip(version) else {
            return Ok(Some(false));
        };
        let known = self.delta(blobs, reader)?.zip(reader.text(version.id)?);
        Ok(known.map(|(delta, text)| delta.is_unfinished_in(&text)))
    }

    /// Whether `step` takes the edit back, whatever else it does to the file. `is_old_name` says that
    /// it moves the file to a path that the branch removed. `None` if a blob is missing.
    pub(super) fn is_undone_by(
        &self,
        step: FileChange,
        is_old_name: bool,
        reader: &mut Reader<'_>,
    ) -> Result<Option<bool>> {
        let edit = self.change;
        Ok(match (edit.before, edit.after, edit.edited().zip(step.edited())) {
            (None, ..) => Some(is_old_name || step.after.is_none()),
            (_, None, _) => Some(step.path == edit.path && step.after.is_some()),
            _ if step.after == edit.before => Some(true),
            (.., Some((blobs, [from, to]))) => {
                let texts = reader.text(from)?.zip(reader.text(to)?);
                let known = self.delta(blobs, reader)?.zip(texts);
                known.map(|(delta, (from, to))| delta.is_undone(&from, &to))
            }
            (Some(before), Some(after), None) => {
                let modes = [step.before, step.after].map(|entry| entry.map(|entry| entry.mode));
                Some(before.id == after.id && modes == [Some(after.mode), Some(before.mode)])
            }
        })
    }

    /// As [`Edit::is_undone_by`], but `step` must do nothing else to the file.
    pub(super) fn is_inverted_by(
        &self,
        step: FileChange,
        is_old_name: bool,
        reader: &mut Reader<'_>,
    ) -> Result<Option<bool>> {
        let edit = self.change;
        match edit.edited().zip(step.edited()) {
            Some((blobs, [from, to])) if blobs != [to, from] => Ok(reader
                .shift(blobs)?
                .zip(reader.shift([to, from])?)
                .map(|(own, back)| own == back)),
            _ if edit.adds_or_removes() && !is_old_name => {
                Ok(Some((step.before, step.after) == (edit.after, edit.before)))
            }
            _ => self.is_undone_by(step, is_old_name, reader),
        }
    }

    /// What a later commit sets off if it inverts the edit.
    pub(super) fn inverse(&self, reader: &mut Reader<'_>) -> Result<Watch> {
        let path = self.latest_path();
        Ok(match self.change.edited() {
            Some([before, after]) => reader
                .shift([after, before])?
                .map_or(Watch::Touches(path), |shift| Watch::Shifts(path, shift)),
            None => Watch::becomes(path, self.change.before),
        })
    }

    pub(super) fn latest_path(&self) -> PathId {
        self.version_at(usize::MAX).path
    }
}
