//! Reading a repository's objects under one graph state.

use std::fmt::Display;
use std::process::Command;

use hashbrown::HashMap;

use super::plumbing::{Process, git, not_a_commit, unexpected};
use super::promisors::Promisors;
use super::scratch::Scratch;
use super::settings::Settings;
use super::{GraphState, ObjectId, Repository};
use crate::{Error, ErrorKind, Result};

pub(super) struct Objects<'a> {
    pub(super) repository: &'a Repository,
    pub(super) state: &'a GraphState,
    pub(super) promisors: Promisors,
    scratch: Option<Scratch>,
}

impl<'a> Objects<'a> {
    /// Git runs in the repository itself, under its settings, and fetches missing objects unasked.
    pub(super) fn direct(repository: &'a Repository, state: &'a GraphState) -> Self {
        Self { repository, state, promisors: Promisors::default(), scratch: None }
    }

    /// Git runs in a [`Scratch`], where no setting, attribute or merge driver can affect it.
    pub(super) fn isolated(
        repository: &'a Repository,
        state: &'a GraphState,
        settings: &Settings,
    ) -> Result<Self> {
        let scratch = Some(Scratch::new(repository, state)?);
        Ok(Self { repository, state, promisors: Promisors::new(settings), scratch })
    }

    /// A git command that applies replace refs only if the state has any. Git's versions differ on
    /// whether the setting or the option wins, so both are given.
    pub(super) fn command(&self, args: &[&str]) -> Command {
        let off = ["--no-replace-objects", "-c", "core.useReplaceRefs=false"];
        let off = off.iter().filter(|_| !self.state.has_replacements());
        let mut git = git(&self.repository.dir, off.chain(args));
        if let Some(scratch) = &self.scratch {
            scratch.enclose(&mut git);
        }
        git
    }

    pub(super) fn start(&self, args: &[&str]) -> Result<Process> {
        Process::start(self.command(args), &self.repository.dir)
    }

    /// Fails if the graph state may have changed while git was reading. A scratch repository has its
    /// own copy of the state, which cannot change.
    pub(super) fn check_state(&self) -> Result<()> {
        if self.scratch.is_some() || self.repository.graph_state()? == *self.state {
            return Ok(());
        }
        Err(Error::new(ErrorKind::Unstable, "the grafts or replace refs keep changing"))
    }

    /// Each commit that `revisions` name, with its tree.
    pub(super) fn trees(
        &self,
        revisions: impl IntoIterator<Item: Display>,
    ) -> Result<HashMap<ObjectId, ObjectId>> {
        let format = self.repository.format;
        let git = self.start(&["rev-list", "--no-walk", "--format=%H%T", "--stdin"])?;
        let lines = git.feed_lines(revisions)?.id_lines(format)?;
        lines.iter().map(|(commit, tree)| Ok((*commit, self.parse_id(tree)?))).collect()
    }

    /// Each commit that `tips` reach and `base` does not, with its parents.
    pub(super) fn list_commits(
        &self,
        tips: &[ObjectId],
        base: Option<ObjectId>,
    ) -> Result<impl Iterator<Item = Result<(ObjectId, Vec<ObjectId>)>>> {
        let requests =
            tips.iter().map(ObjectId::to_string).chain(base.map(|base| format!("^{base}")));
        let git = self.start(&["rev-list", "--parents", "--stdin"])?.feed_lines(requests)?;
        Ok(git.map(|line| {
            let line = line?;
            let parents = line.split(|byte| *byte == b' ').skip(1).map(|word| self.parse_id(word));
            Ok((self.parse_id(&line)?, parents.collect::<Result<_>>()?))
        }))
    }

    /// Asks a running `git cat-file --batch` for one commit's parents. It applies replace refs, but
    /// not grafts.
    pub(super) fn parents(
        &self,
        cat_file: &mut Process,
        commit: ObjectId,
    ) -> Result<Vec<ObjectId>> {
        let mut content = Vec::new();
        cat_file.send(format!("{commit}\n").as_bytes())?;
        if cat_file.receive_object(&mut content)?.as_deref() != Some("commit") {
            return Err(not_a_commit(commit));
        }
        if let Some(parents) = self.state.grafted_parents(&commit) {
            return Ok(parents.to_vec());
        }
        // The parents are the lines right after the tree's; a message may have such lines too.
        let lines = content.split(|&byte| byte == b'\n').skip(1);
        lines.map_while(|line| Some(self.parse_id(line.strip_prefix(b"parent ")?))).collect()
    }

    /// The id that starts something that git printed.
    pub(super) fn parse_id(&self, text: &[u8]) -> Result<ObjectId> {
        Ok(self.repository.format.split_id(text).ok_or_else(|| unexpected(text))?.0)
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
            if git.receive_object(&mut content)?.is_some() {
                visit(*id, &content);
            }
        }
        Ok(())
    }
}
