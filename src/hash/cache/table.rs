//! The remembered digests of one algorithm, and when they are saved and aged out.

use std::path::{Path, PathBuf};
use std::process;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Mutex, Once};
use std::time::{Duration, Instant};

use super::record::{Record, RecordTable, hashes_dir, seconds, unused_for, with_table};
use super::renames::Renames;
use crate::hash::Algorithm;
use crate::support::cache_dir;
use crate::support::clock::{self, Clock, DAY};
use crate::{Key, Result};

/// Long enough for a disk that is plugged in once a quarter.
const MAX_UNUSED: i64 = 100 * DAY;
const SAVE_INTERVAL: Duration = Duration::from_secs(2);

/// A pending record takes twice its size while it is saved, so they are not left to pile up.
const MAX_PENDING: usize = 16 << 10;

/// A run that adds this many records, and at least this fraction of the table, compacts the table when
/// it ends. Rewriting it then costs little beside hashing them.
const MIN_LARGE_RUN: usize = 1 << 10;
const LARGE_RUN_DIVISOR: usize = 16;

/// Removes the records that are damaged or have not been used for `age`, from every table and the store.
#[cfg(feature = "content")]
pub(crate) fn remove_unused(
    cache_dir: &Path,
    age: Duration,
    dry_run: bool,
) -> Result<crate::Freed> {
    let mut freed = crate::Freed::default();
    for &algorithm in Algorithm::ALL {
        let keep = is_used_within(algorithm, clock::nanos(age), clock::now());
        let records = RecordTable::open(Some(cache_dir), algorithm);
        with_table!(records, |table| freed.sweep(table, |_, value| keep(&value.0), dry_run))?;
    }
    if !dry_run {
        super::map::remove_unused(cache_dir, age)?;
    }
    Ok(freed)
}

/// A test for an encoded record. A damaged one fails it.
fn is_used_within(algorithm: Algorithm, age: i64, now: i64) -> impl Fn(&[u8]) -> bool {
    move |value| Record::decode(algorithm, value).is_some_and(|it| unused_for(it.used, now) < age)
}

pub(crate) struct DigestTable {
    records: RecordTable,
    pub(super) renames: Renames,
    algorithm: Algorithm,
    cache_dir: Option<PathBuf>,
    clock: Clock,
    dir_made: Once,
    opened_by: u32,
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

impl DigestTable {
    pub(crate) fn open(cache_dir: Option<&Path>, algorithm: Algorithm, clock: Clock) -> Self {
        Self {
            records: RecordTable::open(cache_dir, algorithm),
            renames: Renames::open(cache_dir, algorithm),
            opened_by: process::id(),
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

    pub(crate) fn is_empty(&self) -> bool {
        self.saved() + self.pending() == 0
    }

    fn pending(&self) -> usize {
        with_table!(self.records, |table| table.pending())
    }

    fn saved(&self) -> usize {
        with_table!(self.records, |table| table.info()).map_or(0, |info| info.records as usize)
    }

    pub(crate) fn get(&self, key: &Key) -> Option<Record> {
        with_table!(self.records, |table| Record::decode(self.algorithm, &table.get(key)?.0))
    }

    /// Whether a record's use should be noted. That is once a day, so that warm runs write nothing.
    pub(crate) fn needs_renewal(&self, record: &Record) -> bool {
        unused_for(record.used, self.clock.now()).saturating_abs() > DAY
    }

    pub(crate) fn put(&self, key: &Key, record: Record) {
        self.dir_made.call_once(|| self.make_dir());
        self.added.fetch_add(1, Ordering::Relaxed);
        let record = Record { used: seconds(self.clock.now()), ..record };
        with_table!(self.records, |table| table.insert(*key, record.encode()));
        self.save_if_due();
    }

    pub(crate) fn save_if_due(&self) {
        let pending = self.pending();
        if let Ok(mut schedule) = self.schedule.try_lock()
            && pending > 0
            && (pending >= schedule.max_pending || Instant::now() >= schedule.next_save)
        {
            let started = Instant::now();
            if let Err(error) = with_table!(self.records, |table| table.flush()) {
                log::warn!("{error}");
            }
            if self.cache_dir.is_none() {
                self.age_out(&mut schedule);
            }
            // Both limits grow with the table, so that saving stays a small share of the work.
            schedule.next_save = Instant::now() + SAVE_INTERVAL.max(20 * started.elapsed());
            let pending = self.pending();
            schedule.max_pending = pending + MAX_PENDING.max((self.saved() + pending) / 4);
        }
    }

    pub(crate) fn flush(&self) -> Result<()> {
        self.age_and_compact();
        with_table!(self.records, |table| table.flush())
    }

    /// Ages records out if that is due, and compacts the table after a large run. Such a run can end
    /// with a delta of megabytes, which every small run after it would write again.
    fn age_and_compact(&self) {
        if self.pending() > 0 {
            self.make_dir();
            if let Ok(mut schedule) = self.schedule.try_lock() {
                self.age_out(&mut schedule);
            }
        }
        let added = self.added.swap(0, Ordering::Relaxed);
        if added >= MIN_LARGE_RUN && added >= self.saved() / LARGE_RUN_DIVISOR {
            // After a failure the changes are still pending, so the next save writes or reports them.
            let _ = with_table!(self.records, |table| table.fold());
        }
    }

    #[cfg(feature = "monitor")]
    pub(crate) fn release(&self) {
        with_table!(self.records, |table| table.release());
        self.renames.release();
    }

    /// A failure shows when the table is saved.
    pub(crate) fn make_dir(&self) {
        if let Some(root) = &self.cache_dir {
            let _ = cache_dir::create(root, &hashes_dir(root));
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
        if self.cache_dir.as_ref().is_none_or(|root| clock::claim_if_due(&marker(root), DAY)) {
            let (keep, mut keeps_all) = (is_used_within(self.algorithm, MAX_UNUSED, now), true);
            // Looking first, under the read lock, lets lookups go on in the usual case.
            with_table!(self.records, |table| table
                .for_each(|_, value| keeps_all &= keep(&value.0)));
            if !keeps_all {
                with_table!(self.records, |table| table.retain(|_, value| keep(&value.0)));
            }
        }
    }
}

impl Drop for DigestTable {
    /// The inner table saves itself when it is dropped, just after this.
    fn drop(&mut self) {
        // After a fork, saving is the parent's business.
        if self.cache_dir.is_some() && self.opened_by == process::id() {
            self.age_and_compact();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::hash::cache::record::Note;
    use crate::support::stat::StatData;

    #[test]
    fn a_large_run_leaves_no_records_in_the_delta_and_a_small_run_does() {
        let dir = tempfile::tempdir().unwrap();
        let algorithm = Algorithm::Sha256;
        let open = || DigestTable::open(Some(dir.path()), algorithm, Clock::default());
        let key = |number: usize| Key::from_name(number.to_be_bytes());
        let stat_data = StatData::default();
        let record = Record { stat_data, digest: algorithm.digest(""), note: Note::None, used: 0 };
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
            let table = open();
            (total..total + count).for_each(|number| table.put(&key(number), record));
            total += count;
            if flushes {
                table.flush().unwrap();
            } else {
                drop(table);
            }
            assert_eq!(main_len(), 32 + 93 * (total - in_delta) as u64, "after {total}");
            let reopened = open();
            assert!((0..total).all(|number| reopened.get(&key(number)).is_some()));
        }
    }
}
