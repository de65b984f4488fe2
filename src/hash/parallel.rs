//! Working on items in parallel while delivering them in order, in bounded memory.

use std::collections::VecDeque;
use std::num::NonZero;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{OnceLock, mpsc};
use std::{iter, mem, thread};

use rayon::{ThreadPool, ThreadPoolBuilder};

/// A small file takes about as long as handing it to another thread does, so they go in batches.
const MAX_BATCH_LEN: usize = 64;

/// How far the workers may run ahead of one slow file.
const MAX_UNDELIVERED: usize = 4096;

/// A file of this size takes long enough for the lines before it to be worth printing first.
const SLOW_LEN: u64 = 1 << 20;

/// An item on its way to a result.
pub(crate) enum Task<T, R> {
    /// Nothing is left to do, as for a file whose digest is remembered.
    Done(R),
    Quick(T),
    /// It shares a batch with nothing, so it holds back no result that comes before it.
    Slow(T),
}

impl<T, R> Task<T, R> {
    /// The task of reading `size` bytes.
    pub(crate) fn reading(size: u64, item: T) -> Self {
        if size >= SLOW_LEN { Self::Slow(item) } else { Self::Quick(item) }
    }

    fn finish(self, work: impl FnOnce(T) -> R) -> R {
        match self {
            Self::Done(result) => result,
            Self::Quick(item) | Self::Slow(item) => work(item),
        }
    }
}

/// Threads that start at first need. They are our own, so users' rayon work never waits on a disk.
pub(crate) struct Workers {
    /// 0 for one a processor.
    pub(crate) jobs: usize,
    count: OnceLock<usize>,
    pool: OnceLock<Option<ThreadPool>>,
    /// The threads that [`Workers::share`] has running.
    helpers: AtomicUsize,
}

impl Workers {
    pub(crate) fn new(jobs: usize) -> Self {
        Self { jobs, count: OnceLock::new(), pool: OnceLock::new(), helpers: AtomicUsize::new(0) }
    }

    pub(crate) fn count(&self) -> usize {
        *self.count.get_or_init(|| {
            NonZero::new(self.jobs)
                .or_else(|| thread::available_parallelism().ok())
                .map_or(1, NonZero::get)
        })
    }

    /// The result of `work` for each number below `len`, done on this thread and what helpers are free.
    ///
    /// They are not the pool's: a thread that waits there takes up other files, and so holds back this one.
    pub(crate) fn share<R: Send + Sync>(
        &self,
        len: usize,
        work: impl Fn(usize) -> R + Sync,
    ) -> impl Iterator<Item = R> {
        let (next, results) =
            (AtomicUsize::new(0), Vec::from_iter((0..len).map(|_| OnceLock::new())));
        let run = || {
            let numbers = iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed));
            for (number, result) in numbers.map_while(|number| Some((number, results.get(number)?)))
            {
                result.get_or_init(|| work(number));
            }
        };
        let wanted = self.count().min(len).saturating_sub(1);
        let busy = self.helpers.fetch_add(wanted, Ordering::Relaxed);
        thread::scope(|scope| {
            for _ in (busy..self.count() - 1).take(wanted) {
                let _ = thread::Builder::new().spawn_scoped(scope, run);
            }
            run();
        });
        self.helpers.fetch_sub(wanted, Ordering::Relaxed);
        results.into_iter().filter_map(OnceLock::into_inner)
    }

    /// `None` for one job, or if threads cannot be started.
    pub(crate) fn pool(&self) -> Option<&ThreadPool> {
        let start = || {
            (self.count() > 1)
                .then(|| ThreadPoolBuilder::new().num_threads(self.count()).build().ok())?
        };
        self.pool.get_or_init(start).as_ref()
    }

    /// Runs `work` on any thread, and `deliver` on this one in the order of `tasks`.
    ///
    /// `work` should hand back what an item owns, such as its path. Freeing that on a worker contends
    /// with this thread for the allocator's lock.
    pub(crate) fn in_order<T: Send, R: Send, E>(
        &self,
        tasks: impl Iterator<Item = Task<T, R>>,
        work: impl Fn(T) -> R + Sync,
        mut deliver: impl FnMut(R) -> Result<(), E>,
    ) -> Result<(), E> {
        let mut tasks = tasks.fuse().peekable();
        while let Some(task) = tasks.next() {
            let wants_threads = !matches!(task, Task::Done(_)) && tasks.peek().is_some();
            match wants_threads.then(|| self.pool()).flatten() {
                Some(pool) => return on_pool(pool, [task].into_iter().chain(tasks), work, deliver),
                None => deliver(task.finish(&work))?,
            }
        }
        Ok(())
    }
}

fn on_pool<T: Send, R: Send, E>(
    pool: &ThreadPool,
    tasks: impl Iterator<Item = Task<T, R>>,
    work: impl Fn(T) -> R + Sync,
    mut deliver: impl FnMut(R) -> Result<(), E>,
) -> Result<(), E> {
    let stopped = AtomicBool::new(false);
    let finish = |task: Task<T, R>| (!stopped.load(Ordering::Relaxed)).then(|| task.finish(&work));
    pool.in_place_scope_fifo(|scope| {
        let start = |batch: Vec<Task<T, R>>| {
            let ((sender, receiver), finish) = (mpsc::sync_channel(1), &finish);
            let len = batch.len();
            let is_done = batch.iter().all(|task| matches!(task, Task::Done(_)));
            // On one thread: while it waited for a helper, it could take up a slow task and hold these back.
            let run = move || _ = sender.send(batch.into_iter().map(finish).collect::<Vec<_>>());
            if is_done {
                run()
            } else {
                scope.spawn_fifo(move |_| run())
            }
            (receiver, len)
        };
        let (mut started, mut batch) = (VecDeque::new(), Vec::new());
        let (mut taken, mut undelivered) = (0, 0);
        let outcome = tasks.map(Some).chain([None]).try_for_each(|task| {
            let stands_alone = matches!(task, None | Some(Task::Slow(_)));
            if stands_alone && !batch.is_empty() {
                started.push_back(start(mem::take(&mut batch)));
            }
            let is_last = task.is_none();
            match task {
                Some(Task::Done(result)) if undelivered == 0 => return deliver(result),
                Some(task) => batch.push(task),
                None => {}
            }
            (taken, undelivered) = (taken + 1, undelivered + 1);
            // Small batches first, so that a short walk is shared too.
            if !stands_alone && batch.len() <= (taken / 8).min(MAX_BATCH_LEN - 1) {
                return Ok(());
            }
            started.push_back(start(mem::take(&mut batch)));
            while let Some((oldest, len)) = started.front() {
                // A batch that panicked is empty here, and the scope passes the panic on.
                let results = if is_last || undelivered >= MAX_UNDELIVERED {
                    Some(oldest.recv().unwrap_or_default())
                } else {
                    oldest.try_recv().ok()
                };
                let Some(results) = results else { break };
                undelivered -= len;
                started.pop_front();
                results.into_iter().flatten().try_for_each(&mut deliver)?;
            }
            Ok(())
        });
        stopped.store(true, Ordering::Relaxed);
        outcome
    })
}
