//! The history of files along the mainline.

use std::collections::BTreeMap;

use hashbrown::{HashMap, HashSet};

use crate::git::ObjectId;
use crate::git::graph::Graph;
use crate::git::objects::Objects;
use crate::git::patch::{Change, FileChange, PathId, Renames};
use crate::{Result, Token};

/// A Bloom filter of the paths that a commit changes.
type PathFilter = [u8; 32];

fn bits_of(path: PathId) -> impl Iterator<Item = (usize, u8)> {
    path.to_be_bytes().into_iter().take(3).map(|bit| (usize::from(bit / 8), 1 << (bit % 8)))
}

/// One change of a file. `change.path` is where the file is afterwards.
#[derive(Clone, Copy)]
pub(super) struct Step {
    pub(super) at: usize,
    pub(super) change: FileChange,
}

/// A file to follow: its path in the commit `base`, which arrives at the position `start`.
#[derive(Clone, Copy)]
pub(super) struct FileOrigin {
    pub(super) path: PathId,
    pub(super) base: ObjectId,
    pub(super) start: usize,
}

/// The changes of one file in order, followed through renames.
#[derive(Clone)]
pub(super) struct FileHistory {
    pub(super) steps: Vec<Step>,
    /// It was removed in a commit that could not be checked for renames, as objects are missing.
    pub(super) may_miss_rename: bool,
}

impl FileHistory {
    /// The last step up to and including `position`.
    pub(super) fn until(&self, position: usize) -> Option<&Step> {
        self.steps[..self.steps.partition_point(|step| step.at <= position)].last()
    }

    pub(super) fn at(&self, position: usize) -> Option<&Step> {
        self.until(position).filter(|step| step.at == position)
    }

    pub(super) fn after(&self, position: usize) -> &[Step] {
        &self.steps[self.steps.partition_point(|step| step.at <= position)..]
    }
}

pub(super) struct Mainline<'a> {
    pub(super) git: &'a Objects<'a>,
    pub(super) graph: &'a Graph,
    /// The changes read so far, each sorted by path.
    diffs: HashMap<Change, Vec<FileChange>>,
    /// Where each path changes, of the positions read so far.
    by_path: HashMap<PathId, BTreeMap<usize, FileChange>>,
    /// `None` where objects are missing.
    renames: HashMap<Change, Option<Renames>>,
}

impl<'a> Mainline<'a> {
    pub(super) fn new(git: &'a Objects<'a>, graph: &'a Graph) -> Self {
        Self { git, graph, diffs: HashMap::new(), by_path: HashMap::new(), renames: HashMap::new() }
    }

    fn change_at(&self, position: usize) -> Change {
        Change::between(self.graph.id_at(position - 1), self.graph.id_at(position))
    }

    /// The change from a base that is not on the mainline to the commit at which it arrives.
    fn change_from_base(&self, origin: &FileOrigin) -> Option<Change> {
        let arrival = self.graph.id_at(origin.start);
        (arrival != origin.base).then(|| Change::between(origin.base, arrival))
    }

    fn file_in(&self, change: &Change, path: PathId) -> Option<FileChange> {
        let files = self.diffs.get(change)?;
        files.binary_search_by_key(&path, |file| file.path).ok().map(|at| files[at])
    }

    /// All the files that change at a position. It must be one where some history has a step.
    pub(super) fn files_at(&self, position: usize) -> &[FileChange] {
        self.diffs.get(&self.change_at(position)).map_or(&[], Vec::as_slice)
    }

    /// The positions after `start` at which a path changes. It must have been [`read`](Self::read).
    pub(super) fn touching(&self, path: PathId, start: usize) -> impl Iterator<Item = usize> {
        let changes =
            self.by_path.get(&path).into_iter().flat_map(move |all| all.range(start + 1..));
        changes.map(|(at, _)| *at)
    }

    pub(super) fn ever_changes(&self, origin: &FileOrigin) -> bool {
        self.touching(origin.path, origin.start).next().is_some()
            || self
                .change_from_base(origin)
                .is_some_and(|change| self.file_in(&change, origin.path).is_some())
    }

    /// Reads every change of these files. A cached filter says which commits need no diff.
    pub(super) fn read(&mut self, origins: &[FileOrigin]) -> Result<()> {
        let mut starts: HashMap<PathId, usize> = HashMap::new();
        for FileOrigin { path, start, .. } in origins {
            starts.entry(*path).and_modify(|known| *known = *start.min(known)).or_insert(*start);
        }
        let mut starts = Vec::from_iter(starts.into_iter().map(|(path, start)| (start, path)));
        starts.sort_unstable();
        let Some(&(first, _)) = starts.first() else { return Ok(()) };
        let unread = (first + 1..self.graph.mainline.len()).map(|at| (at, self.change_at(at)));
        let (positions, changes): (Vec<usize>, Vec<Change>) =
            unread.filter(|(_, change)| !self.diffs.contains_key(change)).unzip();

        let git = self.git;
        let map = ("commit-paths", Token::builder().part("mtac commit paths 1"));
        let filters = git.cached_or_computed(map, &changes, |unknown| {
            self.read_diffs(unknown.iter().copied())?;
            Ok(unknown.iter().map(|change| filter_of(&self.diffs[change])).collect())
        })?;
        let is_wanted = |at: usize, filter: &PathFilter| {
            let mut paths = starts.iter().take_while(|(start, _)| *start < at);
            paths.any(|(_, path)| bits_of(*path).all(|(byte, bit)| filter[byte] & bit != 0))
        };
        let wanted =
            (0..changes.len()).filter(|index| is_wanted(positions[*index], &filters[*index]));
        let from_bases =
            Vec::from_iter(origins.iter().filter_map(|origin| self.change_from_base(origin)));
        self.read_diffs(wanted.map(|index| changes[index]).chain(from_bases))?;
        for (at, change) in positions.into_iter().zip(&changes) {
            for file in self.diffs.get(change).into_iter().flatten() {
                self.by_path.entry(file.path).or_default().insert(at, *file);
            }
        }
        Ok(())
    }

