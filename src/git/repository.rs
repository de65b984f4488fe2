//! A repository, read through git's plumbing.

use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{env, fs};

use super::plumbing::{Process, git, unexpected};
use super::{GraphState, ObjectFormat, ObjectId};
use crate::error::AtPath;
use crate::store::Store;
use crate::support::publish::with_suffix;
use crate::support::sys::{bytes_of, is_absent, path_of};
use crate::{Error, ErrorKind, Result, Validity, escaped};

/// How often a computation starts again because the graph state changed under it.
const ATTEMPTS: usize = 3;

/// The store's directory in `cache/`. Its size bound has room for two million commits.
const STORE_NAME: &str = "mtac";
const STORE_MAX_SIZE: u64 = 256 << 20;
const STORE_MAX_AGE: Duration = Duration::from_secs(90 * 24 * 60 * 60);

/// The tables in `cache/` whose values are now computed again into the store.
const REPLACED_TABLES: [&str; 4] = ["commit-paths", "patch-ids", "patch-shapes", "verdicts"];

/// A git repository of any kind that `git` 2.31 or later opens: bare, shallow, reftable, SHA-256 or
/// a linked worktree. Git's environment variables apply.
#[derive(Clone, Debug)]
pub struct Repository {
    pub(super) dir: PathBuf,
    pub(super) common_dir: PathBuf,
    pub(super) format: ObjectFormat,
    /// Whether the disk takes names that differ only in case for the same. For the command's use.
    #[doc(hidden)]
    pub ignores_case: bool,
    grafts_file: PathBuf,
    shallow_file: PathBuf,
    /// Holds verdicts and facts about commits. Call [`Self::prepare_store`] before inserting.
    pub(super) store: Store,
}

impl Repository {
    /// The repository that git finds from `dir`.
    ///
    /// # Errors
    /// If there is none, or git cannot be run.
    pub fn open(dir: impl AsRef<Path>) -> Result<Self> {
        let dir = Path::new(".").join(dir);
        let dir = std::path::absolute(&dir).at(&dir)?;
        let args =
            ["rev-parse", "--show-object-format", "--path-format=absolute", "--git-common-dir"];
        let answer = Process::start(git(&dir, args), &dir)?.output()?;
        let (format, common_dir) = match answer.strip_prefix(b"sha1\n") {
            Some(path) => (ObjectFormat::Sha1, path),
            None => (
                ObjectFormat::Sha256,
                answer.strip_prefix(b"sha256\n").ok_or_else(|| unexpected(&answer))?,
            ),
        };
        let common_dir = path_of(common_dir).into_owned();
        let state_file = |variable, default| match env::var_os(variable) {
            Some(path) => resolve_as_git_does(&dir, path),
            None => Ok(common_dir.join(default)),
        };
        let grafts_file = state_file("GIT_GRAFT_FILE", "info/grafts")?;
        let shallow_file = state_file("GIT_SHALLOW_FILE", "shallow")?;
        let store = Store::builder().max_size(STORE_MAX_SIZE).max_age(STORE_MAX_AGE);
        let store = store.open(common_dir.join("cache").join(STORE_NAME));
        // `core.ignoreCase` would be wrong for a repository that was copied from another disk.
        let ignores_case = common_dir.join("ReFs").exists();
        Ok(Self { dir, common_dir, format, ignores_case, grafts_file, shallow_file, store })
    }

    /// Where the cache called `name` belongs: `cache/<name>` in the git directory that all
    /// worktrees share.
    ///
    /// If the repository is shared, or is another user's, `cache` is made now, with the access that
    /// git gives its own directories.
    pub fn cache_path(&self, name: impl AsRef<Path>) -> PathBuf {
        if !self.cache_dir().exists() {
            self.share(&self.cache_dir(), None);
        }
        self.cache_dir().join(name)
    }

    pub(super) fn cache_dir(&self) -> PathBuf {
        self.common_dir.join("cache")
    }

    /// Before the store's first value, makes its directory with the repository's access, which the
    /// store passes on to its files, and removes the tables that it replaces.
    pub(super) fn prepare_store(&self) {
        let cache_dir = self.cache_dir();
        if !cache_dir.join(STORE_NAME).exists() {
            self.share(&cache_dir, Some(STORE_NAME));
            for table in REPLACED_TABLES.map(|name| cache_dir.join(name)) {
                let _ = fs::remove_file(with_suffix(&table, ".mtac-delta"));
                let _ = fs::remove_file(table);
            }
        }
    }

    /// The grafts, shallow commits and replace refs now in force.
    ///
    /// # Errors
    /// If git fails, or one of their files cannot be read.
    pub fn graph_state(&self) -> Result<GraphState> {
        let mut state = GraphState::new();
        state.add_grafts_file(&read_if_present(&self.grafts_file)?, self.format);
        let shallow = read_if_present(&self.shallow_file)?;
        state
            .add_shallow_file(&shallow, self.format)
            .map_err(|error| error.at(&self.shallow_file))?;
        if env::var_os("GIT_NO_REPLACE_OBJECTS").is_none() {
            for (original, replacement) in self.replace_refs()? {
                state.add_replacement(original, replacement);
            }
        }
        Ok(state)
    }

