//! Where baselines are kept, and saving changes to them so that none is lost.

mod changes;
mod format;
mod records;
mod snapshot;

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;
use std::{fmt, io, mem};

pub(super) use self::changes::{Changes, Flag, Flags};
#[cfg(feature = "cli")]
pub(crate) use self::format::is_ledger;
pub(super) use self::format::{
    Baseline, digest_prefix, displaced_name, is_displaced, known_bad_name, without_suffix,
};
use self::format::{Reader, Writer};
pub(super) use self::records::Records;
pub(super) use self::snapshot::Snapshot;
use crate::error::AtPath;
use crate::support::lock::Lock;
use crate::support::paths::make_absolute;
use crate::support::publish::{self, IfOpen, TempFile};
use crate::support::stat::Stat;
use crate::support::sync::lock;
use crate::support::sys::{self, Links};
use crate::{Error, Result};

/// The name of the file in the directory that is given to [`Ledger::in_dir`].
pub(crate) const LEDGER_NAME: &str = "scrub-ledger";

const LOCK_WAIT: Duration = Duration::from_secs(120);

/// Where there are no locks, a save starts again this often if another process has saved meanwhile.
const ATTEMPTS: usize = 8;

/// The digest that each scrubbed file should have.
///
/// It is not a cache: only a [`Scrub`](super::Scrub) changes it, nothing is evicted, and trouble with
/// it is an error. Clones are handles to the same ledger, and processes can share its file.
#[derive(Clone)]
pub struct Ledger {
    shared: Arc<Shared>,
    /// Where another ledger may be, which is to be taken over.
    pub(super) former: Option<PathBuf>,
}

struct Shared {
    path: PathBuf,
    /// Whether a new file gets relative names. One that exists says so itself.
    starts_portable: bool,
    pending: Mutex<Changes>,
    /// Whether the file has been seen, so that its absence is a loss and not a fresh start. The lock
    /// is held while saving.
    exists: Mutex<bool>,
}

impl Ledger {
    /// The file `scrub-ledger` in `dir`, which knows files by their absolute, resolved paths.
    /// [`state_dir`](crate::state_dir) gives the usual place. Nothing is created until a save.
    pub fn in_dir(dir: impl AsRef<Path>) -> Self {
        Self::new(make_absolute(dir.as_ref()).join(LEDGER_NAME), false)
    }

    /// The file at `path`, which knows files by their paths from its own directory, so that it can
    /// travel with them. That directory must exist.
    pub fn portable(path: impl AsRef<Path>) -> Self {
        Self::new(make_absolute(path.as_ref()), true)
    }

    pub(super) fn new(path: PathBuf, starts_portable: bool) -> Self {
        let (pending, exists) = Default::default();
        Self { shared: Arc::new(Shared { path, starts_portable, pending, exists }), former: None }
    }

    /// Makes a scrub first merge the ledger in `dir` into this one, if there is one, and rename it to
    /// `scrub-ledger.old`. A dry run and [`Ledger::list`] see the records of both, and change neither.
    #[must_use]
    pub fn taking_over(self, dir: impl AsRef<Path>) -> Self {
        Self { former: Some(make_absolute(dir.as_ref()).join(LEDGER_NAME)), ..self }
    }

    /// Where the file is, or will be.
    pub fn path(&self) -> &Path {
        &self.shared.path
    }

    /// Saves what a scrub has found so far. Another thread can call this, as when told to stop.
    ///
    /// # Errors
    /// If the file is damaged, has vanished or cannot be replaced. It is left as it was. That it
    /// cannot be replaced is no error if only stat data and times would have changed.
    pub fn save(&self) -> Result<()> {
        use io::ErrorKind::{InvalidData, NotFound, PermissionDenied, ReadOnlyFilesystem};
        let mut exists = lock(&self.shared.exists);
        let mut changes = mem::take(&mut *self.pending());
        if changes.is_empty() {
            return Ok(());
        }
        let Err(error) = self.replace_file(&mut exists, |old, out| changes.merge(old, out)) else {
            return Ok(());
        };
        let error = Error::io(self.path(), error).context("cannot save");
        let kind = error.io_error().map(io::Error::kind);
        if changes.is_needed || matches!(kind, Some(InvalidData | NotFound)) {
            self.pending().append(changes);
            return Err(error);
        }
        if !matches!(kind, Some(PermissionDenied | ReadOnlyFilesystem)) {
            log::warn!("{error}; it only lacks the latest stat data and times");
        }
        Ok(())
    }

