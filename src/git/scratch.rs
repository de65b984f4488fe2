//! The temporary repository in which branches are judged.

use std::fmt::Write;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs, io};

use tempfile::TempDir;

use super::plumbing::unquote;
use super::{GraphState, ObjectFormat, Repository};
use crate::Result;
use crate::error::AtPath;
use crate::support::sys::{bytes_of, path_of};

/// Git's environment variables that change no answer. All others are removed.
const HARMLESS: [&str; 4] =
    ["GIT_ALTERNATE_OBJECT_DIRECTORIES", "GIT_EXEC_PATH", "GIT_FLUSH", "GIT_TRACE"];

/// An empty bare repository that borrows another's objects, and has its grafts and replace refs.
/// What a merge writes stays in it, and it has no remote that git could fetch from unasked.
#[derive(Debug)]
pub(super) struct Scratch(TempDir);

impl Scratch {
    pub(super) fn new(repository: &Repository, state: &GraphState) -> Result<Self> {
        let Repository { dir, common_dir, format, .. } = repository;
        let objects: PathBuf = env::var_os("GIT_OBJECT_DIRECTORY")
            .map_or_else(|| common_dir.join("objects"), |objects| dir.join(objects));
        let dir = private_temp_dir(common_dir)?;
        Self::fill(dir.path(), &objects, *format, state).at(dir.path())?;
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
            // Without a format version, git does not read `core.bare` either.
            ObjectFormat::Sha1 => "repositoryFormatVersion = 0\n",
            ObjectFormat::Sha256 => {
                "repositoryFormatVersion = 1\n[extensions]\nobjectFormat = sha256\n"
            }
        };
        let [grafts, shallow, replace_refs] = state.as_files();
        for (name, content) in [
            ("HEAD", "ref: refs/heads/none\n"),
            ("config", &format!("[core]\nbare = true\ncompression = 0\n{format}")),
            ("info/attributes", "* !merge !diff\n"),
            ("objects/info/alternates", &alternates(objects)),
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

    /// Makes `git` run here, without the user's or the system's settings.
    pub(super) fn enclose(&self, git: &mut Command) {
        for (name, _) in env::vars_os() {
            let starts_with = |start: &&str| bytes_of(&name).starts_with(start.as_bytes());
            if starts_with(&"GIT_") && !HARMLESS.iter().any(starts_with) {
                git.env_remove(name);
            }
        }
        git.envs(["GIT_DIR", "HOME", "XDG_CONFIG_HOME"].map(|name| (name, self.0.path())));
        git.envs(["GIT_CONFIG_NOSYSTEM", "GIT_ATTR_NOSYSTEM"].map(|name| (name, "1")));
    }
}

/// A temporary directory that other users cannot read, since merges write the repository's files
/// there. It is in `common_dir` if the system's place for it cannot be written.
pub(super) fn private_temp_dir(common_dir: &Path) -> io::Result<TempDir> {
    let mut builder = tempfile::Builder::new();
    builder.prefix("tmp_mtac_");
    #[cfg(unix)]
    builder.permissions(std::os::unix::fs::PermissionsExt::from_mode(0o700));
    builder.tempdir().or_else(|cause| builder.tempdir_in(common_dir).map_err(|_| cause))
}

/// The lines of an `alternates` file that leads to `objects`. Git follows only six levels of
/// alternates. Listing those of `objects` first keeps each at the level that it has there.
fn alternates(objects: &Path) -> String {
    let listed = fs::read(objects.join("info/alternates")).unwrap_or_default();
    let lines = listed.split(|byte| *byte == b'\n');
    let paths = lines.filter(|line| !line.is_empty() && !line.starts_with(b"#")).map(unquote);
    paths.map(|path| quoted(&objects.join(path_of(&path)))).chain([quoted(objects)]).collect()
}

/// A path as a line in git's C-style quotes, which can hold any byte.
fn quoted(path: &Path) -> String {
    let mut text = String::from('"');
    bytes_of(path).iter().for_each(|byte| _ = write!(text, "\\{byte:03o}"));
    text + "\"\n"
}
