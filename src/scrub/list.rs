//! What a ledger remembers, without reading the files.

use std::mem;
use std::path::{self, Path, PathBuf};
use std::time::{SystemTime, UNIX_EPOCH};

use super::Ledger;
use super::ledger::{self, is_displaced};
use super::roots::{Root, Roots};
use crate::hash::walk::Tree;
use crate::hash::{Digest, Hasher, Walk};
use crate::support::{clock, sys};
use crate::{Error, Result};

/// A file in a [`Ledger`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Remembered {
    /// The file, starting from a root as that was given.
    pub path: PathBuf,
    /// The digest of its good content.
    pub digest: Digest,
    /// Whether it was corrupt or suspect when it was last read.
    pub is_damaged: bool,
    /// Whether it has been reported missing.
    pub is_missing: bool,
    /// Whether it is missing and another file is listed for it: one that has taken its path, or a copy.
    pub is_displaced: bool,
    /// When a scrub last found the good content. `None` if none has.
    pub verified: Option<SystemTime>,
}

impl Ledger {
    /// Calls `visit` with each file that is remembered under the roots of `walk` and that it does not
    /// exclude. Where roots overlap, a file comes under the first that has it. No file is read, and
    /// none need be there. A root under which nothing is remembered is passed as an error.
    ///
    /// # Errors
    /// If the ledger is damaged or does not exist, or the first that `visit` returns.
    pub fn list<E: From<Error>>(
        &self,
        walk: &Walk,
        mut visit: impl FnMut(Result<Remembered>) -> Result<(), E>,
    ) -> Result<(), E> {
        let snapshot = self.read_with_former()?;
        if snapshot.is_new {
            return Err(Error::missing(&snapshot.file).context("there is no ledger").into());
        }
        let hasher = Hasher::new();
        let roots = Roots::new(walk, &hasher, &snapshot, resolve);
        let mut is_listed = vec![false; snapshot.records.len()];
        for (index, root) in roots.all.iter().enumerate() {
            let is_within = |other: &&Root| other.is_link && other.given.starts_with(&root.given);
            let has_none = |root: &Root| root.records().next().is_none();
            if !root.is_link && has_none(root) && roots.all.iter().filter(is_within).all(has_none) {
                visit(Err(Error::invalid("nothing is remembered here").at(&root.given)))?;
            }
            let mut tree = Tree::new(walk, &root.given, &hasher);
            for number in root.records() {
                let (name, path) = (snapshot.records.name(number), snapshot.path(number));
                let at = roots.locate(&path).find(|at| at.root == index);
                let Some(at) = at.filter(|at| !tree.excludes(at.relative)) else { continue };
                if mem::replace(&mut is_listed[number], true) {
                    continue;
                }
                let known = snapshot.records.baseline(number);
                let leads_elsewhere = || sys::resolve(&path).is_ok_and(|target| target != path);
                visit(Ok(Remembered {
                    path: root.path_of(at.relative),
                    digest: known.digest,
                    is_damaged: known.bad_digest != 0,
                    is_missing: known.is_missing,
                    is_displaced: is_displaced(name)
                        || walk.follow && known.is_missing && leads_elsewhere(),
                    verified: (known.verified_at > 0)
                        .then(|| UNIX_EPOCH + clock::duration(known.verified_at)),
                }))?;
            }
        }
        Ok(())
    }
}

/// The path without links, as far as it exists.
fn resolve(path: &Path) -> Option<PathBuf> {
    let absolute = path::absolute(path).ok()?;
    Some(ledger::resolve(&absolute, false).unwrap_or(absolute))
}
