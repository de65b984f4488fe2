//! Keeping a current snapshot of a store's directory.

use std::io;
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;

use super::directory::{Directory, Listing};
use super::format::names::{Name, Span};
use super::format::record::Address;
use super::limits::Limits;
use super::read::load::{Loaded, ViewLoader};
use super::read::view::View;
use super::retry::{Attempt, Failure};
use super::v1;
use crate::support::sync::lock;

/// A handle relies for this long on having checked which file is the head. Opening a store takes
/// about as long, so a writer seldom has to wait it out.
const LEASE: Duration = Duration::from_micros(50);

/// Other processes would have to get in the way this often in a row for a call to fail.
const MAX_ATTEMPTS: usize = 1000;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Access {
    #[default]
    ReadWrite,
    /// Lookups change no file until the first change is asked for.
    Inspect,
    ReadOnly,
    /// Fills the log of this id from a store of version 1, which other handles still see.
    Migrate(u64),
}

pub(super) enum Content {
    /// There is no log, or a damaged one. It remembers how far this handle has read a log.
    Empty(Option<(u64, Address)>),
    V1(Arc<v1::Log>),
    Log(Box<View>),
}

/// The directory as one listing found it.
pub(super) struct Snapshot {
    pub(super) directory: Directory,
    pub(super) listing: Listing,
    pub(super) content: Content,
    /// When the lease ends, in nanoseconds since the handle was made.
    lease_end: AtomicU64,
    /// This handle has changed the directory since.
    is_outdated: AtomicBool,
}

impl Snapshot {
    #[inline]
    pub(super) fn view(&self) -> Option<&View> {
        match &self.content {
            Content::Log(view) => Some(view),
            _ => None,
        }
    }

    /// Makes sure that it shows every change that had returned at the time `now`.
    #[inline]
    fn catch_up(&self, now: u64) -> Attempt<()> {
        if now >= self.lease_end.load(Ordering::Relaxed) {
            self.renew_lease(now)?;
        }
        self.view().map_or(Ok(()), View::catch_up)
    }

    #[cold]
    fn renew_lease(&self, now: u64) -> Attempt<()> {
        let is_current = match &self.content {
            _ if self.is_outdated.load(Ordering::Relaxed) => false,
            Content::Empty(_) => false,
            Content::V1(_) => {
                let (_, listing) = Directory::open(&self.directory.path)?;
                listing.is_v1() && listing.v1 == self.listing.v1
            }
            Content::Log(view) => {
                !view.segments.head.is_inherited() && view.segments.head.is_last(&self.directory)?
            }
        };
        if !is_current {
            return Err(Failure::Retry);
        }
        self.lease_end.store(now + LEASE.as_nanos() as u64, Ordering::Relaxed);
        Ok(())
    }
}

/// Returns once every lease has ended that began before `moment`.
#[inline]
pub(super) fn outwait_leases(moment: Instant) {
    while moment.elapsed() < LEASE {
        std::hint::spin_loop();
    }
}

/// The last snapshot of one opened store, and what it takes to make the next.
pub(super) struct Snapshots {
    pub(super) path: Arc<Path>,
    pub(super) limits: Limits,
    pub(super) access: Access,
    may_write: AtomicBool,
    snapshot: ArcSwap<Snapshot>,
    created: Instant,
    /// Those that could not be removed.
    damaged_tables: Mutex<Vec<Span>>,
    /// The first trouble since the last flush.
    deferred_error: Mutex<Option<io::Error>>,
}

impl Snapshots {
    pub(super) fn new(path: Arc<Path>, limits: Limits, access: Access) -> Self {
        let snapshot = Snapshot {
            directory: Directory::unopened(&path),
            listing: Listing::default(),
            content: Content::Empty(None),
            lease_end: 0.into(),
            is_outdated: true.into(),
        };
        Self {
            path,
            limits,
            access,
            may_write: matches!(access, Access::ReadWrite | Access::Migrate(_)).into(),
            snapshot: ArcSwap::from_pointee(snapshot),
            created: Instant::now(),
            damaged_tables: Mutex::default(),
            deferred_error: Mutex::default(),
        }
    }

    #[inline]
    pub(super) fn may_write(&self) -> bool {
        self.may_write.load(Ordering::Relaxed)
    }

    /// Called before each change.
    #[inline]
    pub(super) fn require_write_access(&self) -> io::Result<()> {
        match self.access {
            Access::ReadOnly => {
                return Err(io::Error::new(io::ErrorKind::PermissionDenied, "opened read-only"));
            }
            Access::Inspect if !self.may_write.swap(true, Ordering::Relaxed) => self.invalidate(),
            _ => {}
        }
        Ok(())
    }

    #[inline]
    fn now(&self) -> u64 {
        let elapsed = self.created.elapsed();
        elapsed.as_secs() * 1_000_000_000 + u64::from(elapsed.subsec_nanos())
    }

