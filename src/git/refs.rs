//! Listing refs.

use std::ffi::OsString;

use super::plumbing::{os_string, unexpected};
use super::{ObjectId, Repository};
use crate::Result;

pub(super) const HEADS: &[u8] = b"refs/heads/";
pub(super) const REMOTES: &[u8] = b"refs/remotes/";

pub(super) struct Ref {
    /// Its full name.
    pub(super) name: Vec<u8>,
    pub(super) id: ObjectId,
    /// If it is symbolic, the full name of the ref that it stands for.
    pub(super) points_to: Option<Vec<u8>>,
}

impl Repository {
    /// The local branches in the order of their names, each with its commit.
    ///
    /// # Errors
    /// If git fails.
    pub fn branches(&self) -> Result<Vec<(OsString, ObjectId)>> {
        let refs = self.refs(&[HEADS.to_vec()])?.into_iter();
        Ok(refs.map(|branch| (os_string(&branch.name[HEADS.len()..]), branch.id)).collect())
    }

    /// Those of these full names that a ref has, in the same order and as git lists them.
    pub(super) fn existing_refs(&self, names: &[Vec<u8>]) -> Result<Vec<Vec<u8>>> {
        let (refs, rules) = (self.refs(names)?, self.name_rules());
        let find = |name: &Vec<u8>| refs.iter().find(|found| rules.same(&found.name, name));
        Ok(names.iter().filter_map(find).map(|found| found.name.clone()).collect())
    }

    /// The refs that have one of these full names or lie below one, in the order of their names.
    pub(super) fn refs(&self, names: &[Vec<u8>]) -> Result<Vec<Ref>> {
        let args = ["for-each-ref", "--format=%(objectname)%(refname) %(symref)"].into_iter();
        let args = args.chain(self.name_rules().git_option()).chain(["--"]).map(OsString::from);
        let git = self.start(args.chain(names.iter().map(|name| os_string(name))))?;
        let mut refs = Vec::new();
        git.for_each_line(|line| {
            let (id, rest) = self.format.split_id(line).ok_or_else(|| unexpected(line))?;
            let mut words = rest.split(|byte| *byte == b' ').map(<[u8]>::to_vec);
            let name = words.next().unwrap_or_default();
            refs.push(Ref { name, id, points_to: words.find(|word| !word.is_empty()) });
            Ok(())
        })?;
        // `--ignore-case` also changes git's order.
        refs.sort_by(|one, other| one.name.cmp(&other.name));
        Ok(refs)
    }
}
