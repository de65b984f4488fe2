//! The cache itself: pending changes over a snapshot of the disk.

use std::path::Path;
use std::sync::Arc;
use std::{fmt, process};

use super::backing::Backing;
use crate::engine::format::change::Action;
use crate::engine::format::header::{self, Header};
use crate::engine::read::batch::Batch;
use crate::engine::read::lazy::LazySnapshot;
use crate::engine::read::search;
use crate::engine::read::snapshot::Snapshot;
use crate::engine::write::merge;
use crate::engine::write::overlay::Overlay;
use crate::engine::write::pending::Pending;
use crate::engine::write::save::Goal;
use crate::support::paths::make_absolute;
use crate::{Error, ErrorKind, Key, Options, Result, Status, Token, Validity};

/// A cache whose width is chosen at run time, and whose values are borrowed bytes.
///
/// It behaves as [`Cache`](crate::Cache) does, and is saved when dropped. Width 0 makes a set.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// use mtac::{Key, RawCache, Validity};
///
/// let mut colours = RawCache::open(dir.path().join("colours"), 3, Validity::none())?;
/// colours.insert(Key::from_name("teal"), &[0, 128, 128])?;
/// assert_eq!(colours.get(&Key::from_name("teal")), Some(&[0, 128, 128][..]));
/// # Ok::<(), mtac::Error>(())
/// ```
pub struct RawCache {
    pub(super) backing: Arc<Backing>,
    /// The token under which the values in `changes` and `snapshot` are valid.
    pub(super) token: Option<Token>,
    /// Counts the changes of `token`, so that a change is noticed even if it has been undone.
    pub(super) epoch: u64,
    pub(in crate::engine) changes: Pending,
    pub(super) snapshot: LazySnapshot,
}

impl RawCache {
    /// A cache of `width`-byte values in the file at `path`, which is not touched until first use.
    ///
    /// # Errors
    /// If `width` is past [`MAX_WIDTH`](crate::MAX_WIDTH).
    pub fn open(
        path: impl AsRef<Path>,
        width: usize,
        validity: impl Into<Validity>,
    ) -> Result<Self> {
        Options::new().open_raw(path, width, validity)
    }

    /// The table at `path`, with whatever width and token it has. For tools that inspect tables.
    ///
    /// # Errors
    /// If the file is missing, unreadable or not a usable table.
    pub fn open_existing(path: impl AsRef<Path>) -> Result<Self> {
        Options::new().open_existing(path)
    }

    pub(super) fn new(
        path: Option<&Path>,
        width: usize,
        validity: Validity,
        options: &Options,
    ) -> Self {
        let path = path.map(make_absolute);
        let token = validity.token();
        let backing =
            Backing { path, width, validity, options: options.clone(), opened_by: process::id() };
        Self {
            backing: Arc::new(backing),
            token,
            epoch: 0,
            changes: Pending::new(width),
            snapshot: LazySnapshot::default(),
        }
    }

    #[inline]
    pub(super) fn snapshot(&self) -> &Snapshot {
        self.snapshot.get_or_load(|| self.backing.load(self.token, None))
    }

    /// The number of bytes in each value.
    pub fn width(&self) -> usize {
        self.backing.width
    }

    /// The token that the values hold under, if the validity function gave one.
    pub fn token(&self) -> Option<Token> {
        self.token
    }

    /// What was found on disk at first use, or at the last save or refresh.
    pub fn status(&self) -> Status {
        self.snapshot.status(|| self.backing.load(self.token, None))
    }

    /// The number of keys with an unsaved change.
    pub fn pending(&self) -> usize {
        self.changes.len()
    }

    /// The value of `key`, borrowed from the mapped file or the pending values.
    ///
    /// A program that edits the file in place, as `cp new table` does, changes borrowed bytes. Where
    /// that can happen, turn [`Options::mmap`] off.
    #[inline]
    pub fn get(&self, key: &Key) -> Option<&[u8]> {
        self.get_of_width(key, self.width())
    }

