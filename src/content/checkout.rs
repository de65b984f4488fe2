//! A whole git checkout as an input: which of its directories are left out, and what git adds.

use std::io::Read;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};

use super::ResultKey;
use super::key::KeyHasher;
use crate::support::sys::{self, Links, path_of};
use crate::{Error, ErrorKind, Result, escaped};

/// How a `CACHEDIR.TAG` must start, by the Cache Directory Tagging Specification.
const TAG_SIGNATURE: &[u8; 43] = b"Signature: 8a477f597d28d172789f06886806bc55";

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
    let mut start = [0; TAG_SIGNATURE.len()];
    sys::open_regular(&dir.join("CACHEDIR.TAG"), Links::Follow)
        .and_then(|(mut tag, _)| tag.read_exact(&mut start))
        .is_ok_and(|()| start == *TAG_SIGNATURE)
}

/// The digests of HEAD and of the index's content, each with its name. They are those of the
/// checkout itself, or of the repository inside it whose `.git` is given, such as a submodule.
///
/// Git is asked, because it rewrites the files without changing their meaning, as in `git status`.
pub(super) fn git_state(nested: Option<&Path>) -> Result<[(&'static str, ResultKey); 2]> {
    // Each of these prints nothing where it has no answer: on a detached HEAD, or before any commit.
    let branch = git(nested, &["symbolic-ref", "--quiet", "HEAD"])?;
    let commit = git(nested, &["rev-parse", "--quiet", "--verify", "HEAD"])?;
    let index = git(nested, &["ls-files", "-z", "-v", "--stage", "--full-name", "--", ":/"])?;
    // A `.git` further down may be a test's fixture, which git cannot read for the command either.
    if nested.is_none() && !index.status.success() {
        return Err(Error::new(ErrorKind::Git, "git cannot read the checkout's index"));
    }
    let head = KeyHasher::of([branch.stdout, commit.stdout]);
    Ok([("HEAD", head), ("index", KeyHasher::of([index.stdout]))])
}

fn git(nested: Option<&Path>, args: &[&str]) -> Result<Output> {
    let mut command = Command::new("git");
    // A monitor is a program that the repository names, and `:/` must keep its meaning.
    command.args(["-c", "core.fsmonitor=false"]).env_remove("GIT_LITERAL_PATHSPECS");
    if let Some(dir) = nested.and_then(Path::parent) {
        command.current_dir(dir).env("GIT_DIR", ".git");
        // Git sets these for a hook, and they mean the outer repository.
        for variable in ["GIT_INDEX_FILE", "GIT_WORK_TREE", "GIT_COMMON_DIR"] {
            command.env_remove(variable);
        }
    }
    command.args(args).output().map_err(|cause| Error::from(cause).context("cannot run git"))
}
