//! Comparing part of a tree with what is known of it, without opening a file that has not changed.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fs, mem};

use super::Watcher;
use crate::hash::{Entry, Kind, working_dir};
use crate::monitor::known::Novelty;
use crate::monitor::reading::{Job, LARGE_LEN, Reading};
use crate::monitor::require_dir;
use crate::monitor::schedule::Place;
use crate::support::stamp::Stamp;
use crate::support::{clock, sys};
use crate::{Error, Result};

/// Changed files are hashed and reported this many at a time.
const BATCH_LEN: usize = 512;

enum Found {
    Dir,
    File(Stamp),
    Nothing,
}

fn look(entry: &Entry, kind: Kind) -> Result<Found> {
    match kind {
        Kind::Dir => Ok(Found::Dir),
        // A missing root is more likely unmounted or being swapped than emptied.
        _ if entry.is_root() => Err(Error::invalid("not a directory").at(&entry.path)),
        Kind::File => match fs::symlink_metadata(&entry.path) {
            Ok(metadata) if metadata.is_file() => Ok(Found::File(Stamp::of(&metadata))),
            Ok(_) => Ok(Found::Nothing),
            Err(cause) => Err(Error::io(&entry.path, cause)),
        },
        _ => Ok(Found::Nothing),
    }
}

impl Watcher {
    /// Brings everything at and under `place` up to date.
    pub(super) fn scan(&mut self, (number, relative): Place) {
        let tree = &self.trees[number];
        let start = tree.known.start_for(&relative);
        let (walk, hasher, real_root) =
            (Arc::clone(&self.walk), self.hasher.clone(), tree.real_root.clone());
        let mut notifier = self.notifier.take();
        // A directory is watched before it is listed, so that nothing falls in between.
        let entries = walk
            .entries_at(&tree.root, &tree.path_of(start), hasher.cache_dir())
            .inspect(|entry| {
                if let (Some(notifier), Ok(Kind::Dir)) = (&mut notifier, &entry.kind) {
                    notifier.watch(real_root.join(entry.relative()));
                }
            });
        let (cwd, mut jobs, mut unread) = (working_dir(), Vec::new(), Vec::new());
        let scanned: Result<()> = hasher.each_entry(entries, look, |entry, found| {
            let known = &mut self.trees[number].known;
            match found {
                Ok(Found::Dir) => known.see_dir(entry.relative()),
                Ok(Found::File(stamp))
                    if known.see_file(entry.relative(), stamp) != Novelty::Same =>
                {
                    let job =
                        Job { place: (number, entry.relative().to_owned()), path: entry.path };
                    jobs.extend(self.route(job, stamp, &cwd));
                }
                Ok(Found::File(_) | Found::Nothing) => {}
                Err(error) if !entry.is_root() && error.io_error().is_some_and(sys::is_absent) => {}
                Err(error) => {
                    unread.push(entry.relative().to_owned());
                    self.report_failure((number, entry.relative().to_owned()), error);
                }
            }
            if jobs.len() >= BATCH_LEN {
                self.read_small(mem::take(&mut jobs), &cwd, &mut unread);
                self.deliver();
            }
            hasher.check_cancelled()
        });
        self.notifier = notifier;
        self.read_small(jobs, &cwd, &mut unread);
        // Under a root that went away before or during this scan, everything merely seems gone.
        if let Err(error) = require_dir(&self.trees[number].root) {
            unread.push(PathBuf::new());
            self.report_failure((number, PathBuf::new()), error);
        }
        if scanned.is_ok() {
            self.report_gone(number, start, &unread);
        }
    }

    /// Gives the job back if it is to be done at once.
    fn route(&mut self, job: Job, stamp: Stamp, cwd: &Path) -> Option<Job> {
        if let Some(until) = self.schedule.resting_until(&job.place) {
            self.schedule.look_at(job.place, until);
        } else if self.being_read.contains(&job.place) {
            // It is looked at again when that reading ends.
        } else if stamp.size < LARGE_LEN {
            return Some(job);
        } else if let Some(hash) = self.hasher.recall_path(cwd, &job.path, stamp) {
            let outcome = Ok(Some((hash, Some(stamp))));
            self.accept(
                Reading { job, outcome, started: clock::now(), took: Default::default() },
                true,
            );
        } else {
            self.being_read.insert(job.place.clone());
            self.large_files.send(job);
        }
        None
    }

    fn read_small(&mut self, jobs: Vec<Job>, cwd: &Path, unread: &mut Vec<PathBuf>) {
        let hasher = self.hasher.clone();
        let _ = hasher.workers.in_order(
            jobs.into_iter(),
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
