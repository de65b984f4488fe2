//! Reading files again to tell corruption from edits.

mod judge;
mod ledger;
mod list;
mod roots;
mod run;

use std::fmt;
use std::path::{Path, PathBuf};

pub use self::ledger::Ledger;
pub use self::list::Remembered;
use crate::hash::{Digest, Hasher, Walk};
use crate::{Error, Result};

/// How a file compares with what was remembered. Shown in lower case.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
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
    /// though something else has changed. Also content that was found damaged before.
    Suspect,
    /// It was corrupt or suspect, and is now remembered as it is.
    Accepted,
    /// A remembered file is gone, or another that is remembered has taken its name.
    Missing,
    /// The content of a remembered file that has left its name.
    Moved,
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

/// One file's result from [`Hasher::scrub`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Scrubbed {
    /// How the two digests compare.
    pub condition: Condition,
    /// The digest of what was read just now.
    pub digest: Digest,
    /// The digest that was remembered.
    pub expected: Option<Digest>,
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
    /// accepted or missing only once `visit` has taken every finding, so a `visit` that buffers its
    /// report should flush those.
    ///
    /// # Errors
    /// If the ledger is damaged or cannot be saved, if everything remembered under a root is gone, if
    /// a portable ledger does not exist and there is no file either, or the first that `visit` returns.
    pub fn run<E: From<Error>>(
        &self,
        walk: &Walk,
        visit: impl FnMut(Result<Finding>) -> Result<(), E>,
    ) -> Result<(), E> {
        run::run(self, walk, visit)
    }
}

impl Hasher {
    /// A [`Scrub`] with the ledger in this hasher's cache directory, or else in memory, for callers
    /// that want only the files that are there. Trouble with the ledger is passed to `visit` too.
    ///
    /// # Errors
    /// The first that `visit` returns, which ends the walk.
    pub fn scrub<E>(
        &self,
        walk: &Walk,
        mut visit: impl FnMut(&Path, Result<Scrubbed>) -> Result<(), E>,
    ) -> Result<(), E> {
        let open = || self.cache_dir().map_or_else(|| Ledger::new(None, false), Ledger::in_dir);
        let ledger = if self.shared.settings.cache {
            self.shared.ledger.get_or_init(open)
        } else {
            &Ledger::new(None, false)
        };
        let mut visited = Ok(());
        let mut pass_on = |finding: Result<Finding>| {
            if visited.is_ok() {
                visited = match finding {
                    Ok(Finding { digest: None, .. }) => Ok(()),
                    Ok(Finding { path, condition, digest: Some(digest), expected, .. }) => {
                        visit(&path, Ok(Scrubbed { condition, digest, expected }))
                    }
                    Err(error) => {
                        visit(&error.path().map(Path::to_owned).unwrap_or_default(), Err(error))
                    }
                };
            }
            visited
                .as_ref()
                .map(drop)
                .map_err(|_| Error::invalid("the caller has stopped the scrub"))
        };
        let _ =
            Scrub::new(self, ledger).run(walk, &mut pass_on).or_else(|error| pass_on(Err(error)));
        visited
    }
}