    /// What the next save writes.
    pub(super) fn pending(&self) -> MutexGuard<'_, Changes> {
        lock(&self.shared.pending)
    }

    /// Reads and checks all of it.
    pub(super) fn read(&self) -> Result<Snapshot> {
        let resolved = resolve(self.path(), self.shared.starts_portable).at(self.path())?;
        let (input, _) = open(&resolved, &mut lock(&self.shared.exists)).at(self.path())?;
        Snapshot::read(input, resolved, self.shared.starts_portable).at(self.path())
    }

    /// Replaces all records with those that `change` makes of the newest ones.
    pub(super) fn rewrite(&self, change: impl Fn(&Snapshot) -> Result<Records>) -> Result<()> {
        let saved = self.replace_file(&mut lock(&self.shared.exists), |old, out| {
            let old =
                Snapshot::read(old, resolve(self.path(), true)?, self.shared.starts_portable)?;
            let records = change(&old)?;
            (0..records.len()).try_for_each(|number| out.write(records.encoded(number)))
        });
        saved.at(self.path()).map_err(|error| error.context("cannot save"))
    }

    /// Atomically replaces the file with what `write` makes of it.
    fn replace_file(
        &self,
        exists: &mut bool,
        mut write: impl FnMut(Option<Reader>, &mut Writer<&mut TempFile>) -> io::Result<()>,
    ) -> io::Result<()> {
        let path = self.path();
        if let Some(dir) = path.parent().filter(|dir| !self.shared.starts_portable && !dir.exists())
        {
            sys::create_private_dirs(dir)?;
            dir.parent().map_or(Ok(()), publish::sync_dir)?;
        }
        let path = resolve(path, true)?;
        let (dir, held) = (path.parent().unwrap_or(&path), Lock::acquire(&path, LOCK_WAIT)?);
        if held.as_ref().is_some_and(|held| held.inherited) {
            publish::remove_orphans(dir, false);
        }
        for _ in 0..ATTEMPTS {
            let (old, stat) = open(&path, exists)?;
            let is_portable =
                old.as_ref().map_or(self.shared.starts_portable, |old| old.is_portable);
            // A ledger lists private names. One that exists keeps the access that its owner gave it.
            let mut temp_file = match &stat {
                Some(stat) => TempFile::create(dir, Some(stat))?,
                None => TempFile::create_private(dir)?,
            };
            let mut out = Writer::new(&mut temp_file, is_portable);
            write(old, &mut out)?;
            out.finish()?;
            temp_file.sync()?;
            // Where there are no locks, this is what keeps two scrubs from undoing each other.
            if held.is_some() || sys::stat(&path).ok() == stat {
                temp_file.publish(&path, IfOpen::Wait(LOCK_WAIT))?;
                *exists = true;
                return publish::sync_dir(dir);
            }
        }
        Err(io::Error::other("other scrubs keep replacing the ledger"))
    }
}

/// Checks the whole ledger at `path`, and counts the names under which it remembers a file.
#[cfg(feature = "cli")]
pub(crate) fn count_files(path: &Path) -> Result<u64> {
    let (input, _) = open(path, &mut true).at(path)?;
    let records = Snapshot::read(input, path.to_owned(), false).at(path)?.records;
    Ok((0..records.len()).filter(|number| !is_displaced(records.name(*number))).count() as u64)
}

/// The path without links, whether or not the file exists. A link that leads nowhere, as to a disk
/// that is not mounted, is an error.
pub(super) fn resolve(path: &Path, needs_dir: bool) -> io::Result<PathBuf> {
    match (sys::resolve(path), path.parent().zip(path.file_name())) {
        (Err(cause), Some((dir, name)))
            if cause.kind() == io::ErrorKind::NotFound && sys::lstat(path).is_err() =>
        {
            Ok(if needs_dir { sys::resolve(dir) } else { resolve(dir, false) }?.join(name))
        }
        (resolved, _) => resolved,
    }
}

fn open(path: &Path, exists: &mut bool) -> io::Result<(Option<Reader>, Option<Stat>)> {
    match sys::open_regular(path, Links::Follow) {
        Err(cause) if cause.kind() == io::ErrorKind::NotFound && !*exists => Ok((None, None)),
        opened => {
            let (file, stat) = opened?;
            *exists = true;
            Ok((Some(Reader::new(file, stat.data.size)?), Some(stat)))
        }
    }
}

impl fmt::Debug for Ledger {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Ledger").field(&self.shared.path).finish()
    }
}
