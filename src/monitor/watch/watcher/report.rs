//! Turning readings into events.

use std::io;
use std::path::{Path, PathBuf};
use std::time::Instant;

use super::{DEBOUNCE, SAVE_DELAY, Watcher};
use crate::hash::{Examined, FileHash, Source, vouches_from};
use crate::monitor::Event;
use crate::monitor::history::checkpoints::key_of;
use crate::monitor::watch::known::Novelty;
use crate::monitor::watch::reading::{FinishedJob, Job};
use crate::monitor::watch::schedule::Place;
use crate::support::stat::{FileKind, StatData};
use crate::support::sync::lock;
use crate::support::{clock, sys};
use crate::{Error, ErrorKind};

/// A file is reported as unstable once it has changed during this many readings in a row.
const UNSTABLE_AFTER: u32 = 4;

impl Watcher {
    /// Takes a reading from another thread, during which anything may have happened to the file.
    pub(super) fn accept_large(&mut self, reading: FinishedJob) {
        let place = reading.job.place.clone();
        self.being_read.remove(&place);
        // Trying again at once with a file that cannot be read would be a tight loop.
        if reading.outcome.is_ok() {
            self.schedule.scan_at(place, Instant::now());
        }
        if self.kind_of(&reading.job.path).is_ok_and(|kind| kind == FileKind::File) {
            self.accept(reading, false);
        }
    }

    fn kind_of(&self, path: &Path) -> io::Result<FileKind> {
        Ok(if self.walk.follow { sys::stat(path) } else { sys::lstat(path) }?.kind)
    }

    /// Whether a reading failed only because the file has gone, or something else has its name.
    fn is_gone_or_replaced(&self, path: &Path, error: &Error) -> bool {
        let is_gone = |cause: &io::Error| {
            sys::is_absent(cause) || cause.kind() == io::ErrorKind::IsADirectory
        };
        error.io_error().is_some_and(is_gone)
            || self
                .kind_of(path)
                .map_or_else(|cause| is_gone(&cause), |kind| kind != FileKind::File)
    }

    pub(super) fn accept(&mut self, reading: FinishedJob, during_scan: bool) {
        let FinishedJob { job: Job { place, path, growth }, outcome, started, took } = reading;
        let is_volatile = growth.is_some();
        self.growing.extend(growth.map(|(growth, _)| (place.clone(), growth)));
        let Examined { hash, stat, is_clean } = match outcome {
            Ok(Some(file)) => file,
            Err(error) if error.kind() == ErrorKind::Cancelled => return,
            Err(error) if error.kind() == ErrorKind::Unstable => {
                if self.schedule.retry_unstable(place.clone(), took) == UNSTABLE_AFTER {
                    self.events.push(Event::Error(error));
                }
                return;
            }
            Err(error) if !self.is_gone_or_replaced(&path, &error) => {
                return self.report_failure(place, error);
            }
            Ok(None) | Err(_) => return self.schedule.scan_at(place, Instant::now() + DEBOUNCE),
        };
        let trusted = stat.filter(|stat| self.hasher.trusts(&path, stat));
        self.failing.remove(&place);
        self.save_at.get_or_insert_with(|| Instant::now() + SAVE_DELAY);
        let too_fresh_for = trusted
            .map(|stat| vouches_from(stat.data).saturating_sub(started))
            .filter(|wait| *wait > 0);
        if let Some(wait) = too_fresh_for {
            self.schedule.scan_at(place.clone(), Instant::now() + clock::duration(wait));
        }
        let known = &mut self.roots[place.0].known;
        // A file that has not settled is read again at the next scan.
        let settled =
            trusted.filter(|_| too_fresh_for.is_none() && is_clean).map(|stat| stat.version());
        let Some(novelty) = known.set(&place.1, hash.digest.into(), settled, during_scan) else {
            return;
        };
        if is_volatile {
            self.record(&place, &path, hash, stat.map(|stat| stat.data).unwrap_or_default());
            self.schedule.rest_volatile(place);
        } else if novelty != Novelty::New && hash.source == Source::Read {
            self.schedule.rest_after_reading(place, took);
        }
        match novelty {
            Novelty::New => self.events.push(Event::Added(path, hash)),
            Novelty::Different => self.events.push(Event::Modified(path, hash)),
            Novelty::Same => {}
        }
    }

    pub(super) fn report_failure(&mut self, place: Place, error: Error) {
        if self.failing.insert(place) {
            self.events.push(Event::Error(error));
        }
    }

    pub(super) fn report_gone(&mut self, number: usize, start: &Path, unread: &[PathBuf]) {
        self.failing.retain(|(root, path)| {
            *root != number || !path.starts_with(start) || unread.contains(path)
        });
        let gone = self.roots[number].known.sweep(start, unread);
        for relative in gone.files {
            let path = self.roots[number].path_of(&relative);
            if let Some(history) = self
                .history
                .as_ref()
                .filter(|_| self.roots[number].volatility.of(&relative).is_some())
            {
                history.update(&path, self.hasher.algorithm(), None, 0, |_| true);
                history.checkpoints.remove(&key_of(&path, self.hasher.algorithm()));
            }
            self.growing.remove(&(number, relative));
            self.events.push(Event::Removed(path));
        }
        if let Some(mut notifier) = self.notifier.as_deref().map(lock) {
            gone.dirs.iter().for_each(|dir| notifier.unwatch(&self.roots[number].real.join(dir)));
        }
    }

    fn record(&mut self, place: &Place, path: &Path, hash: FileHash, stat_data: StatData) {
        let (Some(history), Some(growth)) = (&self.history, self.growing.get_mut(place)) else {
            return;
        };
        let (algorithm, (added, voids_older)) =
            (self.hasher.algorithm(), growth.take_checkpoints());
        if voids_older {
            history.checkpoints.remove(&key_of(path, algorithm));
        }
        history.checkpoints.add(path, algorithm, stat_data, added);
        if let Some((file, trusted_for)) = growth.last_reading() {
            history.checkpoints.grant_lease(path, algorithm, file, trusted_for, self.recheck);
        }
        let ago =
            if stat_data.ctime == 0 { 0 } else { clock::now().saturating_sub(stat_data.ctime) };
        history.update(path, algorithm, Some((hash.digest, hash.size)), ago, |_| true);
    }

    /// The history is saved first, so that whoever hears of a digest finds it there.
    pub(super) fn deliver(&mut self) {
        if let Some(history) = &self.history
            && let Err(error) = history.save()
        {
            log::warn!("{error}");
        }
        std::mem::take(&mut self.events).into_iter().for_each(&mut self.on_event);
    }
}
