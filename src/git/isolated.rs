//! A view of a repository's objects that no setting, attribute or merge driver can affect.

use std::fmt::Display;
use std::sync::Arc;

use hashbrown::HashMap;

use super::plumbing::{Process, unexpected};
use super::promisors::Promisors;
use super::scratch::Scratch;
use super::settings::Settings;
use super::{GraphState, ObjectId, Repository};
use crate::Result;

/// A repository whose readers run in a [`Scratch`], under one graph state.
pub(super) struct Isolated<'a> {
    pub(super) repository: Repository,
    pub(super) state: &'a GraphState,
    pub(super) scratch: Arc<Scratch>,
    pub(super) promisors: Promisors,
}

impl<'a> Isolated<'a> {
    pub(super) fn new(
        repository: &Repository,
        state: &'a GraphState,
        settings: &Settings,
    ) -> Result<Self> {
        let scratch =
            Scratch::new(&repository.dir, &repository.common_dir, repository.format, state)?;
        let scratch = Arc::new(scratch);
        let mut repository = repository.clone();
        repository.scratch = Some(scratch.clone());
        Ok(Self { repository, state, scratch, promisors: Promisors::new(settings) })
    }

    pub(super) fn start(&self, args: &[&str]) -> Result<Process> {
        self.repository.start_reader(self.state, args)
    }

    /// The tree of each commit that `revisions` name.
    pub(super) fn trees(
        &self,
        revisions: impl IntoIterator<Item: Display>,
    ) -> Result<HashMap<ObjectId, ObjectId>> {
        let (format, mut trees) = (self.repository.format, HashMap::new());
        let git = self.start(&["rev-list", "--no-walk", "--format=%H%T", "--stdin"])?;
        git.feed_lines(revisions)?.for_each_line(|line| {
            if let Some((commit, rest)) = format.split_id(line) {
                trees.insert(commit, format.split_id(rest).ok_or_else(|| unexpected(line))?.0);
            }
            Ok(())
        })?;
        Ok(trees)
    }

    /// Calls `visit` with each object that is there, and its content.
    pub(super) fn read_each(
        &self,
        ids: &[ObjectId],
        mut visit: impl FnMut(ObjectId, &[u8]),
    ) -> Result<()> {
        if ids.is_empty() {
            return Ok(());
        }
        let mut git = self.start(&["cat-file", "--batch", "--buffer"])?.feed_lines(ids)?;
        let mut content = Vec::new();
        for id in ids {
            if receive_object(&mut git, &mut content)? {
                visit(*id, &content);
            }
        }
        Ok(())
    }
}

/// Reads one answer of `git cat-file --batch`. False if the object is missing.
pub(super) fn receive_object(git: &mut Process, content: &mut Vec<u8>) -> Result<bool> {
    git.receive_line(content)?;
    let last_word = content.rsplit(|byte| *byte == b' ').next().unwrap_or_default();
    if last_word == b"missing" {
        return Ok(false);
    }
    let size = std::str::from_utf8(last_word).ok().and_then(|size| size.parse::<u64>().ok());
    git.receive(size.ok_or_else(|| unexpected(content))?.saturating_add(1), content)?;
    content.pop();
    Ok(true)
}
