//! Reading changes from `git diff-tree`, with every setting that would alter them pinned.

use std::iter::{Peekable, from_fn};

use hashbrown::HashMap;

use super::change::Change;
use super::files::{Entry, FileChange, PathId};
use crate::Result;
use crate::git::id::fingerprint;
use crate::git::objects::Objects;
use crate::git::plumbing::{Process, in_parallel, not_a_commit, unexpected, unquote};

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

/// The new path of each file that moved.
pub(in crate::git) type Renames = HashMap<PathId, PathId>;

/// The lines of each file's patch, if git was asked for patches. An empty line comes first, by itself.
pub(super) type Patches<'a> = &'a mut dyn Iterator<Item = Vec<Vec<u8>>>;

/// A line of `git diff-tree --raw`.
pub(super) struct File {
    pub(super) change: FileChange,
    /// For a rename, the old path, a tab and the new one.
    quoted_path: Vec<u8>,
}

impl File {
    fn parse(line: &[u8]) -> Option<Self> {
        let (fields, path) = line.split_at(line.iter().position(|byte| *byte == b'\t')?);
        let fields = Vec::from_iter(std::str::from_utf8(fields.get(1..)?).ok()?.split(' '));
        let entry = |side: usize| {
            let mode = u32::from_str_radix(fields.get(side)?, 8).ok()?;
            Some((mode != 0).then_some(Entry { mode, id: fields.get(2 + side)?.parse().ok()? }))
        };
        let change =
            FileChange { path: fingerprint(&path[1..]), before: entry(0)?, after: entry(1)? };
        Some(Self { change, quoted_path: path[1..].to_vec() })
    }

    pub(super) fn is_submodule(&self) -> bool {
        [self.change.before, self.change.after].iter().flatten().any(Entry::is_submodule)
    }

    /// As much of the path and the modes as `git cherry` compares.
    pub(super) fn heading(&self) -> Vec<u8> {
        let [old, new] =
            [self.change.before, self.change.after].map(|side| side.map_or(0, |entry| entry.mode));
        let modes = if old == new { String::new() } else { format!("{old:06o}{new:06o}") };
        let path = unquote(&self.quoted_path).into_iter().filter(|byte| !is_space(*byte));
        path.chain([0]).chain(modes.bytes()).collect()
    }
}

/// Whitespace as git defines it, which leaves out form feeds.
pub(super) fn is_space(byte: u8) -> bool {
    matches!(byte, b' ' | b'\t' | b'\n' | b'\r')
}

impl Objects<'_> {
    pub(in crate::git) fn changed_files(&self, changes: &[Change]) -> Result<Vec<Vec<FileChange>>> {
        self.summarise(changes, &[], |files, _| files.iter().map(|file| file.change).collect())
    }

    /// The blobs that the changes add and remove must not be missing.
    pub(in crate::git) fn renames(&self, changes: &[Change]) -> Result<Vec<Renames>> {
        let rename = |file: &File| {
            let mut paths = file.quoted_path.split(|byte| *byte == b'\t').map(fingerprint);
            paths.next().zip(paths.next())
        };
        // The limit is git's default for renames in a merge.
        let options = ["--find-renames", "-l7000"];
        self.summarise(changes, &options, |files, _| files.iter().filter_map(rename).collect())
    }

    /// The `summary` of each change, from as many gits as there are processors. It must read all
    /// the patches that `options` ask for.
    pub(super) fn summarise<T: Send>(
        &self,
        changes: &[Change],
        options: &[&str],
        summary: impl Fn(&[File], Patches<'_>) -> T + Sync,
    ) -> Result<Vec<T>> {
        in_parallel(changes, MIN_SHARE, &|share| {
            // Once git is given a base for a commit, it takes that as the commit's parent until it
            // exits. So changes with a base and those without go to separate processes.
            let mut values = Vec::new();
            for alike in share.chunk_by(|one, next| one.base.is_some() == next.base.is_some()) {
                let mut lines = self.start_diff(alike, options)?.peekable();
                for change in alike {
                    values.push(self.read_change(change, &mut lines, &summary)?);
                }
                // This also tells whether git failed within the last change.
                if let Some(line) = lines.next() {
                    return Err(unexpected(&line?));
                }
            }
            Ok(values)
        })
    }

    /// Reads the commit's id, a line for each file, and then the patches. An error after the id is
    /// left in `lines`.
    fn read_change<T>(
        &self,
        change: &Change,
        lines: &mut Peekable<Process>,
        summary: impl Fn(&[File], Patches<'_>) -> T,
    ) -> Result<T> {
        if lines.next().transpose()? != Some(change.commit.to_string().into_bytes()) {
            return Err(not_a_commit(change.commit));
        }
        let mut next_if = |is_wanted: &dyn Fn(&[u8]) -> bool| {
            lines.next_if(|line| line.as_deref().is_ok_and(is_wanted))?.ok()
        };
        let files = from_fn(|| next_if(&|line| line.starts_with(b":")));
        let files = files.map(|line| File::parse(&line).ok_or_else(|| unexpected(&line)));
        let files = files.collect::<Result<Vec<File>>>()?;
        let is_patch = |line: &[u8]| self.repository.format.split_id(line).is_none();
        let is_same_file = |line: &[u8]| is_patch(line) && !line.starts_with(b"diff --git ");
        let next_patch = || {
            let first = next_if(&is_patch)?;
            Some([first].into_iter().chain(from_fn(|| next_if(&is_same_file))).collect())
        };
        Ok(summary(&files, &mut from_fn(next_patch)))
    }

    fn start_diff(&self, changes: &[Change], options: &[&str]) -> Result<Process> {
        let requests = changes.iter().map(|Change { commit, base }| match base {
            Some(base) => format!("{commit} {base}"),
            None => commit.to_string(),
        });
        let mut git = self.command(&[&SETTINGS[..], &OPTIONS, options].concat());
        // `git cherry` reads no index, and so no attributes from one. Not reading it is faster too.
        git.env_remove("GIT_DIFF_OPTS")
            .env("GIT_INDEX_FILE", self.repository.common_dir.join("mtac-no-index"));
        Process::start(git, &self.repository.dir)?.feed_lines(requests)
    }
}
