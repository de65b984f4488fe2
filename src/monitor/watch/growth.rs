//! Reading a volatile file, which may grow faster than it can be read.

use std::fs::File;
use std::path::Path;
use std::time::{Duration, Instant};

use crate::Result;
use crate::error::AtPath;
use crate::hash::prefix::{BLOCK_LEN, Checkpoint, HashedPrefix};
use crate::hash::{Examined, FileHash, Hasher, NamedFile, ReadStart, Source, unstable};
use crate::monitor::history::checkpoints::{FileState, is_worth_keeping};
use crate::monitor::volatile::Volatility;
use crate::support::stat::{FileKind, Stat};
use crate::support::sys::{self, Links};

/// After a whole reading the next waits this many times as long, so they take a twentieth of the time.
const REST_FACTOR: u32 = 19;

/// A file that has shrunk to this fraction, as by rotation, is too cheap to be worth a wait.
const SHRUNK_DIVISOR: u64 = 16;

/// What is kept about a volatile file from one reading to the next.
pub(super) struct Growth {
    volatility: Volatility,
    /// What has been hashed of an append-only file.
    hashed: Option<Hashed>,
    /// Since when its digest has rested on the promise.
    trusted_since: Option<Instant>,
    /// When the rest after the last whole reading ends, and the size that was read.
    rest: (Instant, u64),
    /// The checkpoints passed since they were last taken, and whether the ones before are void.
    checkpoints: (Vec<Checkpoint>, bool),
}

struct Hashed {
    prefix: HashedPrefix,
    stat: Stat,
    identity: Option<u64>,
    /// Whether it was read whole, and any change since would have moved the stat data.
    is_vouched_for: bool,
}

impl Growth {
    pub(super) fn new(volatility: Volatility) -> Self {
        Self {
            volatility,
            hashed: None,
            trusted_since: None,
            rest: (Instant::now(), 0),
            checkpoints: (Vec::new(), true),
        }
    }

    /// Ends the trust in the promise if it has lasted for `limit`. Returns whether it did.
    pub(super) fn expire(&mut self, limit: Duration) -> bool {
        // Events go on during a rest, so the whole reading is put off until it can start.
        let is_due =
            |since: &mut Instant| since.elapsed() >= limit && Instant::now() >= self.rest.0;
        self.trusted_since.take_if(is_due).inspect(|_| self.hashed = None).is_some()
    }

    /// How many bytes were added, if those are all that have to be read.
    pub(super) fn appended(&self, now: &Stat) -> Option<u64> {
        let before = &self.hashed.as_ref()?.stat;
        let has_only_grown = before.is_same_file(now)
            && before.mount == now.mount
            && (now.data.size > before.data.size || now.data == before.data);
        has_only_grown.then(|| now.data.size - before.data.size)
    }

    /// The time before which the file must not be read.
    pub(super) fn resting_until(&self, now: &Stat) -> Option<Instant> {
        let is_cheap =
            self.appended(now).is_some() || now.data.size <= self.rest.1 / SHRUNK_DIVISOR;
        Some(self.rest.0).filter(|until| !is_cheap && *until > Instant::now())
    }

    /// The file as it was last read, if it is long enough for a checkpoint, and for how long its older
    /// bytes have been taken on trust.
    pub(super) fn last_reading(&self) -> Option<(FileState, Duration)> {
        let hashed = self.hashed.as_ref().filter(|hashed| hashed.prefix.len() > BLOCK_LEN)?;
        let trusted_for = self.trusted_since.map_or(Duration::ZERO, |since| since.elapsed());
        Some(((hashed.identity?, hashed.stat.data), trusted_for))
    }

    pub(super) fn take_checkpoints(&mut self) -> (Vec<Checkpoint>, bool) {
        std::mem::take(&mut self.checkpoints)
    }

