//! Going through a tree in order.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use super::ahead::{Ahead, BeforeListing};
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
}

impl Entries {
    pub(super) fn new(
        scope: Arc<Scope>,
        start: Option<Start>,
        before_listing: Option<BeforeListing>,
    ) -> Self {
        let root_len = bytes_of(&scope.root).len();
        Self {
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
            if let Ok(Found { kind: Kind::Dir, stat, .. }) = found {
                self.ahead.add(path.clone(), stat, parent);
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
        let path = sys::join(path, listing.name_of(&listing.children[*next]));
        let found =
            std::mem::replace(&mut listing.children[*next].found, Err(io::ErrorKind::Other.into()));
        *next += 1;
        Some(self.entry(path, found))
    }
}

impl Drop for Entries {
    fn drop(&mut self) {
        self.ahead.abandon();
    }
}