    /// Does `work` on a current snapshot, and again on a new one for as long as it asks for that.
    #[inline]
    pub(super) fn with_snapshot<T>(
        &self,
        mut work: impl FnMut(&Arc<Snapshot>) -> Attempt<T>,
    ) -> io::Result<T> {
        let (now, mut attempts) = (self.now(), 0);
        loop {
            let snapshot = self.snapshot.load();
            let failure = match snapshot.catch_up(now).and_then(|()| work(&snapshot)) {
                Ok(done) => return Ok(done),
                Err(failure) => failure,
            };
            self.replace_snapshot(&snapshot, failure, &mut attempts)?;
        }
    }

    /// As [`Snapshots::with_snapshot`], for work that has nothing to do without a log.
    pub(super) fn with_view<T: Default>(
        &self,
        mut work: impl FnMut(&View) -> Attempt<T>,
    ) -> io::Result<T> {
        self.with_snapshot(|snapshot| snapshot.view().map_or(Ok(T::default()), &mut work))
    }

    /// The last snapshot, which may be outdated.
    pub(super) fn last_snapshot(&self) -> Arc<Snapshot> {
        self.snapshot.load_full()
    }

    /// Makes the next call list the directory again.
    pub(super) fn invalidate(&self) {
        let snapshot = self.snapshot.load();
        snapshot.is_outdated.store(true, Ordering::Relaxed);
        snapshot.lease_end.store(0, Ordering::Relaxed);
    }

    #[cold]
    fn replace_snapshot(
        &self,
        old: &Arc<Snapshot>,
        mut failure: Failure,
        attempts: &mut usize,
    ) -> io::Result<()> {
        loop {
            *attempts += 1;
            match failure {
                Failure::Retry if *attempts < MAX_ATTEMPTS => {}
                Failure::DamagedIndex(span) if *attempts < MAX_ATTEMPTS => {
                    self.discard_table(old, span)?
                }
                _ => return Err(failure.into()),
            }
            // Threads may race to do this, so that none waits for another.
            if !Arc::ptr_eq(old, &self.snapshot.load()) {
                return Ok(());
            }
            match self.take_snapshot(old) {
                Ok(new) => return Ok(_ = self.snapshot.compare_and_swap(old, Arc::new(new))),
                Err(next) => failure = next,
            }
        }
    }

    fn discard_table(&self, snapshot: &Snapshot, span: Span) -> io::Result<()> {
        log::warn!("{}: the index is damaged, and is made again", crate::escaped(&*self.path));
        let (directory, _) = Directory::open(&snapshot.directory.path)?;
        if !self.may_write() || directory.remove(Name::Index(span)).is_err() {
            lock(&self.damaged_tables).push(span);
        }
        Ok(())
    }

    fn take_snapshot(&self, old: &Snapshot) -> Attempt<Snapshot> {
        let lease_end = self.now() + LEASE.as_nanos() as u64;
        let (directory, listing) = Directory::open(&self.path)?;
        let content = match (self.access, listing.is_v1()) {
            (Access::Migrate(_), false) => return Err(io::Error::other("already migrated").into()),
            (Access::Migrate(_), true) | (_, false) => self.load_log(&directory, &listing, old)?,
            (_, true) => Content::V1(Arc::new(v1::Log::load(&self.path, &listing.v1)?)),
        };
        Ok(Snapshot {
            directory,
            listing,
            content,
            lease_end: lease_end.into(),
            is_outdated: false.into(),
        })
    }

    fn load_log(
        &self,
        directory: &Directory,
        listing: &Listing,
        old: &Snapshot,
    ) -> Attempt<Content> {
        let reached = match &old.content {
            Content::Empty(reached) => *reached,
            Content::V1(_) => None,
            Content::Log(view) => Some((view.id(), view.reached())),
        };
        let damaged_tables = &lock(&self.damaged_tables).clone();
        let (previous, may_write) = (old.view(), self.may_write());
        let loaded =
            ViewLoader { directory, listing, previous, reached, damaged_tables, may_write }
                .load()?;
        let lost = match &loaded {
            Loaded::View(view) => view.lost,
            Loaded::NoLog => None,
            Loaded::Damaged(address) => {
                Some(*address).filter(|_| old.listing.names != listing.names)
            }
        };
        if let Some(address) = lost {
            let path = directory.path_of(Name::Segment(address.segment()));
            log::warn!("{}: damaged, so it and all before it are dropped", crate::escaped(&path));
        }
        Ok(match loaded {
            Loaded::View(view) if !matches!(self.access, Access::Migrate(id) if id != view.id()) => {
                Content::Log(view)
            }
            _ => Content::Empty(reached),
        })
    }

    /// Logs trouble that a call cannot return, and keeps it for the next flush.
    pub(super) fn defer_error(&self, cause: io::Error) {
        let message = cause.to_string();
        let is_first = {
            let mut trouble = lock(&self.deferred_error);
            trouble.is_none() && trouble.replace(cause).is_none()
        };
        if is_first {
            log::warn!("{}: {message}", crate::escaped(&*self.path));
        }
    }

    pub(super) fn take_deferred_error(&self) -> io::Result<()> {
        lock(&self.deferred_error).take().map_or(Ok(()), Err)
    }
}
