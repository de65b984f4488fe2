//! A repository's generations, through `cache/generations`.

use super::commits::{self, Parents};
use super::generation::{cached, generation};
use super::{GenerationTable, GraphState, ObjectId, Repository};
use crate::{Cache, Result};

impl Repository {
    /// The generation of each commit, through `cache/generations`. Only commits not yet cached are
    /// read. If the cache cannot be saved, the answers still come.
    ///
    /// # Errors
    /// If git fails, a commit is missing, or the history has a cycle.
    pub fn generations(&self, commits: &[ObjectId]) -> Result<Vec<u32>> {
        let numbered = self.with_generations(|cache, state| {
            let is_known = |commit| cached(cache, commit).is_some();
            let graph = if commits.iter().copied().all(is_known) {
                Parents::new()
            } else if cache.iter().next().is_some() {
                commits::read_unknown(
                    self.start_reader(state, &["cat-file", "--batch"])?,
                    self.format,
                    state,
                    commits,
                    is_known,
                )?
            } else {
                self.read_all(state, commits)?
            };
            Ok((number(cache, &graph, commits)?, !graph.is_empty()))
        })?;
        Ok(numbered.into_iter().map(|(_, generation)| generation).collect())
    }

    /// Every commit that `commits` reach, themselves included, with its generation, in id order.
    ///
    /// # Errors
    /// As [`generations`](Repository::generations).
    pub fn ancestor_generations(&self, commits: &[ObjectId]) -> Result<Vec<(ObjectId, u32)>> {
        self.with_generations(|cache, state| {
            let graph = self.read_all(state, commits)?;
            number(cache, &graph, commits)?;
            let mut ancestors: Vec<_> = graph.keys().copied().collect();
            ancestors.sort_unstable();
            Ok((number(cache, &graph, &ancestors)?, true))
        })
    }

    /// Runs `work`, which also says whether it read any commit. If it did, the answer stands and the
    /// table is saved only if the graph state is still the same afterwards.
    fn with_generations<T>(
        &self,
        work: impl Fn(&mut Cache<u32>, &GraphState) -> Result<(T, bool)>,
    ) -> Result<T> {
        self.retry_if_state_changes(self.graph_state()?, |state| {
            let path = self.cache_dir().join("generations");
            let mut table = GenerationTable::open(path, state.token());
            let (answer, has_read_commits) = work(table.cache(), state)?;
            if has_read_commits {
                self.check_state_is(state)?;
            }
            if table.cache().pending() > 0 {
                table.save().unwrap_or_else(|error| log::warn!("{error}"));
                self.share(&self.cache_dir(), None);
            }
            Ok(answer)
        })
    }

    fn read_all(&self, state: &GraphState, tips: &[ObjectId]) -> Result<Parents> {
        if tips.is_empty() {
            return Ok(Parents::new());
        }
        let (git, mut graph) = (self.start_listing(state, tips, None)?, Parents::new());
        commits::for_each(git, self.format, |commit, parents| _ = graph.insert(commit, parents))?;
        Ok(graph)
    }
}

fn number(
    cache: &mut Cache<u32>,
    graph: &Parents,
    commits: &[ObjectId],
) -> Result<Vec<(ObjectId, u32)>> {
    let parents = |id: &ObjectId| graph.get(id).cloned().ok_or_else(|| commits::not_a_commit(*id));
    commits.iter().map(|&commit| Ok((commit, generation(cache, commit, parents)?))).collect()
}