    /// `width` is the cache's; a typed cache passes it as a constant.
    #[inline(always)]
    pub(super) fn get_of_width(&self, key: &Key, width: usize) -> Option<&[u8]> {
        match self.snapshot.fast_path() {
            Some(fast_path) if !self.changes.may_hold(key) => fast_path.get(key, width),
            _ => self.get_on_slow_path(key)?.get(..width),
        }
    }

    #[cold]
    #[inline(never)]
    fn get_on_slow_path(&self, key: &Key) -> Option<&[u8]> {
        let snapshot = self.snapshot();
        self.snapshot.try_to_make_fast_path();
        self.changes
            .get(key)
            .map_or_else(|| snapshot.get(key), |change| change.apply(|| snapshot.peek(key)))
    }

    /// As [`Cache::get_many`](crate::Cache::get_many).
    pub fn get_many<'a>(&'a self, keys: &[Key]) -> impl ExactSizeIterator<Item = Option<&'a [u8]>> {
        let mut batch = Batch::new(self.snapshot(), keys, self.width());
        keys.iter()
            .enumerate()
            .map(move |(position, key)| self.apply_pending(key, batch.get(position, self.width())))
    }

    /// The value of `key`, given the one that is saved.
    #[inline(always)]
    pub(super) fn apply_pending<'a>(
        &'a self,
        key: &Key,
        saved: Option<&'a [u8]>,
    ) -> Option<&'a [u8]> {
        self.changes.get(key).map_or(saved, |change| change.apply(|| saved))
    }

    /// Sets the value of `key`, in memory until the next save.
    ///
    /// # Errors
    /// If `value` does not have the cache's width.
    #[inline]
    pub fn insert(&mut self, key: Key, value: &[u8]) -> Result<()> {
        if value.len() != self.width() {
            let (found, width) = (value.len(), self.width());
            return Err(Error::invalid(format!(
                "the value has {found} bytes, but the width is {width}"
            )));
        }
        self.put(&key, value);
        Ok(())
    }

    /// For callers whose values have the right width by construction.
    #[inline]
    pub(super) fn put(&mut self, key: &Key, value: &[u8]) {
        self.changes.set(key, Action::Put, value);
    }

    /// As [`Cache::remove`](crate::Cache::remove).
    pub fn remove(&mut self, key: &Key) {
        self.changes.set(key, Action::Remove, &[]);
    }

    /// As [`Cache::retain`](crate::Cache::retain).
    pub fn retain(&mut self, mut keep: impl FnMut(&Key, &[u8]) -> bool) {
        let mut rejected = Overlay::new(self.width());
        for (key, value) in self.iter().filter(|(key, value)| !keep(key, value)) {
            let is_ours = self.changes.get(&key).is_some_and(|change| change.action == Action::Put);
            rejected.set(&key, if is_ours { Action::Remove } else { Action::RemoveValue }, value);
        }
        rejected.iter().for_each(|it| self.changes.set(&it.key(), it.action, it.value()));
        if self.backing.path.is_none() {
            self.changes =
                self.changes.all().filtered(|change| change.action == Action::Put).into();
        }
    }

    /// As [`Cache::iter`](crate::Cache::iter).
    pub fn iter(&self) -> impl Iterator<Item = (Key, &[u8])> {
        self.iter_from(Key::new([0; Key::LEN]))
    }

    /// As [`RawCache::iter`], from the first key that is not below `start`.
    pub fn iter_from(&self, start: Key) -> impl Iterator<Item = (Key, &[u8])> {
        let (snapshot, stride) = (self.snapshot(), Key::LEN + self.width());
        let (delta, main) = (snapshot.delta_records().from(&start), snapshot.sorted_main());
        let main = main.skip(search::bisect(main, 0..main.len(), &start));
        let pending = self.changes.sorted().skip_while(move |change| change.key() < start);
        let runs = merge::runs(merge::changes(pending, delta.changes()), main);
        runs.flat_map(move |run| run.chunks_exact(stride)).map(Key::split)
    }

    /// As [`Cache::refresh`](crate::Cache::refresh).
    pub fn refresh(&mut self) {
        self.switch_token(self.backing.validity.token());
        if let Some(previous) = self.snapshot.take() {
            self.snapshot = self.backing.load(self.token, Some(&previous)).into();
        }
    }

    /// As [`Cache::flush`](crate::Cache::flush).
    ///
    /// # Errors
    /// If the file cannot be read or replaced. The changes stay pending.
    pub fn flush(&mut self) -> Result<()> {
        if self.pending() == 0 { Ok(()) } else { self.save(Goal::Flush) }
    }

    /// As [`Cache::compact`](crate::Cache::compact).
    ///
    /// # Errors
    /// If the file cannot be read or replaced. The changes stay pending.
    pub fn compact(&mut self) -> Result<()> {
        self.save(Goal::Compact)
    }

    /// Forgets every unsaved change.
    pub fn discard(&mut self) {
        self.changes = Pending::new(self.width());
    }

    fn save(&mut self, goal: Goal) -> Result<()> {
        self.switch_token(self.backing.validity.token());
        let previous = self.snapshot.get().map(Arc::as_ref);
        if let Some(saved) = self.backing.save(self.token, self.changes.all(), previous, goal)? {
            self.snapshot = saved;
            self.discard();
        }
        Ok(())
    }

    /// If `token` is a new one, drops the pending values. The old token may come back, so pending
    /// removals stay, and each saved value that a dropped one would have replaced is removed too.
    pub(super) fn switch_token(&mut self, token: Option<Token>) {
        if token == self.token {
            return;
        }
        let changes = self.changes.all();
        let mut removals = changes.removals();
        let on_disk = (removals.len() < changes.len())
            .then(|| self.backing.load_with_any_token().ok()?)
            .flatten();
        if let Some((old, _)) =
            on_disk.filter(|(_, found)| self.token.is_none_or(|own| own == *found))
        {
            old.layers().for_each(|layer| layer.expect_peeks(changes.len()));
            for change in changes.iter().filter(|change| change.action == Action::Put) {
                if let Some(hidden) = old.peek(&change.key()).filter(|it| *it != change.value()) {
                    removals.set(&change.key(), Action::RemoveValue, hidden);
                }
            }
        }
        log::debug!("the validity changed; dropping the pending values");
        (self.token, self.epoch, self.changes) = (token, self.epoch + 1, removals.into());
        self.snapshot.take();
    }
}

