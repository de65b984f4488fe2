//! Computing generation numbers without recursion.

use hashbrown::HashMap;

use super::ObjectId;
use crate::{Cache, Error, ErrorKind};

/// The generation of `commit`, through `cache`, which must be open under the repository's
/// [`GraphState::token`](super::GraphState::token).
///
/// `parents` gives a commit's parents after grafts and replacements. It is called at most once for
/// each commit, and only for those not cached. Root commits are never cached.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// use mtac::Cache;
/// use mtac::git::{GraphState, ObjectId, generation};
///
/// let (root, tip) = (ObjectId::from_bytes(&[1; 20])?, ObjectId::from_bytes(&[2; 20])?);
/// let parents = |id: &ObjectId| Ok::<_, mtac::Error>(if *id == tip { vec![root] } else { vec![] });
///
/// let mut cache = Cache::open(dir.path().join("generations"), GraphState::new().token());
/// assert_eq!(generation(&mut cache, tip, parents)?, 1);
/// # Ok::<(), mtac::Error>(())
/// ```
///
/// # Errors
/// Whatever `parents` returns, or [`ErrorKind::Cycle`] if grafts make a commit its own ancestor.
pub fn generation<E: From<Error>>(
    cache: &mut Cache<u32>,
    commit: ObjectId,
    mut parents: impl FnMut(&ObjectId) -> Result<Vec<ObjectId>, E>,
) -> Result<u32, E> {
    if let Some(known) = cached(cache, commit) {
        return Ok(known);
    }
    let mut states: HashMap<_, _> = HashMap::from([(commit, WalkState::OnPath)]);
    let mut path = vec![Visit { commit, unvisited: parents(&commit)?, generation: 0 }];
    let mut finished = 0;
    while let Some(visit) = path.last_mut() {
        if let Some(parent) = visit.unvisited.pop() {
            finished = match (cached(cache, parent), states.get(&parent)) {
                (Some(known), _) => known,
                (None, Some(WalkState::Root)) => 0,
                (None, Some(WalkState::OnPath)) => {
                    let message = format!("the history has a cycle: {parent} is its own ancestor");
                    return Err(Error::new(ErrorKind::Cycle, message).into());
                }
                (None, None) => {
                    states.insert(parent, WalkState::OnPath);
                    path.push(Visit {
                        commit: parent,
                        unvisited: parents(&parent)?,
                        generation: 0,
                    });
                    continue;
                }
            };
        } else {
            finished = visit.generation;
            if finished == 0 {
                states.insert(visit.commit, WalkState::Root);
            } else {
                states.remove(&visit.commit);
                cache.insert(visit.commit.into(), finished);
            }
            path.pop();
        }
        if let Some(child) = path.last_mut() {
            child.generation = child.generation.max(finished.saturating_add(1));
        }
    }
    Ok(finished)
}

/// Root commits are never stored, so a stored 0 is damage and counts as a miss.
pub(super) fn cached(cache: &Cache<u32>, commit: ObjectId) -> Option<u32> {
    cache.get(&commit.into()).filter(|&generation| generation != 0)
}

struct Visit {
    commit: ObjectId,
    unvisited: Vec<ObjectId>,
    /// One more than the largest generation among the parents that were visited so far.
    generation: u32,
}

/// What the walk knows of a commit that is not in the cache.
enum WalkState {
    /// Its ancestors are being visited, so meeting it again means a cycle.
    OnPath,
    Root,
}
