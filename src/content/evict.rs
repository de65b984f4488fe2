//! Removing old results.

use std::collections::BTreeSet;
use std::fs;
use std::hash::{BuildHasher, RandomState};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, mpsc};
use std::thread;
use std::time::Duration;

use super::entry_dir::{self, EntryFile, LAST_RUNS, RESULTS};
use crate::support::clock::{self, DAY};
use crate::support::publish;
use crate::support::sync::lock;
use crate::support::sys::bytes_of;
use crate::{Error, Freed, escaped};

const INTERVAL: i64 = DAY / 24;

const DEFAULT_MAX_SIZE: u64 = 1 << 30;

/// The bound on the records that explain a miss. They list every input, so a checkout's is large.
const MAX_LAST_RUNS_SIZE: u64 = 128 << 20;

/// How long dropping a cache waits for its pass, so that short programs evict too.
const GRACE: Duration = Duration::from_millis(200);

/// The directories that this process has considered for an automatic pass.
static CONSIDERED: Mutex<BTreeSet<PathBuf>> = Mutex::new(BTreeSet::new());

#[derive(Clone, Copy, Debug)]
pub(crate) struct Eviction {
    pub(crate) max_age: Duration,
    pub(crate) max_size: u64,
    pub(crate) dry_run: bool,
}

impl Default for Eviction {
    fn default() -> Self {
        Self { max_age: clock::duration(30 * DAY), max_size: DEFAULT_MAX_SIZE, dry_run: false }
    }
}

/// What a [`Gc`](crate::Gc) removed, and what remains.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct GcReport {
    /// Stored results.
    pub results: Freed,
    /// The lists of each command's last inputs, which explain a miss.
    pub last_runs: Freed,
    /// Remembered file digests.
    pub hash_records: Freed,
    /// Digests of volatile files. Always none without the `monitor` feature.
    pub history_records: Freed,
    /// Temporary files of writers that died.
    pub temporary_files: Freed,
}

impl Eviction {
    /// Best effort: what cannot be removed is logged and passed over. Also gives the error of the first
    /// directory that could not be read.
    pub(crate) fn run(self, root: &Path) -> (GcReport, Option<Error>) {
        let (mut report, mut unread) = (GcReport::default(), None);
        let mut sweep = |limits: Self, name| {
            limits.sweep(&root.join(name), &mut report.temporary_files, &mut unread)
        };
        report.last_runs = sweep(Self { max_size: MAX_LAST_RUNS_SIZE, ..self }, LAST_RUNS.name);
        report.results = sweep(self, RESULTS.name);
        (report, unread)
    }

    fn sweep(self, dir: &Path, temporary_files: &mut Freed, unread: &mut Option<Error>) -> Freed {
        let (now, mut freed, mut kept) = (clock::now(), Freed::default(), Vec::new());
        for path in entry_dir::files_in(dir, unread) {
            if publish::is_temp_file_name(path.file_name().map(bytes_of).unwrap_or_default()) {
                publish::remove_if_orphan(&path, self.dry_run)
                    .inspect(|&len| temporary_files.add(len));
            } else if let Some(entry) = EntryFile::at(path) {
                let is_old = now.saturating_sub(entry.last_used) >= clock::nanos(self.max_age);
                if !(is_old && self.remove(&entry, &mut freed)) {
                    kept.push(entry);
                }
            }
        }
        kept.sort_unstable_by_key(|entry| (entry.last_used, entry.key));
        freed.remaining_count = kept.len() as u64;
        freed.remaining_bytes = kept.iter().map(|entry| entry.size).sum();
        for entry in kept {
            if freed.remaining_bytes > self.max_size && self.remove(&entry, &mut freed) {
                freed.remaining_count -= 1;
                freed.remaining_bytes -= entry.size;
            }
        }
        freed
    }

    fn remove(self, EntryFile { path, size, .. }: &EntryFile, freed: &mut Freed) -> bool {
        let removed = if self.dry_run { Ok(()) } else { fs::remove_file(path) };
        match &removed {
            Ok(()) => freed.add(*size),
            Err(cause) => log::warn!("{}: cannot evict: {cause}", escaped(path)),
        }
        removed.is_ok()
    }

    /// Starts a pass in the background, at most once a process and once an hour.
    pub(super) fn start_if_due(self, root: &Path) -> Option<BackgroundPass> {
        let is_first =
            root.join(RESULTS.name).is_dir() && lock(&CONSIDERED).insert(root.to_owned());
        let is_due = is_first && clock::claim_if_due(&root.join(".last-eviction"), INTERVAL);
        is_due.then(|| self.start(root))?
    }

    /// Whether writing `len` bytes calls for a pass, so that the size bound holds between the hourly
    /// ones. Chance decides, in proportion to `len`. Passes then come about once for each sixteenth of
    /// the bound that is written, and processes need no shared count.
    pub(super) fn is_due_after_writing(self, len: usize) -> bool {
        RandomState::new().hash_one(len) % (self.max_size / 16).max(1) < len as u64
    }

    pub(super) fn start(self, root: &Path) -> Option<BackgroundPass> {
        let (root, (running, finished)) = (root.to_owned(), mpsc::channel());
        let pass = move || {
            self.run(&root);
            drop(running);
        };
        thread::Builder::new().name("mtac-evict".into()).spawn(pass).ok()?;
        Some(BackgroundPass(finished))
    }
}

/// An automatic pass under way. Nothing is sent on its channel, which closes when the pass ends.
#[derive(Debug)]
pub(super) struct BackgroundPass(mpsc::Receiver<()>);

impl BackgroundPass {
    pub(super) fn is_running(&self) -> bool {
        self.0.try_recv() == Err(mpsc::TryRecvError::Empty)
    }
}

impl Drop for BackgroundPass {
    fn drop(&mut self) {
        let _ = self.0.recv_timeout(GRACE);
    }
}
