//! Which invalidation conditions the commits since an earlier target meet.

use hashbrown::{HashMap, HashSet};

use super::condition::Invalidation;
use super::reverts::Reverts;
use super::text::{Missing, Ngram, Reader, Texts};
use crate::Result;
use crate::git::ObjectId;
use crate::git::graph::Graph;
use crate::git::objects::Objects;
use crate::git::patch::{Change, FileChange, PathId};

/// What the commits that a target has gained since an earlier one do.
pub(super) struct NewCommits {
    met: HashSet<Invalidation>,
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
        conditions: impl Iterator<Item = &'a Invalidation>,
    ) -> Result<Option<Self>> {
        let Some(graph) = Graph::since(git, target, earlier)? else { return Ok(None) };
        let (mut met, mut wholly_met) = (HashSet::from([Invalidation::AnyCommit]), HashSet::new());
        met.extend(graph.ids.iter().map(|commit| Invalidation::Reaches(commit.prefix())));
        let (positions, mut reverts) = (1..graph.mainline.len(), Reverts::default());
        reverts.read(git, positions.clone().flat_map(|at| graph.arrivals_at(at)).collect())?;
        met.extend(reverts.conditions_met());

        let mut ngrams: HashMap<PathId, HashSet<Ngram>> = HashMap::new();
        for condition in conditions {
            match *condition {
                Invalidation::ChangesCount(path, ngram) => {
                    _ = ngrams.entry(path).or_default().insert(ngram)
                }
                Invalidation::ChangesLines(path, _) => _ = ngrams.entry(path).or_default(),
                _ => {}
            }
        }
        let changes = positions.map(|at| Change::between(graph.id_at(at - 1), graph.id_at(at)));
        let mut edits: HashMap<PathId, Vec<FileChange>> = HashMap::new();
        for file in git.files(&Vec::from_iter(changes))?.into_iter().flatten() {
            met.extend([
                Invalidation::Touches(file.path),
                Invalidation::becomes(file.path, file.after),
            ]);
            if file.before.map(|entry| entry.mode) != file.after.map(|entry| entry.mode) {
                wholly_met.insert(file.path);
            } else if ngrams.contains_key(&file.path) {
                edits.entry(file.path).or_default().push(file);
            }
        }
        git.fetch(edits.values().flatten().flat_map(FileChange::blobs))?;

        let compare = |(path, edits): (PathId, Vec<FileChange>), reader: &mut Reader<'_>| {
            (path, line_conditions_met(&edits, &ngrams[&path], reader))
        };
        for (path, conditions) in Texts::default().map(git, Vec::from_iter(edits), compare)? {
            match conditions {
                Ok(conditions) => met.extend(conditions),
                Err(Missing) => _ = wholly_met.insert(path),
            }
        }
        Ok(Some(Self { met, wholly_met }))
    }

    pub(super) fn meet(&self, condition: &Invalidation) -> bool {
        self.met.contains(condition)
            || condition.path().is_some_and(|path| self.wholly_met.contains(&path))
    }
}

/// The conditions on the lines of a file that its `edits` meet. Only `ngrams` are counted.
fn line_conditions_met(
    edits: &[FileChange],
    ngrams: &HashSet<Ngram>,
    reader: &mut Reader<'_>,
) -> Result<Vec<Invalidation>, Missing> {
    let mut met = Vec::new();
    for (path, blobs) in edits.iter().filter_map(|edit| Some((edit.path, edit.edited()?))) {
        met.push(Invalidation::ChangesLines(path, reader.change_hash(blobs)?));
        let mut gains: HashMap<Ngram, i64> = ngrams.iter().map(|ngram| (*ngram, 0)).collect();
        for (blob, sign) in blobs.into_iter().zip([-1, 1]) {
            reader
                .text(blob)?
                .ngrams()
                .for_each(|ngram| _ = gains.get_mut(&ngram).map(|gain| *gain += sign));
        }
        let changed = gains.into_iter().filter(|(_, gain)| *gain != 0);
        met.extend(changed.map(|(ngram, _)| Invalidation::ChangesCount(path, ngram)));
    }
    Ok(met)
}
