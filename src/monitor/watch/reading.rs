//! Hashing changed files, large ones on threads of their own so that they hold nothing up.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use rayon::{ThreadPool, ThreadPoolBuilder};

use super::growth::Growth;
use super::schedule::Place;
use crate::Result;
use crate::hash::{Examined, Hasher};
use crate::support::clock;

const LARGE_FILE_THREADS: usize = 2;

/// About 5 ms of hashing.
pub(super) const LARGE_LEN: u64 = 8 << 20;

pub(super) struct Job {
    pub(super) place: Place,
    pub(super) path: PathBuf,
    /// For a volatile file, with whether it may be read whole.
    pub(super) growth: Option<(Box<Growth>, bool)>,
}

pub(super) struct FinishedJob {
    pub(super) job: Job,
    /// `None` if it has to be looked at again, because it is not what it seemed.
    pub(super) outcome: Result<Option<Examined>>,
    pub(super) started: i64,
    pub(super) took: Duration,
}

impl Job {
    pub(super) fn read(mut self, hasher: &Hasher, cwd: &Path) -> FinishedJob {
        let (started, timer) = (clock::now(), Instant::now());
        let examined = match &mut self.growth {
            Some((growth, whole)) => growth.read(hasher, cwd, &self.path, *whole),
            None => hasher.examine_path(cwd, &self.path),
        };
        FinishedJob { job: self, outcome: examined, started, took: timer.elapsed() }
    }
}

pub(super) fn large_file_threads() -> Result<ThreadPool> {
    let threads = ThreadPoolBuilder::new().num_threads(LARGE_FILE_THREADS);
    // Without a handler, rayon would end the process at a panic.
    let threads = threads.thread_name(|_| "mtac-monitor-read".into()).panic_handler(drop);
    Ok(threads.build().map_err(std::io::Error::other)?)
}
