//! Working on items in parallel while delivering them in order, in bounded memory.

use std::collections::VecDeque;
use std::num::NonZero;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{OnceLock, mpsc};
use std::thread;

use rayon::prelude::*;
use rayon::{ThreadPool, ThreadPoolBuilder};

/// A cached file takes about a microsecond, less than handing it to another thread would.
const MAX_BATCH_LEN: usize = 128;

/// How far the workers may run ahead of one slow file.
const MAX_BATCHES: usize = 32;

/// Threads that start at first need. They are our own, so users' rayon work never waits on a disk.
pub(crate) struct Workers {
    /// 0 for one a processor.
    pub(super) jobs: usize,
    pool: OnceLock<Option<ThreadPool>>,
}

impl Workers {
    pub(super) fn new(jobs: usize) -> Self {
        Self { jobs, pool: OnceLock::new() }
    }

    /// `None` for one job, or if threads cannot be started.
    pub(super) fn pool(&self) -> Option<&ThreadPool> {
        let start = || {
            let jobs =
                NonZero::new(self.jobs).or_else(|| thread::available_parallelism().ok())?.get();
            (jobs > 1).then(|| ThreadPoolBuilder::new().num_threads(jobs).build().ok())?
        };
        self.pool.get_or_init(start).as_ref()
    }

    /// Runs `work` on any thread, and `deliver` on this one in the order of `items`.
    ///
    /// `work` should hand back what an item owns, such as its path. Freeing that on a worker contends
    /// with this thread for the allocator's lock, which shows when files are cached.
    pub(crate) fn in_order<T: Send, R: Send, E>(
        &self,
        items: impl Iterator<Item = T>,
        work: impl Fn(T) -> R + Sync,
        mut deliver: impl FnMut(R) -> Result<(), E>,
    ) -> Result<(), E> {
        let mut items = items.fuse();
        let first: Vec<T> = items.by_ref().take(2).collect();
        let pool = if first.len() > 1 { self.pool() } else { None };
        let mut items = first.into_iter().chain(items);
        let Some(pool) = pool else { return items.map(work).try_for_each(deliver) };

        let stopped = AtomicBool::new(false);
        let work = |item| (!stopped.load(Ordering::Relaxed)).then(|| work(item));
        pool.in_place_scope_fifo(|scope| {
            let mut batches = VecDeque::new();
            let mut sent = 0;
            loop {
                // Small batches first, so that a few large files show up one by one.
                let batch: Vec<T> =
                    items.by_ref().take((sent / 8 + 1).min(MAX_BATCH_LEN)).collect();
                let is_last = batch.is_empty();
                if !is_last {
                    sent += batch.len();
                    let (sender, receiver) = mpsc::sync_channel(1);
                    let work = &work;
                    scope.spawn_fifo(move |_| {
                        _ = sender.send(batch.into_par_iter().map(work).collect::<Vec<_>>())
                    });
                    batches.push_back(receiver);
                }
                while let Some(oldest) = batches.front() {
                    let must_wait = is_last || batches.len() >= MAX_BATCHES;
                    // A batch that panicked is empty here, and the scope passes the panic on.
                    let results = if must_wait {
                        Some(oldest.recv().unwrap_or_default())
                    } else {
                        oldest.try_recv().ok()
                    };
                    let Some(results) = results else { break };
                    batches.pop_front();
                    let flow = results.into_iter().flatten().try_for_each(&mut deliver);
                    stopped.store(flow.is_err(), Ordering::Relaxed);
                    flow?;
                }
                if is_last {
                    return Ok(());
                }
            }
        })
    }
}
