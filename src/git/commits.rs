//! Reading commits' parents from git.

use super::ObjectId;
use super::objects::{Objects, receive_object};
use super::plumbing::{Process, unexpected};
use crate::{Error, ErrorKind, Result};

impl Objects<'_> {
    /// Calls `visit` with each commit that `tips` reach and `base` does not, and with its parents.
    /// Stops as soon as `visit` returns true, and says whether it did.
    pub(super) fn list_commits(
        &self,
        tips: &[ObjectId],
        base: Option<ObjectId>,
        mut visit: impl FnMut(ObjectId, Vec<ObjectId>) -> bool,
    ) -> Result<bool> {
        let requests =
            tips.iter().map(ObjectId::to_string).chain(base.map(|base| format!("^{base}")));
        let git = self.start(&["rev-list", "--parents", "--stdin"])?.feed_lines(requests)?;
        git.for_each_line_until(|line| {
            let words = line.split(|&byte| byte == b' ');
            let mut ids = words.map(|word| self.repository.format.split_id(word).map(|(id, _)| id));
            let (commit, parents) =
                ids.next().flatten().zip(ids.collect()).ok_or_else(|| unexpected(line))?;
            Ok(visit(commit, parents))
        })
    }

    /// Asks a running `git cat-file --batch` for one commit's parents. It applies replace refs, but
    /// not grafts.
    pub(super) fn parents(
        &self,
        cat_file: &mut Process,
        commit: ObjectId,
    ) -> Result<Vec<ObjectId>> {
        let mut content = Vec::new();
        cat_file.send(format!("{commit}\n").as_bytes())?;
        if receive_object(cat_file, &mut content)?.as_deref() != Some("commit") {
            return Err(not_a_commit(commit));
        }
        if let Some(parents) = self.state.grafted_parents(&commit) {
            return Ok(parents.to_vec());
        }
        // The parents are the lines right after the tree's; a message may have such lines too.
        let lines = content.split(|&byte| byte == b'\n').skip(1);
        let parse =
            |digits| self.repository.format.split_id(digits).ok_or_else(|| unexpected(digits));
        let parents = lines.map_while(|line| line.strip_prefix(b"parent "));
        parents.map(|digits| Ok(parse(digits)?.0)).collect()
    }
}

pub(super) fn not_a_commit(id: ObjectId) -> Error {
    Error::new(ErrorKind::Git, format!("{id} is missing or is not a commit"))
}
