//! The paths that were given, and the records under each.

use std::collections::HashMap;
use std::path::{self, Path, PathBuf};

use super::ledger::{self, Snapshot};
use crate::hash::walk::{Entry, Found, Kind};
use crate::hash::{Hasher, Walk};
use crate::support::sys::{self, bytes_of};

pub(super) struct Root {
    pub(super) given: PathBuf,
    /// `None` if nothing is there.
    pub(super) resolved: Option<PathBuf>,
    /// It was not given, but is a link that the walk follows from one that was.
    pub(super) is_link: bool,
    /// The common prefix of the ledger's names for the files in it, if they have one.
    prefix: Option<Vec<u8>>,
    records: Vec<u32>,
}

impl Root {
    pub(super) fn records(&self) -> impl Iterator<Item = usize> + Clone {
        self.records.iter().map(|number| *number as usize)
    }

    pub(super) fn path_of(&self, relative: &Path) -> PathBuf {
        match bytes_of(relative) {
            [] => self.given.clone(),
            relative => sys::join(&self.given, &sys::with_slashes(relative)),
        }
    }

    /// The ledger's name for an entry of the walk of this root.
    pub(super) fn name_of(&self, entry: &Entry, snapshot: &Snapshot, follows: bool) -> Vec<u8> {
        let (start, relative) = (self.resolved.as_ref().unwrap_or(&self.given), entry.relative());
        match (follows.then(|| sys::resolve(&entry.path).ok()).flatten(), &self.prefix) {
            (Some(resolved), _) => snapshot.name_for(&resolved),
            _ if entry.is_root() => snapshot.name_for(start),
            (None, Some(prefix)) => [prefix, bytes_of(&*relative)].concat(),
            (None, None) => snapshot.name_for(&sys::join(start, bytes_of(&*relative))),
        }
    }
}

/// A path, split into a root and the rest.
pub(super) struct Location<'a> {
    pub(super) root: usize,
    /// Where the root is, or where it was before a link took its place.
    pub(super) start: &'a Path,
    pub(super) relative: &'a Path,
}

pub(super) struct Roots {
    pub(super) all: Vec<Root>,
    by_path: HashMap<PathBuf, Vec<usize>>,
    /// The length of the longest key of `by_path`.
    max_len: usize,
}

impl Roots {
    /// `resolve` gives a path without links. A root for which it gives `None` has no records.
    pub(super) fn new(
        walk: &Walk,
        hasher: &Hasher,
        snapshot: &Snapshot,
        resolve: impl Fn(&Path) -> Option<PathBuf>,
    ) -> Self {
        let mut roots = Self { all: Vec::new(), by_path: HashMap::new(), max_len: 0 };
        for given in &walk.roots {
            roots.add(given, resolve(given), false, snapshot);
        }
        // Files are known by where they really are, which behind a link may be anywhere.
        let entries = walk.follow.then(|| walk.entries(hasher)).into_iter().flatten();
        let is_followed = |found: &Found| found.is_link && found.kind != Kind::Loop;
        for link in entries.filter(|entry| entry.found.as_ref().is_ok_and(is_followed)) {
            roots.add(&link.path, target_of(&link.path), true, snapshot);
        }
        roots
    }

    fn add(&mut self, given: &Path, resolved: Option<PathBuf>, is_link: bool, snapshot: &Snapshot) {
        // If the root is a link now, records under its own path date from when it was not. They belong
        // to the root too, and their files have moved or are missing.
        let spelled = resolved.as_ref().filter(|_| !is_link).and_then(|resolved| {
            let path = path::absolute(given).ok()?;
            (path != *resolved && path.iter().all(|name| name != "..")).then_some(path)
        });
        let mut records = Vec::new();
        for path in resolved.iter().cloned().chain(spelled) {
            // A known-bad record stands for no file, so it is under no root.
            let under = snapshot.under(&PathBuf::from_iter(&path)).into_iter();
            records
                .extend(under.filter(|at| !snapshot.records.is_known_bad(*at)).map(|at| at as u32));
            self.max_len = self.max_len.max(bytes_of(&path).len());
            self.by_path.entry(path).or_default().push(self.all.len());
        }
        let prefix = resolved.as_deref().and_then(|dir| snapshot.prefix_for(dir));
        self.all.push(Root { given: given.to_owned(), resolved, is_link, prefix, records });
    }

    /// For each record, whether it is under a root.
    pub(super) fn covered(&self, snapshot: &Snapshot) -> Vec<bool> {
        let mut covered = vec![false; snapshot.records.len()];
        self.all.iter().flat_map(Root::records).for_each(|number| covered[number] = true);
        covered
    }

    /// Each root that a resolved path is under, the nearest first.
    pub(super) fn locate<'a>(&'a self, path: &'a Path) -> impl Iterator<Item = Location<'a>> {
        let starts = path.ancestors().filter(|start| bytes_of(start).len() <= self.max_len);
        starts.filter_map(|start| Some((start, self.by_path.get(start)?))).flat_map(
            move |(start, roots)| {
                let relative = path.strip_prefix(start).unwrap_or(path);
                roots.iter().map(move |&root| Location { root, start, relative })
            },
        )
    }

    /// A resolved path as the user would write it: from the first root that has it, as that was given.
    pub(super) fn shown(&self, path: &Path) -> PathBuf {
        let first = self.locate(path).min_by_key(|at| at.root);
        first.map_or_else(|| path.to_owned(), |at| self.all[at.root].path_of(at.relative))
    }
}

/// Where a link leads, even if nothing is there now.
fn target_of(link: &Path) -> Option<PathBuf> {
    sys::resolve(link).ok().or_else(|| {
        let dir = sys::resolve(link.parent()?).ok()?;
        ledger::resolve(&dir.join(link.read_link().ok()?), false).ok()
    })
}
