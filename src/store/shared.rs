//! What all handles of one store share: the log behind its lock, and each call's way through trouble.

use std::panic::{self, AssertUnwindSafe};
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Mutex, Once};
use std::{io, process};

use super::format::record::{Address, HEADER_LEN, Kind, Subject};
use super::limits::{self, Limits};
use super::log::Log;
use super::snag::{Attempt, Snag};
use super::view::Blob;
use crate::support::read_mostly::ReadMostly;
use crate::support::sync::lock;
use crate::support::sys;
use crate::{Error, Key, Result, Token};

/// A map's place in the store, and what was last found out about it.
pub(super) struct Identity {
    pub(super) id: u64,
    /// The body of its `Name` record.
    label: Vec<u8>,
    /// The epoch in which `cleared` was looked up.
    cleared_in: AtomicU64,
    cleared: AtomicU64,
    /// The epoch and the number of the data file that is known to have its name.
    named_in: AtomicU64,
    complaint: Once,
}

impl Identity {
    pub(super) fn new(name: &str, token: Token, shape: Token) -> Self {
        let label = [token.as_bytes(), shape.as_bytes(), name.as_bytes()].concat();
        let id = Key::from_name(&label).head();
        Self {
            id,
            label,
            cleared_in: 0.into(),
            cleared: 0.into(),
            named_in: u64::MAX.into(),
            complaint: Once::new(),
        }
    }

    /// The name, token and shape in a label.
    pub(super) fn parse(label: &[u8]) -> Option<(String, Token, Token)> {
        let (token, rest) = label.split_first_chunk()?;
        let (shape, name) = rest.split_first_chunk()?;
        Some((String::from_utf8(name.into()).ok()?, Token::new(*token), Token::new(*shape)))
    }

    /// Logs, once, why a value that was stored cannot be used.
    pub(super) fn complain(&self, key: &Key, why: &str) {
        self.complaint.call_once(|| {
            log::warn!("map {}: key {key} cannot be read: {why}", crate::escaped(&self.name()));
        });
    }

    pub(super) fn name(&self) -> String {
        Self::parse(&self.label).map(|(name, ..)| name).unwrap_or_default()
    }

    /// The epoch only changes while no thread reads, so those that write here write the same.
    #[inline]
    fn cleared(&self, log: &Log) -> Attempt<Address> {
        if self.cleared_in.load(Ordering::Acquire) != log.epoch {
            self.cleared.store(log.cleared(self.id)?, Ordering::Relaxed);
            self.cleared_in.store(log.epoch, Ordering::Release);
        }
        Ok(self.cleared.load(Ordering::Relaxed))
    }
}

pub(super) struct Shared {
    pub(super) dir: PathBuf,
    log: ReadMostly<Log>,
    /// The first trouble since the last flush.
    trouble: Mutex<Option<io::Error>>,
    max_value_len: usize,
    opened_by: u32,
}

impl Shared {
    pub(super) fn new(dir: PathBuf, limits: Limits, may_write: bool) -> Self {
        Self {
            log: ReadMostly::new(Log::new(dir.clone(), limits, may_write)),
            dir,
            trouble: Mutex::default(),
            max_value_len: limits.max_value_len(),
            opened_by: process::id(),
        }
    }

    /// Runs `read` on a log that is up to date. `None` after trouble.
    #[inline]
    pub(super) fn read<T>(&self, read: impl Fn(&Log) -> Attempt<T>) -> Option<T> {
        let log = self.log.read();
        if sys::coarse_millis() < log.next_look {
            if let Ok(found) = read(&log) {
                return Some(found);
            }
        }
        drop(log);
        self.read_after_looking(&read)
    }

    #[cold]
    fn read_after_looking<T>(&self, read: &dyn Fn(&Log) -> Attempt<T>) -> Option<T> {
        let mut log = self.log.write();
        if log.has_hidden() {
            // The trouble may have passed, and it was noted when it came.
            let _ = log.persist(Log::write_hidden);
        }
        let found = log.persist(|log| read(log));
        drop(log);
        found.map_err(|cause| self.note(cause)).ok()
    }

    /// Runs work that may write, and that reports its own trouble.
    pub(super) fn write<T>(&self, work: impl FnMut(&mut Log) -> Attempt<T>) -> Result<T> {
        let mut log = self.log.write();
        log.may_write = true;
        log.persist(work).map_err(|cause| Error::io(&self.dir, cause))
    }

    fn note(&self, cause: io::Error) {
        let mut trouble = lock(&self.trouble);
        if trouble.is_none() {
            log::warn!("{}: {cause}", crate::escaped(&self.dir));
            *trouble = Some(cause);
        }
    }

