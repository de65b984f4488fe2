//! What all handles of one store share: the log behind its lock, and each call's way through trouble.

use std::fs::File;
use std::panic::{self, AssertUnwindSafe};
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Mutex, Once};
use std::{io, process};

use super::format::record::{self, Address, HEADER_LEN, Kind, Subject};
use super::limits::{self, Limits, Use};
use super::log::{Found, Log};
use super::snag::{Attempt, Snag};
use super::view::Blob;
use crate::support::read_mostly::ReadMostly;
use crate::support::sync::lock;
use crate::support::sys;
use crate::{Error, Key, Result, Token};

/// The data files that are kept open to note uses in.
const MAX_NOTED_FILES: usize = 8;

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

    #[inline]
    fn find<'a>(&self, log: &'a Log, key: &Key) -> Attempt<Option<Found<'a>>> {
        log.find(&Subject { kind: Kind::Put, map: self.id, key: *key }, self.cleared(log)?)
    }
}

pub(super) struct Shared {
    pub(super) dir: PathBuf,
    log: ReadMostly<Log>,
    /// The first trouble since the last flush.
    trouble: Mutex<Option<io::Error>>,
    /// By number, with the epoch in which they were opened. `None` for one that cannot be written.
    noted_files: Mutex<Vec<(u64, u32, Option<File>)>>,
    opened_by: u32,
}

impl Shared {
    pub(super) fn new(dir: PathBuf, limits: Limits, may_write: bool) -> Self {
        Self {
            log: ReadMostly::new(Log::new(dir.clone(), limits, may_write)),
            dir,
            trouble: Mutex::default(),
            noted_files: Mutex::default(),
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
        let found = log.persist(|log| read(log));
        self.close_needless(&log);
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
        self.read(|log| {
            let Some(found) = map.find(log, key)? else { return Ok(None) };
            match log.limits.on_read(found.header.used) {
                Use::Expired => return Ok(None),
                Use::ToNote(used) if is_use => self.note_use(log, found.address, used),
                Use::ToNote(_) | Use::Noted => {}
            }
            let start = record::offset_of(found.address) + HEADER_LEN;
            Ok(found.value().map(|value| found.view.blob(start..start + value.len())))
        })?
    }

    /// Written at once, so that it counts however the process ends. A failure only costs the value.
    #[inline(never)]
    fn note_use(&self, log: &Log, address: Address, used: u32) {
        let (mut files, number) = (lock(&self.noted_files), record::file_of(address));
        let known = files.iter().position(|file| (file.0, file.1) == (log.epoch, number));
        let file = known.map(|at| files.remove(at).2).unwrap_or_else(|| log.open_to_note(number));
        let offset = record::offset_of(address) as u64;
        file.iter().for_each(|file| _ = sys::write_at(file, &used.to_be_bytes(), offset));
        files.insert(0, (log.epoch, number, file));
        files.truncate(MAX_NOTED_FILES);
    }

    /// An open file keeps its space.
    fn close_needless(&self, log: &Log) {
        let first = record::file_of(log.floor().address);
        lock(&self.noted_files).retain(|file| file.0 == log.epoch && file.1 >= first);
    }

    pub(super) fn insert(&self, map: &Identity, key: &Key, value: &[u8]) {
        let limit = self.log.read().limits.max_value_len();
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
            let len = map.find(log, key)?.map_or(0, |found| found.header.len());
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
        let floor = log.floor().address;
        let outcome = match log.persist(|log| log.write_hidden().and_then(|()| write(log))) {
            Ok(0) if subject.kind == Kind::Remove => Ok(()),
            Ok(mut len) => log.persist(|log| log.pay_for(std::mem::take(&mut len))),
            Err(cause) => {
                let kind = if subject.is_value() { Kind::Remove } else { subject.kind };
                log.forget(Subject { kind, ..subject });
                Err(cause)
            }
        };
        if log.floor().address != floor {
            self.close_needless(&log);
        }
        drop(log);
        outcome.unwrap_or_else(|cause| self.note(cause));
    }

    pub(super) fn flush(&self) -> Result<()> {
        let mut log = self.log.write();
        log.next_look = 0;
        let tidied = log.persist(|log| log.write_hidden().and_then(|()| log.wind_up()));
        let point = log.flush_point();
        drop(log);
        let synced = point.as_ref().map_or(Ok(()), |point| point.make_durable());
        point.filter(|_| synced.is_ok()).inspect(|point| self.log.write().note_flushed(point));
        let earlier = lock(&self.trouble).take().map_or(Ok(()), Err);
        earlier.and(tidied).and(synced).map_err(|cause| Error::io(&self.dir, cause))
    }
}

impl Drop for Shared {
    /// Nothing is lost without this. It only spares the next run some reading.
    fn drop(&mut self) {
        let mut log = self.log.write();
        if log.has_written() && self.opened_by == process::id() {
            // The logger might panic, which during unwinding would abort.
            let _ = panic::catch_unwind(AssertUnwindSafe(|| {
                log.persist(|log| log.write_hidden().and_then(|()| log.wind_up()))
            }));
        }
    }
}
