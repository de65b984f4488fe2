//! Remembered digests: one checked table for each algorithm, keyed by absolute path.

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Mutex, Once};
use std::time::{Duration, Instant};

use super::algorithm::MAX_DIGEST_LEN;
use super::{Algorithm, Digest};
use crate::engine::{CHECK_LEN, SharedRaw, seal, unseal};
use crate::support::cache_dir;
use crate::support::clock::{self, Clock, DAY};
use crate::support::stamp::{NANOS_PER_SECOND, Stamp};
use crate::support::sys::bytes_of;
use crate::{Key, Options, RawCache, Result, Token};

/// Long enough that a quarterly scrub still finds its digests.
const MAX_UNUSED: i64 = 100 * DAY;
const SAVE_INTERVAL: Duration = Duration::from_secs(2);

/// A pending record takes twice its size while it is saved, so they are not left to pile up.
const MAX_PENDING: usize = 16 << 10;

/// A bulk is this many records or more, and at least this fraction of the table. Rewriting the
/// table then costs little beside hashing them.
const MIN_BULK: usize = 1 << 10;
const BULK_DIVISOR: usize = 16;

/// The stamp, the time of last use and the note.
const FIXED_LEN: usize = Stamp::LEN + 4 + 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub(super) enum Note {
    None,
    /// The file's attributes could not be written, so there is no point in looking at them.
    Untaggable,
    /// A scrub read other content under this stamp. The digest is the good one, not the file's.
    Corrupt,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Record {
    pub(super) stamp: Stamp,
    pub(super) digest: Digest,
    pub(super) note: Note,
    /// Seconds since the epoch.
    pub(super) used: u32,
}

impl Record {
    fn decode(algorithm: Algorithm, key: &Key, value: &[u8]) -> Option<Self> {
        let (stamp, rest) = unseal(key, value)?.split_first_chunk()?;
        let (used, rest) = rest.split_first_chunk()?;
        let (note, digest) = rest.split_first()?;
        Some(Self {
            stamp: Stamp::from_bytes(stamp),
            digest: Digest::from_bytes(algorithm, digest).ok()?,
            note: *[Note::None, Note::Untaggable, Note::Corrupt].get(usize::from(*note))?,
            used: u32::from_be_bytes(*used),
        })
    }

    fn encode<'a>(&self, key: &Key, buffer: &'a mut [u8]) -> &'a [u8] {
        let value = &mut buffer[..width(self.digest.algorithm())];
        value[..Stamp::LEN].copy_from_slice(&self.stamp.to_bytes());
        value[Stamp::LEN..][..4].copy_from_slice(&self.used.to_be_bytes());
        value[FIXED_LEN - 1] = self.note as u8;
        value[FIXED_LEN..][..self.digest.as_bytes().len()].copy_from_slice(self.digest.as_bytes());
        seal(key, value);
        value
    }

    fn unused_for(&self, now: i64) -> i64 {
        now.saturating_sub(i64::from(self.used) * NANOS_PER_SECOND)
    }
}

fn width(algorithm: Algorithm) -> usize {
    FIXED_LEN + algorithm.digest_len() + CHECK_LEN
}

/// The key of `path`, which if relative starts from `cwd`. Links and `..` are left as they are: two
/// spellings of a file get two records, each of them right.
pub(super) fn key_of(cwd: &Path, path: &Path) -> Key {
    let start = if path.is_absolute() { &[][..] } else { bytes_of(cwd) };
    let mut absolute = Vec::with_capacity(start.len() + bytes_of(path).len() + 1);
    absolute.extend_from_slice(start.strip_suffix(b"/").unwrap_or(start));
    for name in
        bytes_of(path).split(|&byte| byte == b'/').filter(|name| !matches!(*name, [] | b"."))
    {
        absolute.push(b'/');
        absolute.extend_from_slice(name);
    }
    Key::from_name(absolute)
}

pub(crate) fn hashes_dir(cache_dir: &Path) -> PathBuf {
    cache_dir.join("hashes")
}

fn open_table(cache_dir: Option<&Path>, algorithm: Algorithm) -> RawCache {
    let path = cache_dir.map(|dir| hashes_dir(dir).join(format!("{algorithm}.mtac")));
    let token = Token::builder().part("mtac file hashes 1").part(algorithm.name()).build();
    RawCache::with_options(
        path.as_deref(),
        width(algorithm),
        token.into(),
        &Options::new().incremental(true),
    )
}

/// Removes the records that are damaged or have not been used for `age`, from every table.
#[cfg(feature = "content")]
pub(crate) fn remove_unused(
    cache_dir: &Path,
    age: Duration,
    dry_run: bool,
) -> Result<crate::Freed> {
    let mut freed = crate::Freed::default();
    for &algorithm in Algorithm::ALL {
        let keep = is_used_within(algorithm, clock::nanos(age), clock::now());
        freed.sweep(open_table(Some(cache_dir), algorithm), keep, dry_run)?;
    }
    Ok(freed)
}

fn is_used_within(algorithm: Algorithm, age: i64, now: i64) -> impl Fn(&Key, &[u8]) -> bool {
    move |key, value| {
        Record::decode(algorithm, key, value).is_some_and(|record| record.unused_for(now) < age)
    }
}

pub(super) struct Store {
    table: SharedRaw,
    algorithm: Algorithm,
    cache_dir: Option<PathBuf>,
    clock: Clock,
    dir_made: Once,
    /// Records put since the last `flush`.
    added: AtomicUsize,
    /// Locked by the thread that saves; the others carry on.
    schedule: Mutex<Schedule>,
}

struct Schedule {
    next_save: Instant,
    max_pending: usize,
    /// When this process last looked whether records are due to age out.
    aged: Option<i64>,
}

