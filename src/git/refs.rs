//! Listing refs, and comparing their names as the repository's disk does.
//!
//! Git keeps refs in files. On a disk that ignores case, `Develop` therefore finds the branch
//! `develop`, and `feature/two` is listed as `Feature/two` if that directory was there first.

use std::ffi::OsString;

use super::plumbing::os_string;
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
        let refs = self.refs(names)?;
        let find = |name: &Vec<u8>| refs.iter().find(|found| self.is_same_name(&found.name, name));
        Ok(names.iter().filter_map(find).map(|found| found.name.clone()).collect())
    }

    /// The refs that have one of these full names or lie below one, in the order of their names.
    pub(super) fn refs(&self, names: &[Vec<u8>]) -> Result<Vec<Ref>> {
        let args = ["for-each-ref", "--format=%(objectname)%(refname) %(symref)"].into_iter();
        let args = args
            .chain(self.ignores_case.then_some("--ignore-case"))
            .chain(["--"])
            .map(OsString::from);
        let git = self.start(args.chain(names.iter().map(|name| os_string(name))))?;
        let parse = |(id, rest): (ObjectId, Vec<u8>)| {
            let mut words = rest.split(|byte| *byte == b' ').map(<[u8]>::to_vec);
            let name = words.next().unwrap_or_default();
            Ref { name, id, points_to: words.find(|word| !word.is_empty()) }
        };
        let mut refs = Vec::from_iter(git.id_lines(self.format)?.into_iter().map(parse));
        // `--ignore-case` also changes git's order.
        refs.sort_by(|one, other| one.name.cmp(&other.name));
        Ok(refs)
    }

    /// A form of `name` that is equal for all spellings of one ref.
    pub(super) fn fold_name(&self, name: &[u8]) -> Vec<u8> {
        match self.ignores_case {
            true => String::from_utf8_lossy(name).to_uppercase().into_bytes(),
            false => name.to_vec(),
        }
    }

    pub(super) fn is_same_name(&self, one: &[u8], other: &[u8]) -> bool {
        one == other || (self.ignores_case && self.fold_name(one) == self.fold_name(other))
    }
}
