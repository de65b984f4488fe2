//! Where baselines are kept, and saving changes to them so that none is lost.

use std::io::{self, BufRead, BufReader, BufWriter};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::Duration;
use std::{fmt, mem};

use super::book::Book;
use super::format::{self, Baseline, Reader};
use crate::error::AtPath;
use crate::support::cache_dir::anchored;
use crate::support::lock::Lock;
use crate::support::publish::{self, Draft, IfOpen};
use crate::support::stamp::Stat;
use crate::support::sync::lock;
use crate::support::sys::{self, Links};
use crate::{Error, Result};

const LOCK_WAIT: Duration = Duration::from_secs(120);
const BUFFER_LEN: usize = 256 << 10;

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
    changes: Mutex<Vec<Box<[u8]>>>,
    /// Held while saving.
    saved: Mutex<Saved>,
}

#[derive(Default)]
struct Saved {
    /// The file has been seen, so its absence is a loss and not a fresh start.
    exists: bool,
    in_memory: Vec<u8>,
}

type Input<'a> = Option<Reader<Box<dyn BufRead + 'a>>>;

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
            changes: Mutex::default(),
            saved: Mutex::default(),
        }))
    }

    /// Saves what a scrub has found so far. Another thread can call this, as when told to stop.
    ///
    /// # Errors
    /// If the file is damaged, has vanished or cannot be replaced. It is left as it was.
    pub fn save(&self) -> Result<()> {
        self.save_counting().map(drop)
    }

    /// Returns the number of records, if anything was saved.
    pub(super) fn save_counting(&self) -> Result<Option<usize>> {
        let mut saved = lock(&self.0.saved);
        let mut changes = mem::take(&mut *lock(&self.0.changes));
        if changes.is_empty() {
            return Ok(None);
        }
        let outcome = match &self.0.path {
            Some(path) => self.save_file(path, &mut saved, &mut changes).at(path),
            None => save_in_memory(&mut saved.in_memory, &mut changes).map_err(Error::from),
        };
        if outcome.is_err() {
            lock(&self.0.changes).append(&mut changes);
        }
        outcome.map(Some).map_err(|error| error.context("cannot save"))
    }

    /// Notes a change for the next save.
    pub(super) fn put(&self, name: &[u8], baseline: &Baseline) -> Result<()> {
        let record = baseline
            .encode(name)
            .ok_or_else(|| Error::invalid("the path is too long for the ledger"))?;
        lock(&self.0.changes).push(record);
        Ok(())
    }

    pub(super) fn pending(&self) -> usize {
        lock(&self.0.changes).len()
    }

    /// Reads and checks all of it.
    pub(super) fn read(&self) -> Result<Book> {
        let mut saved = lock(&self.0.saved);
        let Some(path) = &self.0.path else {
            return Ok(Book::read(in_memory(&saved.in_memory)?, 0, None, false)?);
        };
        let resolved = resolve(path, self.0.starts_portable).at(path)?;
        let (input, stat) = open(&resolved, &mut saved).at(path)?;
        Book::read(
            input,
            stat.map_or(0, |stat| stat.stamp.size),
            Some(resolved),
            self.0.starts_portable,
        )
        .at(path)
    }

    fn save_file(
        &self,
        path: &Path,
        saved: &mut Saved,
        changes: &mut [Box<[u8]>],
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
            let mut draft = Draft::create(dir, stat.as_ref())?;
            let count = format::merge(
                old,
                changes,
                is_portable,
                BufWriter::with_capacity(BUFFER_LEN, &mut draft),
            )?;
            draft.sync()?;
            // Where there are no locks, this is what keeps two scrubs from undoing each other.
            if held.is_some() || sys::stat(&path).ok() == stat {
                draft.publish(&path, IfOpen::Wait(LOCK_WAIT))?;
                saved.exists = true;
                return publish::sync_dir(dir).map(|()| count);
            }
        }
        Err(io::Error::other("other scrubs keep replacing the ledger"))
    }
}

fn in_memory(bytes: &[u8]) -> io::Result<Input<'_>> {
    (!bytes.is_empty()).then(|| Reader::new(Box::new(bytes) as Box<dyn BufRead>)).transpose()
}

fn save_in_memory(bytes: &mut Vec<u8>, changes: &mut [Box<[u8]>]) -> io::Result<usize> {
    let mut merged = Vec::new();
    let count = format::merge(in_memory(bytes)?, changes, false, &mut merged)?;
    *bytes = merged;
    Ok(count)
}

/// The path without links, whether or not the file exists. A link that leads nowhere, as to a disk
/// that is not mounted, is an error.
fn resolve(path: &Path, needs_dir: bool) -> io::Result<PathBuf> {
    match (sys::resolve(path), path.parent().zip(path.file_name())) {
        (Err(cause), Some((dir, name)))
            if cause.kind() == io::ErrorKind::NotFound && sys::lstat(path).is_err() =>
        {
            Ok(if needs_dir { sys::resolve(dir) } else { resolve(dir, false) }?.join(name))
        }
        (resolved, _) => resolved,
    }
}

fn open(path: &Path, saved: &mut Saved) -> io::Result<(Input<'static>, Option<Stat>)> {
    match sys::open_regular(path, Links::Follow) {
        Err(cause) if cause.kind() == io::ErrorKind::NotFound && !saved.exists => Ok((None, None)),
        opened => {
            let (file, stat) = opened?;
            saved.exists = true;
            let input: Box<dyn BufRead> = Box::new(BufReader::with_capacity(BUFFER_LEN, file));
            Ok((Some(Reader::new(input)?), Some(stat)))
        }
    }
}

impl fmt::Debug for Ledger {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Ledger").field(&self.0.path).finish()
    }
}
