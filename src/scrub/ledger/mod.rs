//! Where baselines are kept, and saving changes to them so that none is lost.

mod book;
mod changes;
mod format;
mod records;

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::Duration;
use std::{fmt, io};

pub(super) use self::book::Book;
use self::changes::Pending;
pub(super) use self::changes::{Changes, Mark, Marks};
use self::format::Reader;
pub(super) use self::format::{
    Baseline, displaced_name, file_name_in, head_of, is_displaced, scar_name,
};
pub(super) use self::records::Records;
use crate::error::AtPath;
use crate::support::lock::Lock;
use crate::support::paths::anchored;
use crate::support::publish::{self, IfOpen, TempFile};
use crate::support::stat::Stat;
use crate::support::sync::lock;
use crate::support::sys::{self, Links};
use crate::{Error, Result};

const LOCK_WAIT: Duration = Duration::from_secs(120);

/// A writer without a lock starts again this often when another gets in first.
const ATTEMPTS: usize = 8;

/// The digest that each scrubbed file should have.
///
/// It is not a cache: only a [`Scrub`](super::Scrub) changes it, nothing is evicted, and trouble with
/// it is an error. Clones are handles to the same ledger, and processes can share its file.
#[derive(Clone)]
pub struct Ledger(Arc<Shared>);

struct Shared {
    /// `None` for one in memory.
    path: Option<PathBuf>,
    /// Whether a new file gets relative names. One that exists says so itself.
    starts_portable: bool,
    pending: Mutex<Pending>,
    /// Held while saving.
    saved: Mutex<Saved>,
}

#[derive(Default)]
struct Saved {
    /// The file has been seen, so its absence is a loss and not a fresh start.
    exists: bool,
    in_memory: Vec<u8>,
}

impl Ledger {
    /// The file `scrub-ledger` in `dir`, which knows files by their absolute, resolved paths.
    /// [`state_dir`](crate::state_dir) gives the usual place. Nothing is created until a save.
    pub fn in_dir(dir: impl AsRef<Path>) -> Self {
        Self::new(Some(anchored(dir.as_ref()).join("scrub-ledger")), false)
    }

    /// The file at `path`, which knows files by their paths from its own directory, so that it can
    /// travel with them. That directory must exist.
    pub fn portable(path: impl AsRef<Path>) -> Self {
        Self::new(Some(anchored(path.as_ref())), true)
    }

    pub(crate) fn new(path: Option<PathBuf>, starts_portable: bool) -> Self {
        Self(Arc::new(Shared {
            path,
            starts_portable,
            pending: Mutex::default(),
            saved: Mutex::default(),
        }))
    }

    /// Saves what a scrub has found so far. Another thread can call this, as when told to stop.
    ///
    /// # Errors
    /// If the file is damaged, has vanished or cannot be replaced. It is left as it was. That it
    /// cannot be replaced is no error if only stat data and times would have changed.
    pub fn save(&self) -> Result<()> {
        self.save_counting().map(drop)
    }

    /// Returns the number of records, if anything was saved.
    pub(super) fn save_counting(&self) -> Result<Option<usize>> {
        use io::ErrorKind::{InvalidData, NotFound, PermissionDenied, ReadOnlyFilesystem};
        let mut saved = lock(&self.0.saved);
        let Some(mut pending) = lock(&self.0.pending).take() else { return Ok(None) };
        let outcome = match &self.0.path {
            Some(path) => self.save_file(path, &mut saved, &mut pending).at(path),
            None => save_in_memory(&mut saved.in_memory, &mut pending).map_err(Error::from),
        };
        let error = match outcome {
            Ok(count) => return Ok(Some(count)),
            Err(error) => error.context("cannot save"),
        };
        let kind = error.io_error().map(io::Error::kind);
        if pending.changes.is_needed || matches!(kind, Some(InvalidData | NotFound)) {
            lock(&self.0.pending).put_back(pending);
            return Err(error);
        }
        if !matches!(kind, Some(PermissionDenied | ReadOnlyFilesystem)) {
            log::warn!("{error}; it only lacks the latest stat data and times");
        }
        Ok(None)
    }