    fn read_diffs(&mut self, changes: impl Iterator<Item = Change>) -> Result<()> {
        let mut seen = HashSet::new();
        let is_new = |change: &Change| !self.diffs.contains_key(change) && seen.insert(*change);
        let changes = Vec::from_iter(changes.filter(is_new));
        for (change, mut files) in changes.iter().zip(self.git.files(&changes)?) {
            files.sort_unstable_by_key(|file| file.path);
            self.diffs.insert(*change, files);
        }
        Ok(())
    }

    /// The history of each file, which must have been [`read`](Self::read). A partial clone fetches
    /// all versions of the files, and the blobs `others` in the same batch.
    pub(super) fn follow(
        &mut self,
        origins: &[FileOrigin],
        others: &[ObjectId],
    ) -> Result<Vec<FileHistory>> {
        loop {
            let mut removals = HashSet::new();
            let histories =
                Vec::from_iter(origins.iter().map(|origin| self.history(origin, &mut removals)));
            let moved = |change: &Change| {
                let files = self.diffs[change].iter().filter(|file| file.adds_or_removes());
                Vec::from_iter(files.flat_map(FileChange::blobs))
            };
            let steps = histories.iter().flat_map(|history| &history.steps);
            let versions = steps.flat_map(|step| step.change.blobs());
            self.git
                .fetch(versions.chain(removals.iter().flat_map(moved)).chain(others.to_vec()))?;
            if removals.is_empty() {
                return Ok(histories);
            }
            let missing = self.git.missing(removals.iter().flat_map(moved).collect())?;
            let (whole, broken): (Vec<Change>, Vec<Change>) = removals
                .iter()
                .partition(|change| !moved(change).iter().any(|blob| missing.contains(blob)));
            self.renames.extend(broken.into_iter().map(|change| (change, None)));
            let mut new_paths = Vec::new();
            for (change, renames) in whole.iter().copied().zip(self.git.renames(&whole)?) {
                let start =
                    self.graph.arrival[self.graph.numbers[&change.commit]].unwrap_or_default();
                let base = change.commit;
                new_paths.extend(renames.values().map(|path| FileOrigin {
                    path: *path,
                    base,
                    start,
                }));
                self.renames.insert(change, Some(renames));
            }
            self.read(&new_paths)?;
        }
    }

    /// The history as far as the known renames lead. A change that removes the file and may be a
    /// rename, which git has not been asked yet, is added to `removals`.
    fn history(&self, origin: &FileOrigin, removals: &mut HashSet<Change>) -> FileHistory {
        let mut history = FileHistory { steps: Vec::new(), may_miss_rename: false };
        let from_base = self.change_from_base(origin);
        let mut next = from_base
            .and_then(|diff| Some((origin.start, diff, self.file_in(&diff, origin.path)?)));
        loop {
            let (at, path) = history
                .steps
                .last()
                .map_or((origin.start, origin.path), |step| (step.at, step.change.path));
            // A merge would take a new file at the old path for the same one.
            let next_on_mainline = || {
                let next_of = |path| self.by_path.get(&path)?.range(at + 1..).next();
                let changes = [origin.path, path].into_iter().filter_map(next_of);
                changes
                    .min_by_key(|(at, _)| **at)
                    .map(|(at, file)| (*at, self.change_at(*at), *file))
            };
            let Some((at, diff, mut change)) = next.take().or_else(next_on_mainline) else {
                return history;
            };
            if change.path != path {
                change.before = self.file_in(&diff, path).and_then(|left| left.before);
            }
            if change.after.is_none() && self.diffs[&diff].iter().any(|file| file.before.is_none())
            {
                match self.renames.get(&diff) {
                    Some(Some(renames)) => {
                        let moved =
                            renames.get(&change.path).and_then(|to| self.file_in(&diff, *to));
                        change = moved
                            .map_or(change, |moved| FileChange { before: change.before, ..moved });
                    }
                    Some(None) => history.may_miss_rename = true,
                    None => _ = removals.insert(diff),
                }
            }
            history.steps.push(Step { at, change });
        }
    }
}

fn filter_of(files: &[FileChange]) -> PathFilter {
    let mut filter = PathFilter::default();
    files.iter().flat_map(|file| bits_of(file.path)).for_each(|(byte, bit)| filter[byte] |= bit);
    filter
}