impl Options {
    /// As [`RawCache::open`].
    ///
    /// # Errors
    /// If `width` is past [`MAX_WIDTH`](crate::MAX_WIDTH).
    pub fn open_raw(
        &self,
        path: impl AsRef<Path>,
        width: usize,
        validity: impl Into<Validity>,
    ) -> Result<RawCache> {
        let path = path.as_ref();
        header::check_width(width).map_err(|error| error.at(path))?;
        Ok(RawCache::new(Some(path), width, validity.into(), self))
    }

    /// As [`RawCache::open_existing`].
    ///
    /// # Errors
    /// If the file is missing, unreadable or not a usable table.
    pub fn open_existing(&self, path: impl AsRef<Path>) -> Result<RawCache> {
        let path = path.as_ref();
        let snapshot = Snapshot::load(path, None, self.mmap, None)?;
        let Header { width, token } = match (&snapshot.main, snapshot.status) {
            (Some(main), _) => main.header,
            (None, Status::Missing) => return Err(Error::missing(path)),
            (None, status) => return Err(Error::new(ErrorKind::Incompatible, status).at(path)),
        };
        let mut cache = self.open_raw(path, width, token)?;
        cache.snapshot = snapshot.into();
        Ok(cache)
    }
}

impl Drop for RawCache {
    fn drop(&mut self) {
        if self.pending() > 0 {
            Arc::clone(&self.backing).save_implicitly(|| self.flush());
        }
    }
}

impl fmt::Debug for RawCache {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RawCache")
            .field("path", &self.backing.path)
            .field("width", &self.width())
            .field("token", &self.token)
            .field("pending", &self.pending())
            .finish_non_exhaustive()
    }
}