    /// Adds to what the next save writes.
    pub(super) fn change<T>(&self, change: impl FnOnce(&mut Changes) -> T) -> T {
        change(&mut lock(&self.0.pending).changes)
    }

    /// As [`Ledger::change`], and no save is under way meanwhile, so that marks which `change` sets
    /// go into the same save as the records that it adds.
    pub(super) fn change_at_once(&self, change: impl FnOnce(&mut Changes)) {
        let _no_save = lock(&self.0.saved);
        self.change(change);
    }

    /// Marks for the records of `book`, which saves take in from now on.
    pub(super) fn start_marking(&self, book: &Arc<Book>, now: i64) -> Arc<Marks> {
        let marks = Arc::new(Marks::new(Arc::clone(book), now));
        lock(&self.0.pending).marks.push(Arc::clone(&marks));
        marks
    }

    /// Reads and checks all of it.
    pub(super) fn read(&self) -> Result<Book> {
        let mut saved = lock(&self.0.saved);
        let Some(path) = &self.0.path else {
            return Ok(Book::read(in_memory(&saved.in_memory)?, None, false)?);
        };
        let resolved = resolve(path, self.0.starts_portable).at(path)?;
        let (input, _) = open(&resolved, &mut saved).at(path)?;
        Book::read(input, Some(resolved), self.0.starts_portable).at(path)
    }

    fn save_file(
        &self,
        path: &Path,
        saved: &mut Saved,
        pending: &mut Pending,
    ) -> io::Result<usize> {
        if let Some(dir) = path.parent().filter(|dir| !self.0.starts_portable && !dir.exists()) {
            sys::create_private_dirs(dir)?;
            dir.parent().map_or(Ok(()), publish::sync_dir)?;
        }
        let path = resolve(path, true)?;
        let (dir, held) = (path.parent().unwrap_or(&path), Lock::acquire(&path, LOCK_WAIT)?);
        if held.as_ref().is_some_and(|held| held.inherited) {
            publish::remove_orphans(dir, false);
        }
        for _ in 0..ATTEMPTS {
            let (old, stat) = open(&path, saved)?;
            let is_portable = old.as_ref().map_or(self.0.starts_portable, |old| old.is_portable);
            let mut temp_file = TempFile::create(dir, stat.as_ref())?;
            let count = pending.merge(old, is_portable, &mut temp_file)?;
            temp_file.sync()?;
            // Where there are no locks, this is what keeps two scrubs from undoing each other.
            if held.is_some() || sys::stat(&path).ok() == stat {
                temp_file.publish(&path, IfOpen::Wait(LOCK_WAIT))?;
                saved.exists = true;
                return publish::sync_dir(dir).map(|()| count);
            }
        }
        Err(io::Error::other("other scrubs keep replacing the ledger"))
    }
}

fn in_memory(bytes: &[u8]) -> io::Result<Option<Reader<'_>>> {
    (!bytes.is_empty()).then(|| Reader::new(bytes, bytes.len() as u64)).transpose()
}

fn save_in_memory(bytes: &mut Vec<u8>, pending: &mut Pending) -> io::Result<usize> {
    let mut merged = Vec::new();
    let count = pending.merge(in_memory(bytes)?, false, &mut merged)?;
    *bytes = merged;
    Ok(count)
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

fn open(path: &Path, saved: &mut Saved) -> io::Result<(Option<Reader<'static>>, Option<Stat>)> {
    match sys::open_regular(path, Links::Follow) {
        Err(cause) if cause.kind() == io::ErrorKind::NotFound && !saved.exists => Ok((None, None)),
        opened => {
            let (file, stat) = opened?;
            saved.exists = true;
            Ok((Some(Reader::new(file, stat.data.size)?), Some(stat)))
        }
    }
}

impl fmt::Debug for Ledger {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Ledger").field(&self.0.path).finish()
    }
}