    /// `is_use` is false for a look that should not keep the value from eviction.
    #[inline]
    pub(super) fn get(&self, map: &Identity, key: &Key, is_use: bool) -> Option<Blob> {
        let subject = Subject { kind: Kind::Put, map: map.id, key: *key };
        self.read(|log| log.get(&subject, map.cleared(log)?, is_use))?
    }

    pub(super) fn insert(&self, map: &Identity, key: &Key, value: &[u8]) {
        let limit = self.max_value_len;
        if value.len() > limit {
            let (len, why) = (value.len(), format!("is past the limit of {limit}"));
            return self.refuse(map, key, format_args!("a value of {len} bytes {why}"));
        }
        let subject = Subject { kind: Kind::Put, map: map.id, key: *key };
        let len = (HEADER_LEN + value.len()) as u64;
        let name = Subject::whole_map(Kind::Name, map.id);
        self.change(subject, |log| {
            if !log.make_room(len + (HEADER_LEN + map.label.len()) as u64)? {
                return Err(Snag::Io(io::Error::other("the bound leaves no room for a value")));
            }
            let mut place = 0;
            log.append(|log, records| {
                place = log.epoch << 32 | u64::from(log.head_number());
                if map.named_in.load(Ordering::Relaxed) != place && !log.head_names(map.id)? {
                    name.append_to(records, 0, &[&map.label]);
                }
                subject.append_to(records, limits::now(), &[value]);
                Ok(())
            })?;
            map.named_in.store(place, Ordering::Relaxed);
            Ok(len)
        });
    }

    /// Logs why a value is not stored, and removes the one that it was to replace.
    pub(super) fn refuse(&self, map: &Identity, key: &Key, why: std::fmt::Arguments<'_>) {
        let (dir, name) = (crate::escaped(&self.dir), map.name());
        log::warn!("{dir}: map {}: key {key} is not stored: {why}", crate::escaped(&name));
        self.remove(map, key);
    }

    pub(super) fn remove(&self, map: &Identity, key: &Key) {
        let removal = Subject { kind: Kind::Remove, map: map.id, key: *key };
        self.change(removal, |log| {
            log.catch_up()?;
            if !log.may_have(&removal)? {
                return Ok(0);
            }
            let len = log.find(&removal)?.map_or(0, |found| found.header.len());
            log.append_removal(&removal).map(|()| (HEADER_LEN + len) as u64)
        });
    }

    pub(super) fn clear(&self, map: &Identity) {
        let removal = Subject::whole_map(Kind::Clear, map.id);
        self.change(removal, |log| {
            log.catch_up()?;
            if log.end() > 0 {
                log.append_removal(&removal)?;
                log.note_many_deaths();
            }
            Ok(0)
        });
    }

    /// Makes a change to `subject`, and pays for the bytes that `write` says it wrote or freed.
    #[inline]
    fn change(&self, subject: Subject, mut write: impl FnMut(&mut Log) -> Attempt<u64>) {
        let mut log = self.log.write();
        log.may_write = true;
        let outcome = match log.persist(|log| log.write_hidden().and_then(|()| write(log))) {
            Ok(0) if subject.kind == Kind::Remove => Ok(()),
            Ok(len) if log.owes_after(len) => log.persist(Log::pay),
            Ok(_) => Ok(()),
            Err(cause) => {
                let kind = if subject.is_value() { Kind::Remove } else { subject.kind };
                log.forget(Subject { kind, ..subject });
                Err(cause)
            }
        };
        drop(log);
        outcome.unwrap_or_else(|cause| self.note(cause));
    }

    pub(super) fn flush(&self) -> Result<()> {
        let mut log = self.log.write();
        log.next_look = 0;
        let tidied = log.persist(Log::wind_up);
        let point = log.flush_point();
        drop(log);
        let synced = point.as_ref().map_or(Ok(()), |point| point.make_durable());
        point.filter(|_| synced.is_ok()).inspect(|point| self.log.write().note_flushed(point));
        let earlier = lock(&self.trouble).take().map_or(Ok(()), Err);
        earlier.and(tidied).and(synced).map_err(|cause| Error::io(&self.dir, cause))
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        let mut log = self.log.write();
        if (log.has_written() || log.has_hidden()) && self.opened_by == process::id() {
            // The logger might panic, which during unwinding would abort.
            let _ = panic::catch_unwind(AssertUnwindSafe(|| log.persist(Log::wind_up)));
        }
    }
}
