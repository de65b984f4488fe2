//! Working out which files a replica has to fetch.

mod recent;
mod replica;

use std::cell::LazyCell;
use std::collections::BTreeMap;
use std::fmt;
use std::path::{Path, PathBuf};

use self::recent::{Verdict, VolatileFile};
use self::replica::Held;
use super::volatile::Volatility;
use super::{History, Settings};
use crate::hash::list::List;
use crate::hash::list::hints::{Suspicion, from_windows};
use crate::hash::list::lookalikes::{Lookalikes, Misspellings};
use crate::hash::{
    Digest, Entry, Hasher, Kind, NamedFile, Patterns, Task, Tree, Walk, working_dir,
};
use crate::support::stat::Stat;
use crate::support::sys::{self, bytes_of, path_of};
use crate::{Error, ErrorKind, Result, escaped};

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
    /// Why files that count as changed may be fine, in words: the history could not help, or the list
    /// is of another algorithm, or spells names otherwise. Each reason comes once.
    pub hints: Vec<String>,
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
    settings: Settings,
}

impl SyncPlanner {
    /// A comparison with the regular files under `dir`.
    pub fn new(hasher: &Hasher, dir: impl AsRef<Path>) -> Self {
        Self { hasher: hasher.clone(), dir: dir.as_ref().to_owned(), settings: Settings::new() }
    }

    /// Takes all of these settings at once, in place of those given so far.
    pub fn settings(self, settings: &Settings) -> Self {
        Self { settings: settings.clone(), ..self }
    }

    /// Leaves out what these patterns match, on both sides.
    pub fn exclude(self, exclude: Patterns) -> Self {
        Self { settings: self.settings.exclude(exclude), ..self }
    }

    /// As [`Walk::gitignore`].
    pub fn gitignore(self, gitignore: bool) -> Self {
        Self { settings: self.settings.gitignore(gitignore), ..self }
    }

    /// As [`Walk::follow`].
    pub fn follow(self, follow: bool) -> Self {
        Self { settings: self.settings.follow(follow), ..self }
    }

    /// Counts a file that these patterns match as in sync while `history` accepts the replica's
    /// digest. Where its size is known, so does any true start of the file that is no shorter than
    /// some version that is accepted.
    pub fn volatile(self, any_change: Patterns, history: &History) -> Self {
        Self { settings: self.settings.volatile(any_change, history), ..self }
    }

    /// As [`volatile`](SyncPlanner::volatile), for files that a monitor watches as
    /// [append-only](super::MonitorBuilder::append_only). Only a little of each is read, for
    /// as long as the [`recheck`](Settings::recheck) times of both allow, and while it only grows.
    pub fn append_only(self, append_only: Patterns, history: &History) -> Self {
        Self { settings: self.settings.append_only(append_only, history), ..self }
    }

    /// As [`compare`](SyncPlanner::compare), for a checksum list or the output of `mtac hash --json`.
    ///
    /// # Errors
    /// Also if the list cannot be read or has a malformed line.
    pub fn compare_list(&self, list: List<'_>) -> Result<SyncPlan> {
        self.plan(replica::read(list)?)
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
        self.plan(replica.into_iter().map(|(digest, path)| (Held { digest, size: None }, path)))
    }

    /// As [`compare`](SyncPlanner::compare), with the size of each file.
    ///
    /// # Errors
    /// If the directory is missing or is not one.
    pub fn compare_sized(
        &self,
        replica: impl IntoIterator<Item = (Digest, u64, PathBuf)>,
    ) -> Result<SyncPlan> {
        self.plan(
            replica
                .into_iter()
                .map(|(digest, size, path)| (Held { digest, size: Some(size) }, path)),
        )
    }

