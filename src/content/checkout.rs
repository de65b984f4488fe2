//! A whole git checkout as an input: which of its directories are left out, and what git adds.

use std::io::Read;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};

use crate::support::cache_tag;
use crate::support::sys::{self, Links, bytes_of, path_of};
use crate::{Error, ErrorKind, Result, escaped};

/// What marks a virtual environment of Python or conda. Its packages decide what a command does, so
/// it counts even though uv and pixi tag it as a cache.
const ENVIRONMENT_MARKERS: [&str; 2] = ["pyvenv.cfg", "conda-meta"];

/// The top of the checkout that holds the working directory.
pub(super) fn find_top() -> Result<PathBuf> {
    let answer = git(None, &["rev-parse", "--show-toplevel"])?;
    let Some(top) = answer.stdout.strip_suffix(b"\n").filter(|_| answer.status.success()) else {
        let said = String::from_utf8_lossy(&answer.stderr);
        let cause = said.lines().next().unwrap_or_default().trim_start_matches("fatal: ");
        let message = format!("cannot find the checkout: {}", escaped(cause));
        return Err(Error::new(ErrorKind::Git, message));
    };
    let (top, here) = (path_of(top).into_owned(), PathBuf::from("."));
    Ok(if sys::resolve(&top).ok() == sys::resolve(&here).ok() { here } else { top })
}

/// Whether the files in `dir` are left out: git's own, or those of a tool's cache.
pub(super) fn is_left_out(dir: &Path) -> bool {
    let is_environment =
        || ENVIRONMENT_MARKERS.iter().any(|marker| sys::lstat(&dir.join(marker)).is_ok());
    dir.ends_with(".git") || dir.ends_with("__pycache__") || (has_tag(dir) && !is_environment())
}

fn has_tag(dir: &Path) -> bool {
    let mut start = [0; cache_tag::SIGNATURE.len()];
    sys::open_regular(&dir.join(cache_tag::NAME), Links::Follow)
        .and_then(|(mut tag, _)| tag.read_exact(&mut start))
        .is_ok_and(|()| start == cache_tag::SIGNATURE.as_bytes())
}

/// What a repository adds to the key of a checkout. Git is asked for it, because it rewrites its files
/// without changing their meaning, as in `git status`.
pub(super) struct GitState<'a> {
    top: &'a Path,
    /// The branch and the commit.
    pub(super) head: Vec<u8>,
    /// For each file, in the byte order of their paths: its state, a tab, its path and a NUL.
    pub(super) index: Vec<u8>,
}

impl<'a> GitState<'a> {
    /// `git_dir` is the checkout's own `.git`, or a nested one such as a submodule's.
    pub(super) fn read(git_dir: &'a Path, is_nested: bool) -> Result<Self> {
        let top = git_dir.parent().unwrap_or(git_dir);
        let nested = is_nested.then_some(top);
        // Each of these prints nothing where it has no answer: on a detached HEAD, or before any commit.
        let branch = git(nested, &["symbolic-ref", "--quiet", "HEAD"])?;
        let commit = git(nested, &["rev-parse", "--quiet", "--verify", "HEAD"])?;
        let index = git(nested, &["ls-files", "-z", "-v", "--stage", "--full-name", "--", ":/"])?;
        // A `.git` further down may be a test's fixture, which git cannot read for the command either.
        if !is_nested && !index.status.success() {
            return Err(Error::new(ErrorKind::Git, "git cannot read the checkout's index"));
        }
        Ok(Self { top, head: [branch.stdout, commit.stdout].concat(), index: index.stdout })
    }

    /// The files of the index that are in any of `dirs` and exist.
    pub(super) fn tracked_files_in(&self, dirs: impl Iterator<Item: AsRef<Path>>) -> Vec<PathBuf> {
        let entries = self.index.split(|&byte| byte == 0);
        let names =
            Vec::from_iter(entries.filter_map(|it| it.splitn(2, |&byte| byte == b'\t').nth(1)));
        let mut files = Vec::new();
        for dir in dirs {
            let Ok(below) = dir.as_ref().strip_prefix(self.top) else { continue };
            let prefix =
                Vec::from_iter(below.iter().flat_map(|name| [bytes_of(name), b"/"])).concat();
            let first = names.partition_point(|name| **name < *prefix);
            let inside = names[first..].iter().take_while(|name| name.starts_with(&prefix));
            files.extend(inside.map(|name| self.top.join(path_of(name))).filter(|it| it.exists()));
        }
        files
    }
}

/// Runs git in the working directory, or in the top directory of a `nested` repository.
fn git(nested: Option<&Path>, args: &[&str]) -> Result<Output> {
    let mut command = Command::new("git");
    // A monitor is a program that the repository names, and `:/` must keep its meaning.
    command.args(["-c", "core.fsmonitor=false"]).env_remove("GIT_LITERAL_PATHSPECS");
    if let Some(dir) = nested {
        command.current_dir(dir).env("GIT_DIR", ".git");
        // Git sets these for a hook, and they mean the outer repository.
        for variable in ["GIT_INDEX_FILE", "GIT_WORK_TREE", "GIT_COMMON_DIR"] {
            command.env_remove(variable);
        }
    }
    command.args(args).output().map_err(|cause| Error::from(cause).context("cannot run git"))
}
