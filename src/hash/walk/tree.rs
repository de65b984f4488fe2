//! Starting a walk anywhere under its root.

use std::io;
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;

use super::ahead::BeforeListing;
use super::entries::{Entries, Start};
use super::listing::{Lineage, Scope};
use super::{Found, Kind, Walk};
use crate::hash::Hasher;
use crate::support::sys::{self, Dir, Links, bytes_of};

/// One root of a walk. It keeps the root's ignore rules, so a later scan needs a new one to see edits to them.
pub(crate) struct Tree {
    scope: Arc<Scope>,
    root: Option<Arc<Lineage>>,
}

impl Tree {
    pub(crate) fn new(walk: &Walk, root: &Path, hasher: &Hasher) -> Self {
        Self { scope: Arc::new(Scope::new(walk, root, hasher)), root: None }
    }

    /// What a whole walk would find at and under `relative`.
    pub(crate) fn entries_at(
        &mut self,
        relative: &Path,
        before_listing: Option<BeforeListing>,
    ) -> Entries {
        let start = self.start_at(relative);
        Entries::new(Arc::clone(&self.scope), start, before_listing)
    }

    /// Whether a file at `relative`, which need not exist, would be excluded or ignored.
    pub(crate) fn excludes(&mut self, relative: &Path) -> bool {
        let Ok(mut lineage) = self.root() else { return false };
        let (mut dir, mut exists) = (self.scope.root.clone(), true);
        let mut names = relative.components().peekable();
        while let Some(name) = names.next() {
            let Component::Normal(name) = name else { return false };
            let (path, is_dir) = (sys::join(&dir, bytes_of(name)), names.peek().is_some());
            let stat =
                |links| if links == Links::Follow { sys::stat(&path) } else { sys::lstat(&path) };
            // Only ignore rules need the disk.
            let found = (exists && is_dir && lineage.rules.is_some())
                .then(|| self.scope.classify(stat).ok().filter(|found| found.kind == Kind::Dir))
                .flatten();
            exists = found.is_some();
            let found = found.unwrap_or(Found::of(lineage.stat));
            if self.scope.excludes(&dir, &lineage, bytes_of(name), is_dir, found.is_link) {
                return true;
            }
            lineage = self.scope.enter(&path, found, Some(lineage), |_| exists);
            dir = path;
        }
        false
    }

    fn root(&mut self) -> io::Result<Arc<Lineage>> {
        let root = match self.root.take() {
            Some(root) => root,
            None => self.scope.enter(
                &self.scope.root,
                Found::of(sys::stat(&self.scope.root)?),
                None,
                |_| true,
            ),
        };
        Ok(Arc::clone(self.root.insert(root)))
    }

    /// `None` if a whole walk would not come to `relative`.
    fn start_at(&mut self, relative: &Path) -> Option<Start> {
        let path: PathBuf = self.scope.root.clone();
        let mut start = Start { found: sys::stat(&path).map(Found::of), path, parent: None };
        for name in relative.iter().map(bytes_of) {
            let Ok(above) = start.found else { break };
            let lineage = match start.parent {
                _ if above.kind != Kind::Dir => return None,
                None => self.root().ok()?,
                parent => self.scope.enter(&start.path, above, parent, |_| true),
            };
            start = match Dir::open(&start.path) {
                Ok(dir) => Start {
                    found: self.scope.stat_child(&dir, &start.path, &lineage, name, None)?,
                    path: sys::join(&start.path, name),
                    parent: Some(lineage),
                },
                Err(cause) => Start { found: Err(cause), path: start.path, parent: None },
            };
        }
        Some(start)
    }
}
