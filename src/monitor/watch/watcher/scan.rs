//! Comparing part of a tree with what is known of it, without opening a file that has not changed.

use std::mem;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::{Message, Watcher};
use crate::Error;
use crate::hash::{Found, Kind, NamedFile, Task, working_dir};
use crate::monitor::require_dir;
use crate::monitor::watch::growth::Growth;
use crate::monitor::watch::known::Novelty;
use crate::monitor::watch::reading::{FinishedJob, Job, LARGE_LEN};
use crate::monitor::watch::schedule::Place;
use crate::support::stat::Stat;
use crate::support::sync::lock;
use crate::support::{clock, sys};

/// Changed files are hashed and reported this many at a time.
const BATCH_LEN: usize = 512;

impl Watcher {
    /// Brings everything at and under `place` up to date.
    pub(super) fn scan(&mut self, (number, relative): Place) {
        let (root, hasher) = (&mut self.roots[number], self.hasher.clone());
        let start = root.known.start_for(&relative);
        let (path, real, follow) = (root.path.clone(), root.real.clone(), self.walk.follow);
        let notifier = self.notifier.clone();
        let watch = move |dir: &Path| {
            let Some(notifier) = &notifier else { return };
            let below = || dir.strip_prefix(&path).ok().map(|relative| real.join(relative));
            if let Some(dir) = if follow { sys::resolve(dir).ok() } else { below() } {
                lock(notifier).watch(dir);
            }
        };
        // A directory is watched before it is listed, so that nothing falls in between.
        let mut entries =
            root.tree(&self.walk, &hasher).entries_at(start, Some(Arc::new(watch.clone())));
        let (cwd, mut jobs, mut unread) = (working_dir(), Vec::new(), Vec::new());
        let scanned = entries.try_for_each(|entry| {
            let (is_root, relative) = (entry.is_root(), entry.relative().into_owned());
            if let Ok(Found { is_link: true, kind, .. }) = entry.found
                && follow
            {
                let target = self.roots[number].add_link(&relative);
                target.parent().filter(|_| kind == Kind::File).map(&watch);
            }
            if let Ok(Found { kind: Kind::Dir, stat, .. }) = &entry.found
                && start.as_os_str().is_empty()
            {
                self.roots[number].see_disk(stat, || hasher.identity(&entry.path, None, stat));
            }
            let known = &mut self.roots[number].known;
            match entry.found {
                Ok(Found { kind: Kind::Dir, .. }) => known.see_dir(&relative),
                // A missing root is more likely unmounted or being swapped than emptied.
                Ok(_) if is_root => self.report_failure(
                    (number, relative),
                    Error::invalid("not a directory").at(&entry.path),
                ),
                Ok(Found { kind: Kind::File, stat, .. })
                    if known.see_file(&relative, stat.version()) != Novelty::Same =>
                {
                    jobs.extend(self.route(
                        Job { place: (number, relative), path: entry.path, growth: None },
                        stat,
                        &cwd,
                    ));
                }
                Ok(_) => {}
                Err(error) if !is_root && error.io_error().is_some_and(sys::is_absent) => {}
                Err(error) => {
                    unread.push(relative.clone());
                    self.report_failure((number, relative), error);
                }
            }
            if jobs.len() >= BATCH_LEN {
                self.read_small(mem::take(&mut jobs), &cwd, &mut unread);
                self.deliver();
            }
            hasher.check_cancelled()
        });

        self.read_small(jobs, &cwd, &mut unread);
        // Under a root that went away before or during this scan, everything merely seems gone.
        if let Err(error) = require_dir(&self.roots[number].path) {
            unread.push(PathBuf::new());
            self.report_failure((number, PathBuf::new()), error);
        }
        if scanned.is_ok() {
            self.report_gone(number, start, &unread);
        }
    }

    /// Gives the job back if it is to be done at once.
    fn route(&mut self, mut job: Job, stat: Stat, cwd: &Path) -> Option<Job> {
        let growth_rest = || self.growing.get(&job.place)?.resting_until(&stat);
        if let Some(until) = self.schedule.resting_until(&job.place).or_else(growth_rest) {
            self.schedule.scan_at(job.place, until);
            return None;
        }
        // Such a file is scanned again when that reading ends.
        if self.being_read.contains(&job.place) {
            return None;
        }
        let mut len = stat.data.size;
        if let Some(volatility) = self.roots[job.place.0].volatility.of(&job.place.1) {
            let growth = self
                .growing
                .remove(&job.place)
                .unwrap_or_else(|| Box::new(Growth::new(volatility)));
            let appended = growth.appended(&stat);
            (len, job.growth) = (appended.unwrap_or(len), Some((growth, appended.is_none())));
        }
        if len < LARGE_LEN {
            return Some(job);
        }
        let lookup = || self.hasher.lookup(NamedFile::new(cwd, &job.path, stat));
        if let Some(cached) = job.growth.is_none().then(lookup).flatten() {
            let (outcome, took) = (Ok(Some(cached)), Duration::ZERO);
            self.accept(FinishedJob { job, outcome, started: clock::now(), took }, true);
            return None;
        }
        self.being_read.insert(job.place.clone());
        let (hasher, messages) = (self.large_file_hasher.clone(), self.messages.clone());
        self.large_file_threads.spawn_fifo(move || {
            if hasher.check_cancelled().is_ok() {
                let _ = messages.send(Message::Read(Box::new(job.read(&hasher, &working_dir()))));
            }
        });
        None
    }

    fn read_small(&mut self, jobs: Vec<Job>, cwd: &Path, unread: &mut Vec<PathBuf>) {
        let hasher = self.hasher.clone();
        let _ = hasher.workers.in_order(
            jobs.into_iter().map(Task::Quick),
            |job| job.read(&hasher, cwd),
            |reading| {
                if reading.outcome.as_ref().is_err_and(|error| {
                    error.io_error().is_some_and(|cause| !sys::is_absent(cause))
                }) {
                    unread.push(reading.job.place.1.clone());
                }
                self.accept(reading, true);
                hasher.check_cancelled()
            },
        );
    }
}
