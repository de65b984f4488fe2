//! Reading files again to tell corruption from edits.
//!
//! `run/` reads the files, reports the findings and decides when a change may be saved. `classify/`
//! decides which record each file is compared with, and touches no disk. `ledger/` stores the records.
//!
//! A record's *name* is its file's path as the ledger spells it. A file's *own* record is the one with
//! the file's present name, whichever file that record was made from.

mod classify;
mod ledger;
mod list;
mod roots;
mod run;
mod takeover;

use std::fmt;
use std::path::PathBuf;

pub use self::ledger::Ledger;
#[cfg(feature = "cli")]
pub(crate) use self::ledger::{LEDGER_NAME, count_files, is_ledger};
pub use self::list::Remembered;
use crate::hash::{Digest, Hasher, Walk};
use crate::{Error, Result};

/// How a file compares with what was remembered. Shown in lower case, and ordered as in a summary.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Condition {
    /// The same content.
    Ok,
    /// Nothing was remembered.
    New,
    /// Other content, under a new mtime.
    Edited,
    /// Other content, though size, mtime, ctime and inode are as they were.
    Corrupt,
    /// Other content under an mtime that is the same, or was only rounded or moved by whole hours,
    /// though something else has changed. Also content that was found damaged before, and a file that
    /// was cut to nothing.
    Suspect,
    /// It was corrupt or suspect, and is now remembered as it is.
    Accepted,
    /// The content of a remembered file that has left its name.
    Moved,
    /// A remembered file is gone, or another that is remembered has taken its name.
    Missing,
}

impl Condition {
    /// Whether the file is corrupt or suspect. It keeps its good digest, and so is reported until it
    /// is restored, rewritten or accepted.
    pub fn is_damage(self) -> bool {
        matches!(self, Self::Corrupt | Self::Suspect)
    }
}

impl fmt::Display for Condition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Ok => "ok",
            Self::New => "new",
            Self::Edited => "edited",
            Self::Corrupt => "corrupt",
            Self::Suspect => "suspect",
            Self::Accepted => "accepted",
            Self::Missing => "missing",
            Self::Moved => "moved",
        })
    }
}

/// One file's result from a [`Scrub`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Finding {
    /// The file, starting from a root as that was given.
    pub path: PathBuf,
    /// How it compares with the ledger.
    pub condition: Condition,
    /// The digest of what was read just now. `None` for a missing file.
    pub digest: Option<Digest>,
    /// The digest that was remembered.
    pub expected: Option<Digest>,
    /// The name that the file was remembered under, if it has left that for this one.
    pub moved_from: Option<PathBuf>,
}

impl Finding {
    fn new(
        path: PathBuf,
        condition: Condition,
        digest: Option<Digest>,
        expected: Option<Digest>,
    ) -> Self {
        Self { path, condition, digest, expected, moved_from: None }
    }
}

/// Reads files again, and compares them with a [`Ledger`].
///
/// A file that the ledger does not know is compared with its attributes or with the hasher's table,
/// if either has a digest for it.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let photos = dir.path();
/// # std::fs::write(photos.join("a.jpg"), "")?;
/// use mtac::hash::{Condition, Hasher, Ledger, Scrub, Walk};
///
/// let scrub = Scrub::new(&Hasher::new(), &Ledger::portable(photos.join(".ledger")));
/// for expected in [Condition::New, Condition::Ok] {
///     scrub.run(&Walk::new(photos), |finding| finding.map(|file| assert_eq!(file.condition, expected)))?;
/// }
/// # Ok::<(), mtac::Error>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Scrub {
    hasher: Hasher,
    ledger: Ledger,
    accepts: bool,
    is_dry: bool,
}

impl Scrub {
    /// A scrub with the algorithm and threads of `hasher`, which also says whether attributes are
    /// written. The hasher's caches learn not to answer for a damaged file.
    pub fn new(hasher: &Hasher, ledger: &Ledger) -> Self {
        Self { hasher: hasher.clone(), ledger: ledger.clone(), accepts: false, is_dry: false }
    }

    /// Whether to remember corrupt and suspect files as they are now, and to report the loss of all of
    /// a root's files if it holds others. Off by default.
    pub fn accept(self, accepts: bool) -> Self {
        Self { accepts, ..self }
    }

    /// Whether to change nothing. Off by default.
    pub fn dry_run(self, is_dry: bool) -> Self {
        Self { is_dry, ..self }
    }

    /// Calls `visit` with each file of `walk` in order, then with those that are missing. A file that
    /// cannot be read is passed as an error. From the first file that may have been moved or copied
    /// on, the calls wait until all have been read.
    ///
    /// New files and damage are saved every few seconds. A file is remembered as edited, moved,
    /// accepted or missing only once `visit` has taken every finding. If `visit` buffers its report,
    /// use [`Scrub::run_buffered`].
    ///
    /// # Errors
    /// If the ledger is damaged or cannot be saved, if everything remembered under a root is gone, if
    /// a portable ledger does not exist and there is no file either, or the first that `visit` returns.
    pub fn run<E: From<Error>>(
        &self,
        walk: &Walk,
        visit: impl FnMut(Result<Finding>) -> Result<(), E>,
    ) -> Result<(), E> {
        self.run_buffered(walk, visit, || Ok(()))
    }

    /// As [`Scrub::run`], and calls `flush` after the last finding. If that fails, the edits, moves,
    /// acceptances and losses are not saved, so the next scrub reports them again.
    ///
    /// # Errors
    /// As for [`Scrub::run`], or the one that `flush` returns.
    pub fn run_buffered<E: From<Error>>(
        &self,
        walk: &Walk,
        visit: impl FnMut(Result<Finding>) -> Result<(), E>,
        flush: impl FnOnce() -> Result<(), E>,
    ) -> Result<(), E> {
        run::run(self, walk, visit, flush)
    }
}
