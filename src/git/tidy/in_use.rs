//! The branches that some worktree depends on.

use std::fs;

use hashbrown::HashSet;

use crate::Result;
use crate::error::AtPath;
use crate::git::Repository;
use crate::git::refs::HEADS;
use crate::git::repository::read_if_present;
use crate::support::sys::is_absent;

/// Where a worktree whose HEAD is detached for a while names the branches that it will come back to
/// or move. Git has no command that lists these.
const STATE_FILES: [&str; 4] = [
    "rebase-merge/head-name",
    "rebase-merge/update-refs",
    "rebase-apply/head-name",
    "BISECT_START",
];

impl Repository {
    /// A set that has their folded full names. It may have other text too.
    pub(super) fn branches_in_use(&self) -> Result<HashSet<Vec<u8>>> {
        let mut names = Vec::new();
        for line in self.start(["worktree", "list", "--porcelain"])? {
            names.extend(line?.strip_prefix(b"branch ").map(<[u8]>::to_vec));
        }
        // That list leaves out the HEAD of a bare repository.
        names.extend(self.output(["symbolic-ref", "--quiet", "main-worktree/HEAD"]));

        let (linked, mut git_dirs) =
            (self.common_dir.join("worktrees"), vec![self.common_dir.clone()]);
        match fs::read_dir(&linked) {
            Err(cause) if is_absent(&cause) => {}
            entries => {
                for entry in entries.at(&linked)? {
                    git_dirs.push(entry.at(&linked)?.path());
                }
            }
        }
        for path in git_dirs.iter().flat_map(|dir| STATE_FILES.map(|name| dir.join(name))) {
            for line in read_if_present(&path)?.split(|byte| *byte == b'\n') {
                // A bisection has the short name.
                names.extend([line.to_vec(), [HEADS, line].concat()]);
            }
        }
        Ok(names.iter().map(|name| self.fold_name(name)).collect())
    }
}
