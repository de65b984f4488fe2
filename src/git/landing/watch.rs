//! What a target must do to change a verdict, and whether it has.

use std::sync::Mutex;

use hashbrown::{HashMap, HashSet};

use serde::{Deserialize, Serialize};

use super::reverts::Reverts;
use super::text::{Gram, Texts};
use crate::Result;
use crate::git::ObjectId;
use crate::git::graph::Graph;
use crate::git::isolated::Isolated;
use crate::git::patch::Change;
use crate::git::patch::files::{Entry, FileChange, PathId};
use crate::support::sync::lock;

/// One thing that a new commit may do. A watch on a path is also set off when that comes, goes or
/// changes its mode. Ids are cut to their heads.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(super) enum Watch {
    Anything,
    /// It is this commit.
    Gains(u64),
    /// Its message says that it reverts this commit.
    Reverts(u64),
    Touches(PathId),
    /// It gives a file this content.
    Becomes(PathId, u64),
    /// It changes how often a file has a line or a pair of lines.
    Counts(PathId, Gram),
    /// It adds and removes just these lines of a file.
    Shifts(PathId, u64),
}

impl Watch {
    pub(super) fn becomes(path: PathId, entry: Option<Entry>) -> Self {
        Self::Becomes(path, entry.map_or(0, |entry| entry.id.head()))
    }

    fn path(&self) -> Option<PathId> {
        match *self {
            Self::Touches(path)
            | Self::Becomes(path, _)
            | Self::Counts(path, _)
            | Self::Shifts(path, _) => Some(path),
            _ => None,
        }
    }
}

/// What a target has done since an earlier one.
pub(super) struct Progress {
    done: HashSet<Watch>,
    /// The paths that came, went or changed their mode, or whose blobs are missing.
    upset: HashSet<PathId>,
}

impl Progress {
    /// `None` unless `earlier` is on the first-parent line of `target`.
    pub(super) fn read<'a>(
        git: &Isolated<'_>,
        earlier: ObjectId,
        target: ObjectId,
        watches: impl Iterator<Item = &'a Watch>,
    ) -> Result<Option<Self>> {
        let Some(graph) = Graph::since(git, target, earlier)? else { return Ok(None) };
        let mut progress = Self { done: HashSet::from([Watch::Anything]), upset: HashSet::new() };
        progress.done.extend(graph.ids.iter().map(|commit| Watch::Gains(commit.head())));
        let mut reverts = Reverts::default();
        reverts.read(git, (1..graph.line.len()).flat_map(|at| graph.arrivals_at(at)).collect())?;
        progress.done.extend(reverts.set_off());

        let mut grams: HashMap<PathId, HashSet<Gram>> = HashMap::new();
        for watch in watches {
            match *watch {
                Watch::Counts(path, gram) => _ = grams.entry(path).or_default().insert(gram),
                Watch::Shifts(path, _) => _ = grams.entry(path).or_default(),
                _ => {}
            }
        }
        let changes =
            (1..graph.line.len()).map(|at| Change::between(graph.id_at(at - 1), graph.id_at(at)));
        let mut edits: HashMap<PathId, Vec<FileChange>> = HashMap::new();
        for file in git.files(&Vec::from_iter(changes))?.into_iter().flatten() {
            progress
                .done
                .extend([Watch::Touches(file.path), Watch::becomes(file.path, file.after)]);
            if file.before.map(|entry| entry.mode) != file.after.map(|entry| entry.mode) {
                progress.upset.insert(file.path);
            } else if grams.contains_key(&file.path) {
                edits.entry(file.path).or_default().push(file);
            }
        }
        git.fetch(edits.values().flatten().flat_map(FileChange::blobs))?;

        let shared = Mutex::new(&mut progress);
        Texts::default().for_each(git, Vec::from_iter(edits), |(path, edits), reader| {
            for [before, after] in edits.iter().filter_map(FileChange::edited) {
                let Some((before, after)) = reader.text(before)?.zip(reader.text(after)?) else {
                    lock(&shared).upset.insert(path);
                    break;
                };
                lock(&shared).done.insert(Watch::Shifts(path, before.shift_to(&after)));
                let mut gains: HashMap<Gram, i64> =
                    grams[&path].iter().map(|gram| (*gram, 0)).collect();
                for (text, sign) in [(before, -1), (after, 1)] {
                    text.grams()
                        .for_each(|gram| _ = gains.get_mut(&gram).map(|gain| *gain += sign));
                }
                let changed = gains.into_iter().filter(|(_, gain)| *gain != 0);
                lock(&shared).done.extend(changed.map(|(gram, _)| Watch::Counts(path, gram)));
            }
            Ok(())
        })?;
        Ok(Some(progress))
    }

    pub(super) fn sets_off(&self, watch: &Watch) -> bool {
        self.done.contains(watch) || watch.path().is_some_and(|path| self.upset.contains(&path))
    }
}
