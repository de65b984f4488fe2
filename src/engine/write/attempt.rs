//! One attempt at a save, and the steps by which it replaces or removes a file.

use std::io::{self, Write};
use std::path::Path;
use std::time::Duration;

use super::delta_builder::DeltaBuilder;
use super::overlay::Overlay;
use crate::Options;
use crate::engine::format::delta::{BaseRef, Metadata};
use crate::engine::format::header::Header;
use crate::engine::read::delta;
use crate::engine::read::snapshot::Snapshot;
use crate::support::faults::{self, Step};
use crate::support::publish::{self, IfOpen, TempFile};
use crate::support::stat::{Stat, StatData};
use crate::support::sys;

/// One small save may read or write all of a table up to this size, in a few milliseconds.
pub(super) const SMALL_TABLE_LEN: u64 = 8 << 20;

/// Windows cannot replace a delta that a reader has open. A save waits this long for it to be
/// closed, and then rewrites the main file instead.
const OPEN_DELTA_TIMEOUT: Duration = Duration::from_millis(200);

pub(super) enum Outcome {
    Saved,
    /// The files have changed since the attempt read them, so the save starts again.
    Retry,
}

impl Outcome {
    pub(super) fn saved_if(is_saved: bool) -> Self {
        if is_saved { Self::Saved } else { Self::Retry }
    }
}

pub(super) struct Attempt<'a> {
    pub(super) options: &'a Options,
    pub(super) header: Header,
    pub(super) changes: &'a Overlay,
    /// The files as they were when this attempt began.
    pub(super) found: &'a Snapshot,
    /// The last attempt goes ahead even if another writer has changed the files.
    pub(super) is_last: bool,
}

impl Attempt<'_> {
    pub(super) fn dir(&self) -> &Path {
        directory_of(&self.found.path)
    }

    /// Syncs the file and renames it to `path`, if `may_rename` then agrees. That late check keeps a
    /// writer that was suspended with the lock from undoing the save of one that gave up waiting.
    pub(super) fn publish(
        &self,
        temp_file: TempFile,
        path: &Path,
        may_rename: impl FnOnce() -> bool,
    ) -> io::Result<bool> {
        if self.options.fsync {
            temp_file.sync()?;
        }
        if !may_rename() {
            return Ok(false);
        }
        // A reader that finds no main file misses, but one that finds no delta gets older values.
        let is_main = path == self.found.path;
        let if_open = if is_main { IfOpen::MoveAside } else { IfOpen::Wait(OPEN_DELTA_TIMEOUT) };
        temp_file.publish(path, if_open)?;
        self.sync_dir().map(|()| true)
    }

    /// Replaces the delta, as [`Attempt::publish`] does. The file gets the mode and owner of `main`.
    pub(super) fn write_delta(
        &self,
        main: &Stat,
        metadata: &Metadata,
        records: DeltaBuilder,
        may_rename: impl FnOnce() -> bool,
    ) -> io::Result<bool> {
        let mut temp_file = TempFile::create(self.dir(), Some(main))?;
        temp_file.write_all(&records.finish(metadata))?;
        self.publish(temp_file, &delta::path_beside(&self.found.path), may_rename)
    }

    /// Gives a delta to the main file that this attempt has just renamed into place, unless another
    /// writer has replaced that file already. `written` is its stat from before the rename.
    pub(super) fn write_first_delta(
        &self,
        written: &Stat,
        digest: [u8; 20],
        records: DeltaBuilder,
    ) -> io::Result<()> {
        let stat_if_ours = || {
            let now = sys::stat(&self.found.path).ok()?;
            (StatData { ctime: written.data.ctime, ..now.data } == written.data).then_some(now)
        };
        let Some(main) = stat_if_ours() else { return Ok(()) };
        let metadata = Metadata::new(self.header, BaseRef::Digest(digest), main.data);
        self.write_delta(&main, &metadata, records, || stat_if_ours().is_some()).map(drop)
    }

    /// Removes the delta that was found, and not one that has taken its place.
    pub(super) fn remove_delta(&self) -> io::Result<bool> {
        faults::before(Step::Remove)?;
        if !self.found.delta_is_current() {
            return Ok(false);
        }
        match sys::remove_file(&delta::path_beside(&self.found.path)) {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(false),
            removed => removed.and_then(|()| self.sync_dir()).map(|()| true),
        }
    }

    pub(super) fn sync_dir(&self) -> io::Result<()> {
        if self.options.fsync { publish::sync_dir(self.dir()) } else { Ok(()) }
    }
}

pub(super) fn directory_of(path: &Path) -> &Path {
    path.parent().unwrap_or(path)
}
