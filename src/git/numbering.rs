//! A repository's generations, through `cache/generations`.

use hashbrown::HashMap;

use super::generation::{cached, generation};
use super::objects::Objects;
use super::plumbing::not_a_commit;
use super::{GenerationTable, ObjectId, Repository};
use crate::{Cache, Result};

type Parents = HashMap<ObjectId, Vec<ObjectId>>;

impl Repository {
    /// The generation of each commit, through `cache/generations`. Only commits not yet cached are
    /// read. If the cache cannot be saved, the answers still come.
    ///
    /// # Errors
    /// If git fails, a commit is missing, or the history has a cycle.
    pub fn generations(&self, commits: &[ObjectId]) -> Result<Vec<u32>> {
        self.with_generations(|cache, git| {
            if let Some(known) = commits.iter().map(|commit| cached(cache, *commit)).collect() {
                return Ok(known);
            }
            let found = if cache.iter().next().is_none() {
                number(cache, &git.list_commits(commits, None)?.collect::<Result<_>>()?, commits)?
            } else {
                // `rev-list` cannot be told to stop at whatever the cache holds.
                let mut cat_file = git.start(&["cat-file", "--batch"])?;
                let mut parents = |commit: &ObjectId| git.parents(&mut cat_file, *commit);
                let found = commits.iter().map(|commit| generation(cache, *commit, &mut parents));
                found.collect::<Result<_>>()?
            };
            git.check_state()?;
            Ok(found)
        })
    }

    /// Every commit that `commits` reach, themselves included, with its generation, in id order.
    ///
    /// # Errors
    /// As [`generations`](Repository::generations).
    pub fn ancestor_generations(&self, commits: &[ObjectId]) -> Result<Vec<(ObjectId, u32)>> {
        self.with_generations(|cache, git| {
            let graph = git.list_commits(commits, None)?.collect::<Result<Parents>>()?;
            // One that is no commit was not listed, and fails here.
            number(cache, &graph, commits)?;
            let mut ancestors = Vec::from_iter(graph.keys().copied());
            ancestors.sort_unstable();
            let generations = number(cache, &graph, &ancestors)?;
            git.check_state()?;
            Ok(ancestors.into_iter().zip(generations).collect())
        })
    }

    /// Runs `work`, and saves the table if it succeeds. If `work` reads commits, it must check
    /// afterwards that the graph state is still the same.
    fn with_generations<T>(
        &self,
        work: impl Fn(&mut Cache<u32>, &Objects<'_>) -> Result<T>,
    ) -> Result<T> {
        self.retry_if_state_changes(self.graph_state()?, |state| {
            let path = self.cache_dir().join("generations");
            let mut table = GenerationTable::open(path, state.token());
            let answer = work(table.cache(), &Objects::direct(self, state))?;
            if table.cache().pending() > 0 {
                table.save().unwrap_or_else(|error| log::warn!("{error}"));
                self.share(&self.cache_dir(), None);
            }
            Ok(answer)
        })
    }
}

fn number(cache: &mut Cache<u32>, graph: &Parents, commits: &[ObjectId]) -> Result<Vec<u32>> {
    let parents = |id: &ObjectId| graph.get(id).cloned().ok_or_else(|| not_a_commit(*id));
    commits.iter().map(|commit| generation(cache, *commit, parents)).collect()
}