    /// The validity for a cache of facts about the shape of this history. It follows the
    /// repository, so values computed before a `git fetch --unshallow` are not saved after it.
    pub fn validity(&self) -> Validity {
        let repository = self.clone();
        Validity::from_fn(move || {
            let state = repository.graph_state().inspect_err(|error| log::warn!("{error}"));
            state.ok().map(|state| state.token())
        })
    }

    /// The commit that each revision names. A revision is never taken as an option.
    ///
    /// # Errors
    /// If one is unknown or is not a commit.
    pub fn resolve(
        &self,
        revisions: impl IntoIterator<Item: AsRef<OsStr>>,
    ) -> Result<Vec<ObjectId>> {
        let mut git = self.start(["cat-file", "--batch-check=%(objectname) %(objecttype)"])?;
        let mut answer = Vec::new();
        let mut resolve_one = |revision: &OsStr| {
            let mut request = [bytes_of(revision), b"\n"].concat();
            // Git would read such a request as two, or as a shorter one.
            let is_one_request = !bytes_of(revision).iter().any(|byte| b"\n\r\0".contains(byte));
            let problem = loop {
                if !is_one_request {
                    break "is not a known revision";
                }
                git.send(&request)?;
                git.receive_until(b'\n', &mut answer)?;
                match self.format.split_id(&answer) {
                    Some((id, b" commit")) => return Ok(id),
                    Some((id, b" tag")) => request = format!("{id}^{{}}\n").into_bytes(),
                    Some((_, b" tree" | b" blob")) => break "is not a commit",
                    _ if answer.ends_with(b" ambiguous") => break "is ambiguous",
                    _ => break "is not a known revision",
                }
            };
            Err(Error::new(ErrorKind::Git, format!("'{}' {problem}", escaped(revision)))
                .at(&self.dir))
        };
        revisions.into_iter().map(|revision| resolve_one(revision.as_ref())).collect()
    }

    /// Runs `work`, and again under the new state if the state changed while it read.
    pub(super) fn retry_if_state_changes<T>(
        &self,
        mut state: GraphState,
        work: impl Fn(&GraphState) -> Result<T>,
    ) -> Result<T> {
        for _ in 1..ATTEMPTS {
            match work(&state) {
                Err(error) if error.kind() == ErrorKind::Unstable => state = self.graph_state()?,
                outcome => return outcome.map_err(|error| error.at(&self.dir)),
            }
        }
        work(&state).map_err(|error| error.at(&self.dir))
    }

    pub(super) fn start(&self, args: impl IntoIterator<Item: AsRef<OsStr>>) -> Result<Process> {
        Process::start(git(&self.dir, args), &self.dir)
    }

    pub(super) fn output(&self, args: impl IntoIterator<Item: AsRef<OsStr>>) -> Result<Vec<u8>> {
        self.start(args)?.output()
    }

    /// For each replace ref, unless a setting turns them off: the id in its name, and the id that it
    /// points to.
    fn replace_refs(&self) -> Result<Vec<(ObjectId, ObjectId)>> {
        let base = env::var_os("GIT_REPLACE_REF_BASE").unwrap_or_else(|| "refs/replace/".into());
        let base = bytes_of(&base);
        // `for-each-ref` matches whole components, but the base is a plain prefix.
        let end = base.iter().rposition(|&byte| byte == b'/');
        let refs = self.refs(end.map(|end| base[..=end].to_vec()).as_slice())?;
        let ids = Vec::from_iter(refs.iter().filter_map(|found| {
            let last_component =
                found.name.strip_prefix(base)?.rsplit(|&byte| byte == b'/').next()?;
            Some((self.format.split_id(last_component)?.0, found.id))
        }));
        let setting = ["config", "--type=bool", "--default=true", "--get", "core.useReplaceRefs"];
        Ok(if ids.is_empty() || self.output(setting)? == b"true" { ids } else { Vec::new() })
    }
}

/// A relative path in one of git's variables starts from wherever git moves to, so git is asked.
fn resolve_as_git_does(dir: &Path, path: OsString) -> Result<PathBuf> {
    if path.is_empty() || Path::new(&path).is_absolute() {
        return Ok(path.into());
    }
    let mut command =
        git(dir, ["rev-parse", "--path-format=absolute", "--git-path", "info/grafts"]);
    command.env("GIT_GRAFT_FILE", ".");
    Ok(path_of(&Process::start(command, dir)?.output()?).join(path))
}

pub(super) fn read_if_present(path: &Path) -> Result<Vec<u8>> {
    fs::read(path)
        .or_else(|cause| if is_absent(&cause) { Ok(Vec::new()) } else { Err(cause) })
        .at(path)
}
