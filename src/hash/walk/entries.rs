//! Going through a tree in order.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use super::ahead::{Ahead, BeforeListing};
use super::linked::{Linked, Way};
use super::listing::{Lineage, Listing, Scope};
use super::{Entry, Found, Kind};
use crate::Error;
use crate::support::sys::{self, bytes_of};

pub(super) struct Start {
    pub(super) path: PathBuf,
    pub(super) found: io::Result<Found>,
    pub(super) parent: Option<Arc<Lineage>>,
}

struct Frame {
    path: PathBuf,
    listing: Listing,
    next: usize,
}

/// Everything at and under one place. A directory that cannot be listed comes twice: as a directory,
/// then as an error.
pub(crate) struct Entries {
    ahead: Arc<Ahead>,
    root_len: usize,
    start: Option<Start>,
    /// The directory that was yielded last.
    entering: Option<PathBuf>,
    stack: Vec<Frame>,
    linked: Linked,
}

impl Entries {
    pub(super) fn new(
        scope: Arc<Scope>,
        start: Option<Start>,
        before_listing: Option<BeforeListing>,
    ) -> Self {
        let root_len = bytes_of(&scope.root).len();
        Self {
            linked: Linked::new(scope.each_dir_once),
            ahead: Ahead::new(scope, before_listing),
            root_len,
            start,
            entering: None,
            stack: Vec::new(),
        }
    }

    fn entry(&mut self, path: PathBuf, found: io::Result<Found>) -> Entry {
        if let Ok(Found { kind: Kind::Dir, .. }) = found {
            self.entering = Some(path.clone());
        }
        Entry {
            found: found.map_err(|cause| Error::io(&path, cause)),
            path,
            root_len: self.root_len,
        }
    }
}

impl Iterator for Entries {
    type Item = Entry;

    fn next(&mut self) -> Option<Entry> {
        if let Some(Start { path, found, parent }) = self.start.take() {
            if let Ok(dir @ Found { kind: Kind::Dir, .. }) = found {
                self.ahead.add(path.clone(), dir, parent);
            }
            return Some(self.entry(path, found));
        }
        if let Some(path) = self.entering.take() {
            match self.ahead.take(&path) {
                Ok(listing) => self.stack.push(Frame { path, listing, next: 0 }),
                Err(cause) => return Some(self.entry(path, Err(cause))),
            }
        }
        while self.stack.pop_if(|frame| frame.next == frame.listing.children.len()).is_some() {}
        let Frame { path, listing, next } = self.stack.last_mut()?;
        let child = &mut listing.children[*next];
        let mut found = std::mem::replace(&mut child.found, Err(io::ErrorKind::Other.into()));
        let name = listing.name_of(&listing.children[*next]);
        let path = sys::join(path, name);
        *next += 1;
        // Decided here and not ahead, so that the order of the walk says which link is the first.
        if let Ok(dir @ Found { kind: Kind::Dir, is_link: true, .. }) = &mut found {
            match self.linked.way(&listing.lineage.stat, name, &path, &dir.stat) {
                Way::Enter => {
                    self.ahead.add(path.clone(), *dir, Some(Arc::clone(&listing.lineage)))
                }
                Way::Pass => dir.kind = Kind::Link,
                Way::GiveUp(cause) => {
                    self.ahead.abandon();
                    let start = self.stack.drain(..).next()?.path;
                    return Some(self.entry(start, Err(cause)));
                }
            }
        }
        Some(self.entry(path, found))
    }
}

impl Drop for Entries {
    fn drop(&mut self) {
        self.ahead.abandon();
    }
}
