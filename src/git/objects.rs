//! Reading a repository's objects under one graph state.

use std::fmt::Display;
use std::process::Command;

use hashbrown::HashMap;

use super::plumbing::{Process, git, unexpected};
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
            if receive_object(&mut git, &mut content)?.is_some() {
                visit(*id, &content);
            }
        }
        Ok(())
    }
}

/// Reads one answer of `git cat-file --batch`, and gives the object's type. `None` if it is missing.
pub(super) fn receive_object(git: &mut Process, content: &mut Vec<u8>) -> Result<Option<String>> {
    git.receive_until(b'\n', content)?;
    let header = String::from_utf8_lossy(content).into_owned();
    let [_id, kind, size] = Vec::from_iter(header.split(' '))[..] else {
        return if header.ends_with(" missing") { Ok(None) } else { Err(unexpected(content)) };
    };
    git.receive(size.parse::<u64>().map_err(|_| unexpected(content))?.saturating_add(1), content)?;
    content.pop();
    Ok(Some(kind.to_owned()))
}