    fn plan(&self, replica: impl IntoIterator<Item = (Held, PathBuf)>) -> Result<SyncPlan> {
        super::require_dir(&self.dir)?;
        let mut held = BTreeMap::<Vec<u8>, Vec<Held>>::new();
        for (copy, path) in replica {
            let path = from_windows(&self.dir, &path).unwrap_or(path);
            let path: PathBuf = path.strip_prefix(".").unwrap_or(&path).components().collect();
            held.entry(sys::with_slashes(bytes_of(&path)).into_owned()).or_default().push(copy);
        }
        let (cwd, classifier) = (working_dir(), self.settings.volatile.under(&self.dir));
        let walk = self.settings.applied_to(Walk::new(&self.dir));
        let files = walk
            .entries(&self.hasher)
            .filter(|entry| entry.found.as_ref().map_or(true, |found| found.kind == Kind::File));
        let tasks = files.map(|entry| {
            let size = entry.found.as_ref().map_or(0, |found| found.stat.data.size);
            Task::reading(
                size,
                (held.remove(bytes_of(&*entry.relative())).unwrap_or_default(), entry),
            )
        });
        let judge = |(copies, entry): (Vec<Held>, Entry)| {
            let volatility = classifier.of(&entry.relative());
            let judged = entry
                .and_then(|path, found| self.judge(&cwd, path, found.stat, volatility, &copies));
            (judged, copies, volatility)
        };
        let (mut plan, mut unread) = (SyncPlan::default(), Vec::new());
        let (mut suspicion, mut hindrances) = (Suspicion::default(), BTreeMap::new());
        self.hasher.workers.in_order(tasks, judge, |(entry, copies, volatility)| {
            let relative = entry.relative().into_owned();
            if let (Ok(verdict), Some(Held { digest, size: None }), None) =
                (&entry.found, copies.first(), volatility)
            {
                suspicion.note(&entry.path, *digest, matches!(verdict, Verdict::InSync));
            }
            match entry.found {
                Ok(_) if copies.is_empty() => plan.changes.push((Change::Missing, relative)),
                Ok(Verdict::InSync) => {}
                Ok(Verdict::Changed(hindrance)) => {
                    if let Some(hindrance) = hindrance {
                        hindrances.entry(hindrance).or_insert(entry.path);
                    }
                    plan.changes.push((Change::Changed, relative));
                }
                Err(error) => {
                    plan.errors.push(error);
                    unread.push(relative);
                }
            }
            Ok::<(), Error>(())
        })?;
        let mut tree = Tree::new(&walk, &self.dir, &self.hasher);
        let is_extra = |path: &PathBuf| {
            !unread.iter().any(|dir| path.starts_with(dir)) && !tree.excludes(path)
        };
        let extras = held.keys().map(|path| path_of(path).into_owned()).filter(is_extra);
        plan.changes.extend(extras.map(|path| (Change::Extra, path)));
        plan.changes.sort_by(|a, b| bytes_of(&a.1).cmp(bytes_of(&b.1)));
        plan.hints.extend(hindrances.iter().map(|(why, path)| format!("{}: {why}", escaped(path))));
        let of_list = suspicion.hint(&self.hasher).into_iter().chain(misspelled(&plan.changes));
        plan.hints.extend(of_list.map(|hint| format!("the list: {hint}")));
        Ok(plan)
    }

    fn judge(
        &self,
        cwd: &Path,
        path: &Path,
        stat: Stat,
        volatility: Option<Volatility>,
        copies: &[Held],
    ) -> Result<Verdict> {
        let volatile = volatility.zip(self.settings.volatile.history.as_ref());
        if let Some((Volatility::AppendOnly, history)) = volatile {
            recent::note_state(&self.hasher, history, path);
        }
        for &held in copies {
            let hasher = self.hasher.with_algorithm(held.digest.algorithm());
            let verdict = match volatile {
                Some((volatility, history)) => {
                    let recheck = self.settings.recheck;
                    VolatileFile { hasher, history, volatility, recheck, cwd, path, stat }
                        .judge(held)?
                }
                None => match hasher.examine(NamedFile::new(cwd, path, stat)) {
                    Ok(file) if file.hash.digest == held.digest => Verdict::InSync,
                    Err(error) if error.kind() != ErrorKind::Unstable => return Err(error),
                    _ => Verdict::Changed(None),
                },
            };
            if matches!(verdict, Verdict::Changed(_)) {
                return Ok(verdict);
            }
        }
        Ok(Verdict::InSync)
    }
}

/// Hints for extra files that look like missing ones.
fn misspelled(changes: &[(Change, PathBuf)]) -> Vec<String> {
    let paths =
        |kind| changes.iter().filter(move |(change, _)| *change == kind).map(|(_, path)| path);
    let (missing, mut misspellings) =
        (LazyCell::new(|| Lookalikes::new(paths(Change::Missing))), Misspellings::default());
    for listed in paths(Change::Extra) {
        missing.of(listed).inspect(|actual| misspellings.note(listed, actual));
    }
    misspellings.hints().collect()
}