    /// The digest of the file's first bytes. `None` if it is no longer a regular file, or if a whole
    /// reading turns out to be needed though `whole` is not set.
    pub(super) fn read(
        &mut self,
        hasher: &Hasher,
        cwd: &Path,
        path: &Path,
        whole: bool,
    ) -> Result<Option<Examined>> {
        if sys::stat(path).at(path)?.kind != FileKind::File {
            return Ok(None);
        }
        let (file, _) = sys::open_regular(path, Links::Follow).at(path)?;
        // A write moves the timestamps before the size, which would look like a change without growth.
        sys::wait_for_writes(&file);
        let stat = sys::fstat(&file).at(path)?;
        let identity = hasher.identity(path, Some(&file), &stat);
        self.hashed.take_if(|hashed| hashed.identity != identity);
        if let Some(hash) =
            self.read_appended(hasher, &file, stat).map_err(|error| error.at(path))?
        {
            // Dirty pages do not matter, since the promise is that no older byte changes.
            return Ok(Some(Examined { hash, stat: Some(stat), is_clean: true }));
        }
        (self.hashed, self.trusted_since, self.checkpoints) = (None, None, (Vec::new(), true));
        let named = NamedFile::new(cwd, path, stat);
        if sys::is_synthetic(&file, &stat) {
            return hasher.examine(named).map(Some);
        }
        match hasher.lookup(named) {
            None if whole => {
                let (started, start) = (Instant::now(), hasher.start_reading(path, &file, &stat));
                let is_vouched_for = start.is_clean && hasher.trusts(path, &stat);
                let read =
                    self.read_whole(hasher, named, &file, start).map_err(|error| error.at(path));
                self.rest = (Instant::now() + started.elapsed() * REST_FACTOR, stat.data.size);
                let (examined, prefix) = read?.ok_or_else(|| unstable(path))?;
                self.hashed = (self.volatility == Volatility::AppendOnly).then_some(Hashed {
                    prefix,
                    stat,
                    identity,
                    is_vouched_for,
                });
                Ok(Some(examined))
            }
            cached => Ok(cached),
        }
    }

    fn read_appended(
        &mut self,
        hasher: &Hasher,
        file: &File,
        stat: Stat,
    ) -> Result<Option<FileHash>> {
        let (Some(appended), Some(before)) = (self.appended(&stat), self.hashed.take()) else {
            return Ok(None);
        };
        let (mut prefix, size) = (before.prefix.clone(), stat.data.size);
        // The ends are compared afterwards, which also shows a rewrite during this reading.
        if !(self.extend(&mut prefix, hasher, file, size)?
            && before.prefix.ends_as_in(file)
            && prefix.ends_as_in(file))
        {
            return Ok(None);
        }
        let (digest, is_vouched_for) = (prefix.digest(), before.is_vouched_for && appended == 0);
        self.trusted_since = self.trusted_since.or((!is_vouched_for).then(Instant::now));
        self.hashed = Some(Hashed { prefix, stat, is_vouched_for, ..before });
        Ok(Some(FileHash { digest, size, source: Source::Read }))
    }

    /// `None` if the bytes that were read may be a mixture of versions.
    fn read_whole(
        &mut self,
        hasher: &Hasher,
        named: NamedFile<'_>,
        file: &File,
        start: ReadStart,
    ) -> Result<Option<(Examined, HashedPrefix)>> {
        let (mut prefix, size) = (HashedPrefix::new(hasher.algorithm()), named.stat.data.size);
        if !self.extend(&mut prefix, hasher, file, size)? {
            return Ok(None);
        }
        if let Some(examined) = prefix.remember_if_unchanged(hasher, named, file, start)? {
            return Ok(Some((examined, prefix)));
        }
        // Bytes that two readings agree on were all there in the moment between them.
        let (digest, mut again) = (prefix.digest(), HashedPrefix::new(hasher.algorithm()));
        let agree = sys::fstat(file)?.data.size > size
            && again.extend(hasher, file, size, drop)?
            && again.digest() == digest;
        let hash = FileHash { digest, size, source: Source::Read };
        Ok(agree.then_some((
            Examined { hash, stat: Some(named.stat), is_clean: start.is_clean },
            prefix,
        )))
    }

    fn extend(
        &mut self,
        prefix: &mut HashedPrefix,
        hasher: &Hasher,
        file: &File,
        end: u64,
    ) -> Result<bool> {
        let is_wanted = |passed: &Checkpoint| {
            self.volatility == Volatility::AppendOnly && is_worth_keeping(passed.offset, end)
        };
        prefix.extend(hasher, file, end, |passed| {
            self.checkpoints.0.extend(Some(passed).filter(is_wanted))
        })
    }
}
