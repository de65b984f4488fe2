//! Computing generation numbers without recursion.

use hashbrown::hash_map::{Entry, HashMap};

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
    // A commit has no number yet while its ancestors are visited, so meeting it then means a cycle.
    let mut numbers = HashMap::<ObjectId, Option<u32>>::new();
    // A commit comes up once to have its parents read, and again, with them, when they are done.
    let mut stack = vec![(commit, None::<Vec<ObjectId>>)];
    while let Some((commit, done_parents)) = stack.pop() {
        if let Some(done_parents) = done_parents {
            let highest = done_parents.iter().filter_map(|parent| numbers[parent]).max();
            let number = highest.map_or(0, |highest| highest.saturating_add(1));
            if number > 0 {
                cache.insert(commit.into(), number);
            }
            numbers.insert(commit, Some(number));
        } else if let Entry::Vacant(unseen) = numbers.entry(commit) {
            if unseen.insert(cached(cache, commit)).is_none() {
                let parents = parents(&commit)?;
                stack.push((commit, Some(parents.clone())));
                stack.extend(parents.into_iter().map(|parent| (parent, None)));
            }
        } else if numbers[&commit].is_none() {
            let message = format!("the history has a cycle: {commit} is its own ancestor");
            return Err(Error::new(ErrorKind::Cycle, message).into());
        }
    }
    Ok(numbers[&commit].unwrap_or_default())
}

/// Root commits are never stored, so a stored 0 is damage and counts as a miss.
pub(super) fn cached(cache: &Cache<u32>, commit: ObjectId) -> Option<u32> {
    cache.get(&commit.into()).filter(|&generation| generation != 0)
}
