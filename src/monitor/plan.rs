//! Working out which files a replica has to fetch.

use std::collections::BTreeMap;
use std::fmt;
use std::path::{Path, PathBuf};

use super::History;
use crate::hash::list::{Line, List};
use crate::hash::{Digest, Entry, Hasher, Kind, Patterns, Task, Tree, Walk, working_dir};
use crate::support::clock;

use crate::support::sys::{self, bytes_of, path_of};
use crate::{Error, ErrorKind, Result};

/// How a replica's file differs. Shown in lower case.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Change {
    /// The replica lacks the file.
    Missing,
    /// The replica has other content.
    Changed,
    /// The replica has a file that the directory does not.
    Extra,
}

impl fmt::Display for Change {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Missing => "missing",
            Self::Changed => "changed",
            Self::Extra => "extra",
        })
    }
}

/// What a replica has to do.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct SyncPlan {
    /// The differences, by path relative to the directory, in byte order.
    pub changes: Vec<(Change, PathBuf)>,
    /// What could not be read. Nothing at or under those paths is among the changes.
    pub errors: Vec<Error>,
}

/// Compares a directory with replicas' checksum lists.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # std::fs::write(dir.path().join("words.txt"), "hello")?;
/// use mtac::hash::Hasher;
/// use mtac::monitor::{Change, SyncPlanner};
///
/// let plan = SyncPlanner::new(&Hasher::new(), &dir).compare([])?;
/// assert_eq!(plan.changes, [(Change::Missing, "words.txt".into())]);
/// # Ok::<(), mtac::Error>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct SyncPlanner {
    hasher: Hasher,
    dir: PathBuf,
    walk: Walk,
    volatile: Option<(Patterns, History)>,
}

impl SyncPlanner {
    /// A comparison with the regular files under `dir`.
    pub fn new(hasher: &Hasher, dir: impl AsRef<Path>) -> Self {
        Self {
            hasher: hasher.clone(),
            dir: dir.as_ref().to_owned(),
            walk: Walk::new(dir),
            volatile: None,
        }
    }

    /// Leaves out what these patterns match, on both sides.
    pub fn exclude(self, exclude: Patterns) -> Self {
        Self { walk: self.walk.exclude(exclude), ..self }
    }

    /// As [`Walk::gitignore`].
    pub fn gitignore(self, gitignore: bool) -> Self {
        Self { walk: self.walk.gitignore(gitignore), ..self }
    }

    /// As [`Walk::follow`].
    pub fn follow(self, follow: bool) -> Self {
        Self { walk: self.walk.follow(follow), ..self }
    }

    /// Counts a file that these patterns match as in sync while `history` accepts the replica's
    /// digest.
    pub fn volatile(self, patterns: Patterns, history: &History) -> Self {
        Self { volatile: Some((patterns, history.clone())), ..self }
    }

    /// As [`compare`](SyncPlanner::compare), for a checksum list.
    ///
    /// # Errors
    /// Also if the list cannot be read or has a malformed line.
    pub fn compare_list(&self, list: List<'_>) -> Result<SyncPlan> {
        let name = list.name.clone();
        let entries = list.map(|line| match line? {
            Line::Entry(digest, path) => Ok((digest, path)),
            Line::Malformed(number) => {
                Err(Error::invalid("not a checksum line").at(&name).on_line(number))
            }
        });
        self.compare(entries.collect::<Result<Vec<_>>>()?)
    }

    /// The plan for a replica that holds these digests at these relative paths. Each is compared
    /// under its own algorithm. The paths are only compared, never opened.
    ///
    /// # Errors
    /// If the directory is missing or is not one.
    pub fn compare(
        &self,
        replica: impl IntoIterator<Item = (Digest, PathBuf)>,
    ) -> Result<SyncPlan> {
        super::require_dir(&self.dir)?;
        let mut held = BTreeMap::<Vec<u8>, Vec<Digest>>::new();
        for (digest, path) in replica {
            let path: PathBuf = path.strip_prefix(".").unwrap_or(&path).components().collect();
            held.entry(bytes_of(&path).to_vec()).or_default().push(digest);
        }
        let (cwd, walk) = (working_dir(), &self.walk);
        let files = walk
            .entries(&self.hasher)
            .filter(|entry| entry.found.as_ref().map_or(true, |found| found.kind == Kind::File));
        let pairs =
            files.map(|entry| Task::Quick((held.remove(bytes_of(&*entry.relative())), entry)));
        let judge = |(digests, entry): (Option<Vec<Digest>>, Entry)| {
            let relative = entry.relative().into_owned();
            (
                entry
                    .and_then(|path, _| self.judge(&cwd, path, &relative, digests.as_deref()))
                    .found,
                relative,
            )
        };
        let (mut plan, mut unread) = (SyncPlan::default(), Vec::new());
        self.hasher.workers.in_order(pairs, judge, |(change, relative)| {
            match change {
                Ok(change) => plan.changes.extend(change.map(|change| (change, relative))),
                Err(error) => {
                    plan.errors.push(error);
                    unread.push(relative);
                }
            }
            Ok::<(), Error>(())
        })?;
        let mut tree = Tree::new(walk, &self.dir, &self.hasher);
        let extras = held
            .keys()
            .map(|path| path_of(path).into_owned())
            .filter(|path| !unread.iter().any(|dir| path.starts_with(dir)) && !tree.excludes(path));
        plan.changes.extend(extras.map(|path| (Change::Extra, path)));
        plan.changes.sort_by(|a, b| bytes_of(&a.1).cmp(bytes_of(&b.1)));
        Ok(plan)
    }

    fn judge(
        &self,
        cwd: &Path,
        path: &Path,
        relative: &Path,
        digests: Option<&[Digest]>,
    ) -> Result<Option<Change>> {
        let Some(digests) = digests else { return Ok(Some(Change::Missing)) };
        let history = self
            .volatile
            .as_ref()
            .filter(|(patterns, _)| patterns.under(&self.dir).covers(&self.dir, relative));
        for digest in digests {
            if !self.is_in_sync(cwd, path, digest, history.map(|(_, history)| history))? {
                return Ok(Some(Change::Changed));
            }
        }
        Ok(None)
    }

    fn is_in_sync(
        &self,
        cwd: &Path,
        path: &Path,
        held: &Digest,
        history: Option<&History>,
    ) -> Result<bool> {
        // The history comes first, because it spares reading a large file that has just changed.
        let (recorded, is_recent) =
            history.map_or((None, false), |history| history.look_up(path, held));
        if is_recent {
            return Ok(true);
        }
        let actual = match self.hasher.with_algorithm(held.algorithm()).examine_path(cwd, path) {
            Err(error) if error.kind() == ErrorKind::Unstable => None,
            examined => examined?.map(|examined| examined.hash.digest),
        };
        let Some(history) = history.filter(|_| actual != Some(*held)) else {
            return Ok(actual == Some(*held));
        };
        if recorded == Some(*held) {
            // The recorder is behind, or dead. Starting the window now keeps it from lasting for good.
            let changed = sys::stat(path).map_or(0, |stat| stat.stamp.ctime);
            history.update(
                path,
                held.algorithm(),
                None,
                clock::now().saturating_sub(changed),
                |current| current == recorded,
            );
            if let Err(error) = history.save() {
                log::warn!("{error}");
                return Ok(false);
            }
        }
        Ok(history.look_up(path, held).1)
    }
}
