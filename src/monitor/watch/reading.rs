//! Hashing changed files, large ones on threads of their own so that they hold nothing up.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, mpsc};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use super::growth::Growth;
use super::schedule::Place;
use crate::Result;
use crate::hash::{Examined, Hasher, working_dir};
use crate::support::clock;
use crate::support::sync::lock;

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

pub(super) struct LargeFiles {
    jobs: mpsc::Sender<Job>,
    threads: Vec<JoinHandle<()>>,
}

impl LargeFiles {
    pub(super) fn start(
        hasher: &Hasher,
        on_read: impl Fn(FinishedJob) + Clone + Send + 'static,
    ) -> Result<Self> {
        let (jobs, queue) = mpsc::channel::<Job>();
        let queue = Arc::new(Mutex::new(queue));
        let spawn = |_| {
            let (hasher, queue, on_read) = (hasher.clone(), Arc::clone(&queue), on_read.clone());
            thread::Builder::new().name("mtac-monitor-read".into()).spawn(move || {
                for job in std::iter::from_fn(|| lock(&queue).recv().ok()) {
                    on_read(job.read(&hasher, &working_dir()));
                }
            })
        };
        Ok(Self { jobs, threads: (0..LARGE_FILE_THREADS).map(spawn).collect::<Result<_, _>>()? })
    }

    pub(super) fn send(&self, job: Job) {
        let _ = self.jobs.send(job);
    }

    /// Quick once the hasher is cancelled.
    pub(super) fn finish(self) {
        drop(self.jobs);
        self.threads.into_iter().for_each(|thread| _ = thread.join());
    }
}
