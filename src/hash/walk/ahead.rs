//! Listing directories before the walk comes to them, on whichever thread is free.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};

use super::listing::{Lineage, Listing, Scope};
use super::{Found, Kind};
use crate::support::sync::lock;
use crate::support::sys::{self, bytes_of};

/// Helpers pause while this many entries wait, which is about 3 MB. A listing holds no descriptor.
const MAX_WAITING: usize = 32 << 10;

/// Called with each directory just before it is read.
pub(crate) type BeforeListing = Arc<dyn Fn(&Path) + Send + Sync>;

pub(super) struct Ahead {
    scope: Arc<Scope>,
    before_listing: Option<BeforeListing>,
    state: Mutex<State>,
    has_listed: Condvar,
}

/// Directories go by their paths with a slash at the end, which is the order of the walk.
#[derive(Default)]
struct State {
    unlisted: BTreeMap<Vec<u8>, Job>,
    listed: BTreeMap<Vec<u8>, io::Result<Listing>>,
    /// The entries in `listed`.
    waiting: usize,
    helpers: usize,
    is_abandoned: bool,
}

struct Job {
    path: PathBuf,
    found: Found,
    parent: Option<Arc<Lineage>>,
}

fn key_of(path: &Path) -> Vec<u8> {
    [bytes_of(path), b"/"].concat()
}

fn len_of(listing: &io::Result<Listing>) -> usize {
    1 + listing.as_ref().map_or(0, |listing| listing.children.len())
}

impl State {
    fn next_job(&mut self) -> Option<(Vec<u8>, Job)> {
        (self.waiting < MAX_WAITING && !self.is_abandoned).then(|| self.unlisted.pop_first())?
    }
}

impl Ahead {
    pub(super) fn new(scope: Arc<Scope>, before_listing: Option<BeforeListing>) -> Arc<Self> {
        Arc::new(Self {
            scope,
            before_listing,
            state: Mutex::default(),
            has_listed: Condvar::new(),
        })
    }

    /// Adds the directory that a walk starts at, or a link to one. Those under it follow by themselves.
    pub(super) fn add(&self, path: PathBuf, found: Found, parent: Option<Arc<Lineage>>) {
        lock(&self.state).unlisted.insert(key_of(&path), Job { path, found, parent });
    }

    /// The listing of the directory that the walk has come to.
    pub(super) fn take(self: &Arc<Self>, path: &Path) -> io::Result<Listing> {
        let (key, mut state) = (key_of(path), lock(&self.state));
        loop {
            if let Some(listing) = state.listed.remove(&key) {
                state.waiting -= len_of(&listing);
                self.call_helpers(&mut state);
                return listing;
            }
            // Rather than wait for another thread to finish this directory, list a later one.
            state = match state.unlisted.remove_entry(&key).or_else(|| state.next_job()) {
                Some(job) => self.list(state, job),
                None => self.has_listed.wait(state).unwrap_or_else(PoisonError::into_inner),
            };
        }
    }

    pub(super) fn abandon(&self) {
        lock(&self.state).is_abandoned = true;
    }

    fn list<'a>(
        self: &'a Arc<Self>,
        state: MutexGuard<'a, State>,
        (key, job): (Vec<u8>, Job),
    ) -> MutexGuard<'a, State> {
        drop(state);
        self.before_listing.iter().for_each(|before_listing| before_listing(&job.path));
        let listing = self.scope.list(&job.path, job.found, job.parent);
        let mut state = lock(&self.state);
        if let Ok(listing) = &listing {
            for child in &listing.children {
                if let Ok(found @ Found { kind: Kind::Dir, is_link: false, .. }) = child.found {
                    let path = sys::join(&job.path, listing.name_of(child));
                    state.unlisted.insert(
                        key_of(&path),
                        Job { path, found, parent: Some(Arc::clone(&listing.lineage)) },
                    );
                }
            }
        }
        state.waiting += len_of(&listing);
        state.listed.insert(key, listing);
        self.has_listed.notify_one();
        self.call_helpers(&mut state);
        state
    }

    /// The walking thread works too, so it needs one helper fewer than there are workers.
    fn call_helpers(self: &Arc<Self>, state: &mut State) {
        let workers = &self.scope.workers;
        let has_work = state.unlisted.len() > state.helpers && state.waiting < MAX_WAITING / 2;
        if let Some(pool) =
            (has_work && state.helpers + 1 < workers.count()).then(|| workers.pool()).flatten()
        {
            state.helpers += 1;
            let ahead = Arc::clone(self);
            pool.spawn_fifo(move || {
                let mut state = lock(&ahead.state);
                while let Some(job) = state.next_job() {
                    state = ahead.list(state, job);
                }
                state.helpers -= 1;
            });
        }
    }
}
