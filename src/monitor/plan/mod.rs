//! Working out which files a replica has to fetch.

mod recent;
mod replica;

use std::cell::LazyCell;
use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::path::{Path, PathBuf};

use self::recent::{Comparison, VolatileFile};
use self::replica::ReplicaFile;
use super::settings::setters;
use super::volatile::{VolatileMatcher, Volatility};
use super::{History, Settings};
use crate::hash::list::List;
use crate::hash::list::hints::{AlgorithmHint, PrefixHint, from_windows};
use crate::hash::list::lookalikes::{Lookalikes, Misspellings};
use crate::hash::{
    Digest, Entry, Examined, FileHash, Hasher, Kind, NamedFile, Task, Tree, Walk, working_dir,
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
    /// is of another algorithm, has another prefix on its paths, or spells names otherwise. Each reason
    /// comes once.
    pub hints: Vec<String>,
}

impl SyncPlan {
    fn paths(&self, kind: Change) -> impl Iterator<Item = &Path> {
        self.changes.iter().filter(move |(change, _)| *change == kind).map(|(_, path)| &**path)
    }
}

/// Compares a directory with replicas, or with their checksum lists.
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

    setters!(settings);

    /// As [`compare`](SyncPlanner::compare), for a checksum list or the output of `mtac hash --json`.
    ///
    /// # Errors
    /// Also if the list cannot be read or has a malformed line.
    pub fn compare_list(&self, list: List<'_>) -> Result<SyncPlan> {
        self.plan_for_list(replica::read(list)?)
    }

    /// As [`compare`](SyncPlanner::compare), for a replica that is a directory on this machine.
    ///
    /// # Errors
    /// If either directory is missing or is not one.
    pub fn compare_dir(&self, replica: impl AsRef<Path>) -> Result<SyncPlan> {
        let replica = replica.as_ref();
        [&*self.dir, replica].into_iter().try_for_each(super::require_dir)?;
        // The directory's ignore rules decide for both, since a copy may lack `.git`.
        let walk = self.settings.applied_to(Walk::new(replica)).gitignore(false);
        let mut ours =
            Tree::new(&self.settings.applied_to(Walk::new(&self.dir)), &self.dir, &self.hasher);
        let entries = walk.entries(&self.hasher).filter(|entry| !ours.excludes(&entry.relative()));
        let (mut files, mut unread) = (Vec::new(), Vec::new());
        self.hasher.examine_all(entries, |entry| {
            let relative = entry.relative().into_owned();
            match entry.found {
                Ok((_, Some(Examined { hash: FileHash { digest, size, .. }, .. }))) => {
                    files.push((ReplicaFile { digest, size: Some(size) }, relative));
                }
                Ok((_, None)) => {}
                Err(error) => unread.push((relative, error)),
            }
            Ok::<(), Error>(())
        })?;
        let mut plan = self.plan(files, &escaped(replica).to_string())?;
        plan.changes.retain(|(_, path)| !unread.iter().any(|(dir, _)| path.starts_with(dir)));
        plan.errors.extend(unread.into_iter().map(|(_, error)| error));
        Ok(plan)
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
        self.plan_for_list(
            replica.into_iter().map(|(digest, path)| (ReplicaFile { digest, size: None }, path)),
        )
    }

    /// As [`compare`](SyncPlanner::compare), with the size of each file.
    ///
    /// # Errors
    /// If the directory is missing or is not one.
    pub fn compare_sized(
        &self,
        replica: impl IntoIterator<Item = (Digest, u64, PathBuf)>,
    ) -> Result<SyncPlan> {
        self.plan_for_list(
            replica
                .into_iter()
                .map(|(digest, size, path)| (ReplicaFile { digest, size: Some(size) }, path)),
        )
    }

    fn plan_for_list(
        &self,
        list: impl IntoIterator<Item = (ReplicaFile, PathBuf)>,
    ) -> Result<SyncPlan> {
        let native =
            |(copy, path): (_, PathBuf)| (copy, from_windows(&self.dir, &path).unwrap_or(path));
        self.plan(list.into_iter().map(native), "the list")
    }

    /// Hints call the replica `name`.
    fn plan(
        &self,
        replica: impl IntoIterator<Item = (ReplicaFile, PathBuf)>,
        name: &str,
    ) -> Result<SyncPlan> {
        super::require_dir(&self.dir)?;
        let mut held = BTreeMap::<Vec<u8>, Vec<ReplicaFile>>::new();
        for (copy, path) in replica {
            let path: PathBuf = path.strip_prefix(".").unwrap_or(&path).components().collect();
            held.entry(sys::with_slashes(bytes_of(&path)).into_owned()).or_default().push(copy);
        }
        let listed_count = held.len();
        let (cwd, volatile) = (working_dir(), VolatileMatcher::new(&self.dir, &self.settings));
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
        let compare = |(copies, entry): (Vec<ReplicaFile>, Entry)| {
            let volatility = volatile.of(&entry.relative());
            let compared = entry.and_then(|path, found| {
                self.compare_file(&cwd, path, found.stat, volatility, &copies)
            });
            (compared, copies, volatility)
        };
        let (mut plan, mut unread) = (SyncPlan::default(), Vec::new());
        let (mut algorithm_hint, mut reasons) = (AlgorithmHint::default(), BTreeMap::new());
        self.hasher.workers.in_order(tasks, compare, |(entry, copies, volatility)| {
            let relative = entry.relative().into_owned();
            if let (Ok(comparison), Some(ReplicaFile { digest, size: None }), None) =
                (&entry.found, copies.first(), volatility)
            {
                algorithm_hint.note(&entry.path, *digest, matches!(comparison, Comparison::InSync));
            }
            match entry.found {
                Ok(_) if copies.is_empty() => plan.changes.push((Change::Missing, relative)),
                Ok(Comparison::InSync) => {}
                Ok(Comparison::Changed(reason)) => {
                    if let Some(reason) = reason {
                        reasons.entry(reason).or_insert(entry.path);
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
        plan.hints.extend(reasons.iter().map(|(why, path)| format!("{}: {why}", escaped(path))));
        let other_prefix = (held.len() == listed_count).then(|| self.prefix_hint(&held, &plan));
        let hints = algorithm_hint.hint(&self.hasher).into_iter().chain(other_prefix.flatten());
        plan.hints.extend(hints.map(|hint| format!("{name}: {hint}")));
        plan.hints.extend(misspelled(&plan).map(|hint| format!("{}: {hint}", escaped(&self.dir))));
        Ok(plan)
    }

    /// For a replica none of whose paths is in the directory. Only files that the walk found are read.
    fn prefix_hint(
        &self,
        held: &BTreeMap<Vec<u8>, Vec<ReplicaFile>>,
        plan: &SyncPlan,
    ) -> Option<String> {
        let mut hint = PrefixHint::default();
        held.iter().for_each(|(path, copies)| hint.note_absent(&path_of(path), copies[0].digest));
        let missing = BTreeSet::from_iter(plan.paths(Change::Missing));
        let names = BTreeSet::from_iter(
            held.keys().filter_map(|path| Some(path_of(path).file_name()?.to_owned())),
        );
        let namesakes =
            missing.iter().filter(|it| it.file_name().is_some_and(|it| names.contains(it)));
        let dirs = namesakes.flat_map(|path| path.ancestors().skip(1)).map(Path::to_owned);
        hint.hint(&self.hasher, dirs, |path| missing.contains(path).then(|| self.dir.join(path)))
    }

    fn compare_file(
        &self,
        cwd: &Path,
        path: &Path,
        stat: Stat,
        volatility: Option<Volatility>,
        copies: &[ReplicaFile],
    ) -> Result<Comparison> {
        let volatile = volatility.zip(self.settings.history.as_ref());
        if let Some((Volatility::AppendOnly, history)) = volatile {
            recent::check_leases(&self.hasher, history, path);
        }
        for &held in copies {
            let hasher = self.hasher.with_algorithm(held.digest.algorithm());
            let comparison = match volatile {
                Some((volatility, history)) => {
                    let recheck = self.settings.recheck;
                    VolatileFile { hasher, history, volatility, recheck, cwd, path, stat }
                        .compare(held)?
                }
                None => match hasher.examine(NamedFile::new(cwd, path, stat)) {
                    Ok(file) if file.hash.digest == held.digest => Comparison::InSync,
                    Err(error) if error.kind() != ErrorKind::Unstable => return Err(error),
                    _ => Comparison::Changed(None),
                },
            };
            if matches!(comparison, Comparison::Changed(_)) {
                return Ok(comparison);
            }
        }
        Ok(Comparison::InSync)
    }
}

/// Hints for extra files that look like missing ones.
fn misspelled(plan: &SyncPlan) -> impl Iterator<Item = String> + use<> {
    let missing = LazyCell::new(|| Lookalikes::new(plan.paths(Change::Missing)));
    let mut misspellings = Misspellings::default();
    for listed in plan.paths(Change::Extra) {
        match missing.of(listed) {
            Some(actual) => misspellings.note_lookalike(listed, actual),
            None => misspellings.note_encoding(listed, &missing),
        }
    }
    misspellings.hints()
}
