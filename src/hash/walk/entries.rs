//! Going through a tree in order, while other threads list the directories that come next.

use std::collections::VecDeque;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use super::listing::{Lineage, Listing, Scope};
use super::{Entry, Found, Kind};
use crate::Error;
use crate::support::stamp::Stat;
use crate::support::sync::lock;
use crate::support::sys::{self, bytes_of};

/// The subdirectories of one directory that are listed ahead. A listing holds no descriptor.
const LOOK_AHEAD: usize = 16;

/// A directory to be listed by whichever thread gets to it first.
struct Job {
    path: PathBuf,
    stat: Stat,
    parent: Option<Arc<Lineage>>,
    progress: Mutex<Progress>,
}

enum Progress {
    Waiting,
    Listed(io::Result<Listing>),
    Taken,
}

impl Job {
    fn list(&self, scope: &Scope) -> io::Result<Listing> {
        scope.list(&self.path, self.stat, self.parent.clone())
    }

    /// Lists the directory, unless another thread has started to. Returns whether it did.
    fn help(&self, scope: &Scope) -> bool {
        let Ok(mut progress) = self.progress.try_lock() else { return false };
        let is_waiting = matches!(*progress, Progress::Waiting);
        if is_waiting {
            *progress = Progress::Listed(self.list(scope));
        }
        is_waiting
    }

    fn take(&self, scope: &Scope) -> io::Result<Listing> {
        match std::mem::replace(&mut *lock(&self.progress), Progress::Taken) {
            Progress::Listed(listing) => listing,
            Progress::Waiting | Progress::Taken => self.list(scope),
        }
    }
}

pub(super) struct Start {
    pub(super) path: PathBuf,
    pub(super) found: io::Result<Found>,
    pub(super) parent: Option<Arc<Lineage>>,
}

struct Frame {
    path: PathBuf,
    listing: Listing,
    /// The next child to yield, and the next to consider for listing ahead.
    next: usize,
    next_ahead: usize,
    ahead: VecDeque<Arc<Job>>,
}

/// Everything at and under one place. A directory that cannot be listed comes twice: as a directory,
/// then as an error.
pub(crate) struct Entries<F> {
    scope: Arc<Scope>,
    start: Option<Start>,
    /// The directory that was yielded last.
    entering: Option<Arc<Job>>,
    stack: Vec<Frame>,
    before_listing: F,
}

impl<F: FnMut(&Path)> Entries<F> {
    pub(super) fn new(scope: Arc<Scope>, start: Option<Start>, before_listing: F) -> Self {
        Self { scope, start, entering: None, stack: Vec::new(), before_listing }
    }

    fn entry(&self, path: PathBuf, found: io::Result<Found>) -> Entry {
        let found = found.map_err(|cause| Error::io(&path, cause));
        Entry { path, found, root_len: bytes_of(&self.scope.root).len() }
    }

    fn look_ahead(&mut self) {
        let Some(frame) = self.stack.last_mut() else { return };
        let children = &frame.listing.children;
        while let Some(child) =
            children.get(frame.next_ahead).filter(|_| frame.ahead.len() < LOOK_AHEAD)
        {
            frame.next_ahead += 1;
            let Ok(Found { kind: Kind::Dir, stat, .. }) = child.found else { continue };
            let path = sys::join(&frame.path, frame.listing.name_of(child));
            (self.before_listing)(&path);
            let parent = Some(Arc::clone(&frame.listing.lineage));
            let job = Arc::new(Job { path, stat, parent, progress: Mutex::new(Progress::Waiting) });
            // The first is wanted at once. A weak handle lets an abandoned walk end its jobs.
            if let Some(pool) =
                (!frame.ahead.is_empty()).then(|| self.scope.workers.pool()).flatten()
            {
                let (job, scope) = (Arc::downgrade(&job), Arc::clone(&self.scope));
                pool.spawn_fifo(move || _ = job.upgrade().map(|job| job.help(&scope)));
            }
            frame.ahead.push_back(job);
        }
    }

    fn enter(&mut self, job: &Job) -> io::Result<()> {
        // Rather than wait for another thread to finish this directory, list a later one.
        let mut later = self.stack.iter().rev().flat_map(|frame| &frame.ahead);
        while job.progress.try_lock().is_err() && later.any(|later| later.help(&self.scope)) {}
        let (path, listing) = (job.path.clone(), job.take(&self.scope)?);
        self.stack.push(Frame { path, listing, next: 0, next_ahead: 0, ahead: VecDeque::new() });
        self.look_ahead();
        Ok(())
    }
}

impl<F: FnMut(&Path)> Iterator for Entries<F> {
    type Item = Entry;

    fn next(&mut self) -> Option<Entry> {
        if let Some(Start { path, found, parent }) = self.start.take() {
            if let Ok(Found { kind: Kind::Dir, stat, .. }) = found {
                (self.before_listing)(&path);
                let progress = Mutex::new(Progress::Waiting);
                self.entering = Some(Arc::new(Job { path: path.clone(), stat, parent, progress }));
            }
            return Some(self.entry(path, found));
        }
        if let Some(job) = self.entering.take()
            && let Err(cause) = self.enter(&job)
        {
            return Some(self.entry(job.path.clone(), Err(cause)));
        }
        while self.stack.pop_if(|frame| frame.next == frame.listing.children.len()).is_some() {}
        let frame = self.stack.last_mut()?;
        let path =
            sys::join(&frame.path, frame.listing.name_of(&frame.listing.children[frame.next]));
        let child = &mut frame.listing.children[frame.next];
        frame.next += 1;
        let is_dir = child.is_dir();
        let found = std::mem::replace(&mut child.found, Err(io::ErrorKind::Other.into()));
        if is_dir {
            self.entering = frame.ahead.pop_front();
            self.look_ahead();
        }
        Some(self.entry(path, found))
    }
}
