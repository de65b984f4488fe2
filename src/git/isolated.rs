//! A view of a repository's objects on which no setting, attribute or merge driver has a say.

use std::fmt::Write;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;
use std::{env, fs, io};

use tempfile::TempDir;

use super::fetch::Promisors;
use super::plumbing::{Process, unexpected};
use super::settings::Settings;
use super::{GraphState, ObjectFormat, ObjectId, Repository};
use crate::Result;
use crate::error::AtPath;
use crate::support::sys::bytes_of;

/// The variables of git's that change no answer.
const HARMLESS: [&str; 4] =
    ["GIT_ALTERNATE_OBJECT_DIRECTORIES", "GIT_EXEC_PATH", "GIT_FLUSH", "GIT_TRACE"];

/// An empty bare repository that borrows another's objects, and has its grafts and replace refs.
/// What a merge writes stays in it, and it has no remote that git could fetch from unasked.
#[derive(Debug)]
pub(super) struct Scratch(TempDir);

impl Scratch {
    fn new(repository: &Repository, state: &GraphState) -> Result<Self> {
        let objects: PathBuf = env::var_os("GIT_OBJECT_DIRECTORY")
            .map_or_else(|| repository.common_dir.join("objects"), |dir| repository.dir.join(dir));
        let temporary = tempfile::Builder::new().prefix("tmp_mtac_").clone();
        let dir = temporary
            .tempdir()
            .or_else(|cause| temporary.tempdir_in(&repository.common_dir).map_err(|_| cause))?;
        Self::fill(dir.path(), &objects, repository.format, state).at(dir.path())?;
        Ok(Self(dir))
    }

    fn fill(
        dir: &Path,
        objects: &Path,
        format: ObjectFormat,
        state: &GraphState,
    ) -> io::Result<()> {
        for name in ["objects", "objects/info", "refs", "info"] {
            fs::create_dir(dir.join(name))?;
        }
        let format = match format {
            ObjectFormat::Sha1 => "",
            ObjectFormat::Sha256 => {
                "repositoryFormatVersion = 1\n[extensions]\nobjectFormat = sha256\n"
            }
        };
        let [grafts, shallow, replace_refs] = state.as_files();
        for (name, content) in [
            ("HEAD", "ref: refs/heads/none\n"),
            ("config", &format!("[core]\nbare = true\ncompression = 0\n{format}")),
            ("info/attributes", "* !merge !diff\n"),
            ("objects/info/alternates", &quoted(objects)),
            ("info/grafts", &grafts),
            ("shallow", &shallow),
            ("packed-refs", &replace_refs),
        ] {
            // Even an empty `shallow` would keep git from its commit-graph.
            if !content.is_empty() {
                fs::write(dir.join(name), content)?;
            }
        }
        Ok(())
    }

    pub(super) fn path(&self) -> &Path {
        self.0.path()
    }

    /// Makes `git` run here, without the user's or the system's settings.
    pub(super) fn enclose(&self, git: &mut Command) {
        for (name, _) in env::vars_os() {
            let starts_with = |start: &&str| bytes_of(&name).starts_with(start.as_bytes());
            if starts_with(&"GIT_") && !HARMLESS.iter().any(starts_with) {
                git.env_remove(name);
            }
        }
        git.envs(["GIT_DIR", "HOME", "XDG_CONFIG_HOME"].map(|name| (name, self.path())));
        git.envs(["GIT_CONFIG_NOSYSTEM", "GIT_ATTR_NOSYSTEM"].map(|name| (name, "1")));
    }
}

/// As git reads a path that may hold any byte.
fn quoted(path: &Path) -> String {
    let mut text = String::from('"');
    bytes_of(path).iter().for_each(|byte| _ = write!(text, "\\{byte:03o}"));
    text + "\"\n"
}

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
        let scratch = Arc::new(Scratch::new(repository, state)?);
        let mut repository = repository.clone();
        repository.scratch = Some(scratch.clone());
        Ok(Self { repository, state, scratch, promisors: Promisors::new(settings) })
    }

    pub(super) fn start(&self, args: &[&str]) -> Result<Process> {
        self.repository.start_reader(self.state, args)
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
