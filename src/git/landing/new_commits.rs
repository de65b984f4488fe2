//! Which invalidation conditions the commits since an earlier target meet.

use std::sync::Mutex;

use hashbrown::{HashMap, HashSet};

use super::condition::Condition;
use super::reverts::Reverts;
use super::text::{Ngram, Texts};
use crate::Result;
use crate::git::ObjectId;
use crate::git::graph::Graph;
use crate::git::objects::Objects;
use crate::git::patch::Change;
use crate::git::patch::files::{FileChange, PathId};
use crate::support::sync::lock;

/// What the commits that a target has gained since an earlier one do.
pub(super) struct NewCommits {
    met: HashSet<Condition>,
    /// The paths for which every condition counts as met: they were added, were removed or changed
    /// their mode, or their blobs are missing.
    wholly_met: HashSet<PathId>,
}

impl NewCommits {
    /// `None` unless `earlier` is on the mainline of `target`. Files are read only where `conditions`
    /// depend on their lines.
    pub(super) fn read<'a>(
        git: &Objects<'_>,
        earlier: ObjectId,
        target: ObjectId,
        conditions: impl Iterator<Item = &'a Condition>,
    ) -> Result<Option<Self>> {
        let Some(graph) = Graph::since(git, target, earlier)? else { return Ok(None) };
        let mut new_commits =
            Self { met: HashSet::from([Condition::AnyCommit]), wholly_met: HashSet::new() };
        new_commits.met.extend(graph.ids.iter().map(|commit| Condition::Reaches(commit.prefix())));
        let mut reverts = Reverts::default();
        reverts
            .read(git, (1..graph.mainline.len()).flat_map(|at| graph.arrivals_at(at)).collect())?;
        new_commits.met.extend(reverts.conditions_met());

        let mut ngrams: HashMap<PathId, HashSet<Ngram>> = HashMap::new();
        for condition in conditions {
            match *condition {
                Condition::ChangesCount(path, ngram) => {
                    _ = ngrams.entry(path).or_default().insert(ngram)
                }
                Condition::ChangesLines(path, _) => _ = ngrams.entry(path).or_default(),
                _ => {}
            }
        }
        let changes = (1..graph.mainline.len())
            .map(|at| Change::between(graph.id_at(at - 1), graph.id_at(at)));
        let mut edits: HashMap<PathId, Vec<FileChange>> = HashMap::new();
        for file in git.files(&Vec::from_iter(changes))?.into_iter().flatten() {
            new_commits
                .met
                .extend([Condition::Touches(file.path), Condition::becomes(file.path, file.after)]);
            if file.before.map(|entry| entry.mode) != file.after.map(|entry| entry.mode) {
                new_commits.wholly_met.insert(file.path);
            } else if ngrams.contains_key(&file.path) {
                edits.entry(file.path).or_default().push(file);
            }
        }
        git.fetch(edits.values().flatten().flat_map(FileChange::blobs))?;

        let shared = Mutex::new(&mut new_commits);
        Texts::default().for_each(git, Vec::from_iter(edits), |(path, edits), reader| {
            for [before, after] in edits.iter().filter_map(FileChange::edited) {
                let Some((before, after)) = reader.text(before)?.zip(reader.text(after)?) else {
                    lock(&shared).wholly_met.insert(path);
                    break;
                };
                lock(&shared)
                    .met
                    .insert(Condition::ChangesLines(path, before.change_hash_to(&after)));
                let mut gains: HashMap<Ngram, i64> =
                    ngrams[&path].iter().map(|ngram| (*ngram, 0)).collect();
                for (text, sign) in [(before, -1), (after, 1)] {
                    text.ngrams()
                        .for_each(|ngram| _ = gains.get_mut(&ngram).map(|gain| *gain += sign));
                }
                let changed = gains.into_iter().filter(|(_, gain)| *gain != 0);
                lock(&shared)
                    .met
                    .extend(changed.map(|(ngram, _)| Condition::ChangesCount(path, ngram)));
            }
            Ok(())
        })?;
        Ok(Some(new_commits))
    }

    pub(super) fn meet(&self, condition: &Condition) -> bool {
        self.met.contains(condition)
            || condition.path().is_some_and(|path| self.wholly_met.contains(&path))
    }
}
