//! Whether a merge commit holds a change of its own.

use std::ffi::OsStr;
use std::{env, fs, io};

use super::plumbing::Process;
use super::{GraphState, ObjectId, Repository};
use crate::Result;
use crate::support::sys::bytes_of;

impl Repository {
    /// Whether merging the parents again gives the commit's tree without a conflict. In any doubt,
    /// as for an octopus or a git before 2.38, it does not.
    pub(super) fn is_plain_merge(
        &self,
        state: &GraphState,
        commit: ObjectId,
        parents: &[ObjectId],
    ) -> bool {
        let &[first, second] = parents else { return false };
        let recorded = self
            .start_reader(state, &["rev-parse", &format!("{commit}^{{tree}}")])
            .and_then(Process::output);
        matches!((self.merge_again(state, first, second), recorded), (Ok(merged), Ok(recorded)) if merged == recorded)
    }

    /// The objects that a merge makes go to a scratch directory, so the repository is not written to.
    fn merge_again(
        &self,
        state: &GraphState,
        first: ObjectId,
        second: ObjectId,
    ) -> Result<Vec<u8>> {
        let objects = env::var_os("GIT_OBJECT_DIRECTORY")
            .map_or_else(|| self.common_dir.join("objects"), |dir| self.dir.join(dir));
        let scratch = scratch_over(objects.as_os_str())?;
        let mut git = self.reader(
            state,
            &["merge-tree", "--write-tree", &first.to_string(), &second.to_string()],
        );
        git.env("GIT_OBJECT_DIRECTORY", scratch.path());
        Process::start(git, &self.dir)?.output()
    }
}

fn scratch_over(objects: &OsStr) -> io::Result<tempfile::TempDir> {
    let scratch = tempfile::tempdir()?;
    fs::create_dir(scratch.path().join("info"))?;
    fs::write(scratch.path().join("info/alternates"), [bytes_of(objects), b"\n"].concat())?;
    Ok(scratch)
}