impl Store {
    pub(super) fn open(cache_dir: Option<&Path>, algorithm: Algorithm, clock: Clock) -> Self {
        Self {
            table: SharedRaw::new(open_table(cache_dir, algorithm)),
            algorithm,
            cache_dir: cache_dir.map(Path::to_owned),
            clock,
            dir_made: Once::new(),
            added: AtomicUsize::new(0),
            schedule: Mutex::new(Schedule {
                next_save: Instant::now() + SAVE_INTERVAL,
                max_pending: MAX_PENDING,
                aged: None,
            }),
        }
    }

    pub(super) fn get(&self, key: &Key) -> Option<Record> {
        Record::decode(self.algorithm, key, self.table.read().get(key)?)
    }

    /// Notes that a record was used, at most once a day, so that warm runs write nothing.
    pub(super) fn keep_alive(&self, key: &Key, record: Record) {
        if record.unused_for(self.clock.now()).saturating_abs() > DAY {
            self.put(key, record);
        }
    }

    pub(super) fn put(&self, key: &Key, record: Record) {
        let used = (self.clock.now() / NANOS_PER_SECOND).clamp(0, u32::MAX.into()) as u32;
        let mut buffer = [0; FIXED_LEN + MAX_DIGEST_LEN + CHECK_LEN];
        let value = Record { used, ..record }.encode(key, &mut buffer);
        self.dir_made.call_once(|| self.make_dir());
        self.added.fetch_add(1, Ordering::Relaxed);
        let pending = {
            let mut table = self.table.write();
            table.put(key, value);
            table.pending()
        };

        if let Ok(mut schedule) = self.schedule.try_lock()
            && (pending >= schedule.max_pending || Instant::now() >= schedule.next_save)
        {
            let started = Instant::now();
            if let Err(error) = self.table.flush() {
                log::warn!("{error}");
            }
            if self.cache_dir.is_none() {
                self.age_out(&mut schedule);
            }
            // Both limits grow with the table, so that saving stays a small share of the work.
            schedule.next_save = Instant::now() + SAVE_INTERVAL.max(20 * started.elapsed());
            let table = self.table.read();
            let saved = table.info().map_or(0, |info| info.records as usize);
            schedule.max_pending = table.pending() + MAX_PENDING.max((saved + table.pending()) / 4);
        }
    }

    pub(super) fn flush(&self) -> Result<()> {
        if self.table.read().pending() > 0 {
            self.make_dir();
            self.age_out_if_idle();
        }
        self.fold_after_bulk();
        self.table.flush()
    }

    /// A bulk can end on a delta of megabytes, which every small run after it would write again.
    fn fold_after_bulk(&self) {
        let added = self.added.swap(0, Ordering::Relaxed);
        let saved = || self.table.read().info().map_or(0, |info| info.records as usize);
        if added >= MIN_BULK && added >= saved() / BULK_DIVISOR {
            self.table.try_to_fold();
        }
    }

    #[cfg(feature = "monitor")]
    pub(super) fn close(&self) {
        self.table.close();
    }

    /// A failure shows when the table is saved.
    fn make_dir(&self) {
        if let Some(root) = &self.cache_dir {
            let _ = cache_dir::create(root, &hashes_dir(root));
        }
    }

    fn age_out_if_idle(&self) {
        if let Ok(mut schedule) = self.schedule.try_lock() {
            self.age_out(&mut schedule);
        }
    }

    /// Goes by time of last use alone, so that no scan's view of the disk can remove a record.
    fn age_out(&self, schedule: &mut Schedule) {
        let now = self.clock.now();
        if schedule.aged.is_some_and(|aged| now.saturating_sub(aged) < DAY) {
            return;
        }
        schedule.aged = Some(now);
        let marker = |root: &PathBuf| hashes_dir(root).join(format!(".{}-aged", self.algorithm));
        if self.cache_dir.as_ref().is_none_or(|root| clock::claim_chore(&marker(root), DAY)) {
            let keep = is_used_within(self.algorithm, MAX_UNUSED, now);
            // Looking first, under the read lock, lets lookups go on in the usual case.
            let all_in_use = self.table.read().iter().all(|(key, value)| keep(&key, value));
            if !all_in_use {
                self.table.write().retain(keep);
            }
        }
    }
}

impl Drop for Store {
    /// The table saves itself next.
    fn drop(&mut self) {
        if self.cache_dir.is_some() && self.table.read().pending() > 0 {
            self.age_out_if_idle();
        }
        self.fold_after_bulk();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bulk_leaves_no_records_in_the_delta_and_a_small_run_does() {
        let dir = tempfile::tempdir().unwrap();
        let algorithm = Algorithm::Sha256;
        let open = || Store::open(Some(dir.path()), algorithm, Clock::default());
        let key = |number: usize| Key::from_name(number.to_be_bytes());
        let stamp = Stamp::of(&dir.path().metadata().unwrap());
        let record = Record { stamp, digest: algorithm.digest(""), note: Note::None, used: 0 };
        let main_len = || hashes_dir(dir.path()).join("sha256.mtac").metadata().unwrap().len();

        let mut total = 0;
        // Each run after the first is small enough for a delta.
        for (count, flushes, in_delta) in [
            (16_000, false, 0),
            (1500, false, 0),
            (1500, true, 0),
            (10, true, 10),
            (1100, false, 1110),
        ] {
            let store = open();
            (total..total + count).for_each(|number| store.put(&key(number), record));
            total += count;
            if flushes {
                store.flush().unwrap();
            } else {
                drop(store);
            }
            assert_eq!(main_len(), 32 + 93 * (total - in_delta) as u64, "after {total}");
            let reopened = open();
            assert!((0..total).all(|number| reopened.get(&key(number)).is_some()));
        }
    }
}
