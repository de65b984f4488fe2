//! Reading changes from `git diff-tree`, with every setting that would alter them pinned.

use std::io::Write;

use super::change::Change;
use crate::Result;
use crate::git::objects::Objects;
use crate::git::plumbing::{Process, in_parallel, unexpected, unquote};

const SETTINGS: [&str; 4] = ["-c", "core.quotePath=true", "-c", "diff.suppressBlankEmpty=false"];
const OPTIONS: [&str; 16] = [
    "diff-tree",
    "--stdin",
    "--always",
    "--root",
    "-r",
    "--raw",
    "--no-abbrev",
    "--full-index",
    "--no-renames",
    "--no-ext-diff",
    "--no-textconv",
    "--no-color",
    "--ignore-submodules=none",
    "--diff-algorithm=myers",
    "--no-indent-heuristic",
    "--inter-hunk-context=0",
];

/// Fewer changes than this are not worth the start of another git.
const MIN_SHARE: usize = 8;

/// What is made of one change, from the lines that git prints for it.
pub(super) trait Summary: Default {
    type Value: Send;

    /// What git is asked for beside the list of files.
    const OPTIONS: &[&str];

    /// All files come before the patch.
    fn file(&mut self, file: File<'_>);

    fn patch_line(&mut self, _line: &[u8]) {}

    fn finish(self) -> Self::Value;
}

/// A changed file. Each pair is before and after, with zeros where it is absent.
pub(super) struct File<'a> {
    pub(super) modes: [&'a [u8]; 2],
    pub(super) blobs: [&'a [u8]; 2],
    pub(super) quoted_path: &'a [u8],
}

impl<'a> File<'a> {
    fn parse(line: &'a [u8]) -> Option<Self> {
        let mut words = line.splitn(6, |byte| b" \t".contains(byte));
        let mut word = || words.next();
        let (modes, blobs, _status) = ([word()?, word()?], [word()?, word()?], word()?);
        Some(Self { modes, blobs, quoted_path: word()? })
    }

    pub(super) fn is_submodule(&self) -> bool {
        self.modes.contains(&&b"160000"[..])
    }

    /// As much of the path and the modes as `git cherry` compares.
    pub(super) fn heading(&self) -> Vec<u8> {
        let modes = self.modes.iter().filter(|_| self.modes[0] != self.modes[1]).copied().flatten();
        unquote(self.quoted_path)
            .iter()
            .filter(|byte| !is_space(**byte))
            .chain(b"\0")
            .chain(modes)
            .copied()
            .collect()
    }
}

/// Whitespace as git defines it, which leaves out form feeds.
pub(super) fn is_space(byte: u8) -> bool {
    matches!(byte, b' ' | b'\t' | b'\n' | b'\r')
}

impl Objects<'_> {
    /// The summary of each change, from as many gits as there are processors.
    pub(super) fn summarise<S: Summary>(&self, changes: &[Change]) -> Result<Vec<S::Value>> {
        in_parallel(changes, MIN_SHARE, &|share| {
            // Once git is given a base for a commit, it takes that as the commit's parent until it
            // exits. So changes with a base and those without go to separate processes.
            let mut values = Vec::new();
            for alike in share.chunk_by(|one, next| one.base.is_some() == next.base.is_some()) {
                values.extend(self.summarise_in_one_git::<S>(alike)?);
            }
            Ok(values)
        })
    }

    fn summarise_in_one_git<S: Summary>(&self, changes: &[Change]) -> Result<Vec<S::Value>> {
        let (mut asked, mut summary) = (changes.iter(), None::<S>);
        let mut values = Vec::with_capacity(changes.len());
        self.start_diff(changes, S::OPTIONS)?.for_each_line(|line| {
            match (self.repository.format.split_id(line), &mut summary) {
                (Some((commit, [])), _)
                    if asked.next().is_some_and(|change| change.commit == commit) =>
                {
                    values.extend(summary.replace(S::default()).map(S::finish));
                }
                (None, Some(summary)) => match line.strip_prefix(b":") {
                    Some(fields) => {
                        summary.file(File::parse(fields).ok_or_else(|| unexpected(line))?)
                    }
                    None => summary.patch_line(line),
                },
                _ => return Err(unexpected(line)),
            }
            Ok(())
        })?;
        values.extend(summary.map(S::finish));
        asked
            .next()
            .map_or(Ok(values), |change| Err(crate::git::commits::not_a_commit(change.commit)))
    }

    fn start_diff(&self, changes: &[Change], options: &[&str]) -> Result<Process> {
        let mut requests = Vec::new();
        for Change { commit, base } in changes {
            match base {
                Some(base) => writeln!(requests, "{commit} {base}")?,
                None => writeln!(requests, "{commit}")?,
            }
        }
        let mut git = self.command(&[&SETTINGS[..], &OPTIONS, options].concat());
        // `git cherry` reads no index, and so no attributes from one. Not reading it is faster too.
        git.env_remove("GIT_DIFF_OPTS")
            .env("GIT_INDEX_FILE", self.repository.common_dir.join("mtac-no-index"));
        Process::start(git, &self.repository.dir)?.feed(requests)
    }
}
