//! The progress bar of commands that read many bytes, and the printing around it.

use std::io::{self, IsTerminal, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::{self, JoinHandle};
use std::time::Duration;
use std::{fs, mem};

use indicatif::{HumanCount, ProgressBar, ProgressDrawTarget, ProgressStyle};
use mtac::hash::{FileHash, Hasher, Source, Walk};

use crate::output::{self, Output};

/// Quick runs show nothing.
const DELAY: Duration = Duration::from_millis(400);
const TICK: Duration = Duration::from_millis(100);

const WITH_TOTAL: &str = "{wide_bar:.cyan} {binary_bytes}/{binary_total_bytes}  {msg}  {eta} left";
const WITHOUT_TOTAL: &str = "{spinner:.cyan} {binary_bytes}  {msg}";

/// Standard output, with a bar under it while standard error is a terminal.
pub struct Progress {
    out: Output,
    bar: ProgressBar,
    cached_bytes: Arc<AtomicU64>,
    ticker: Option<(mpsc::Sender<()>, JoinHandle<()>)>,
}

impl Progress {
    /// With a `walk`, the bar gets a total once the files have been counted.
    pub fn start(hasher: &Hasher, walk: Option<&Walk>, wanted: bool) -> Self {
        let (bar, cached_bytes) = (ProgressBar::hidden(), Arc::<AtomicU64>::default());
        let start_ticker = || {
            let (running, stopped) = mpsc::channel();
            let (bar, hasher, walk) = (bar.clone(), hasher.clone(), walk.cloned());
            let cached_bytes = Arc::clone(&cached_bytes);
            let draw = move || draw_until(&stopped, &bar, &hasher, walk, &cached_bytes);
            Some((running, thread::Builder::new().spawn(draw).ok()?))
        };
        let ticker = (wanted && io::stderr().is_terminal()).then(start_ticker).flatten();
        Self { out: Output::new(), bar, cached_bytes, ticker }
    }

    pub fn count(&self, file: &FileHash) {
        if file.source != Source::Read {
            self.cached_bytes.fetch_add(file.size, Ordering::Relaxed);
        }
    }

    pub fn print<T>(&mut self, print: impl FnOnce(&mut Output) -> T) -> T {
        if self.out.is_terminal {
            self.bar.suspend(|| print(&mut self.out))
        } else {
            print(&mut self.out)
        }
    }

    /// Earlier results go first, in case both streams lead to one place.
    pub fn complain(&mut self, problem: impl std::fmt::Display) -> io::Result<()> {
        self.out.flush()?;
        self.bar.suspend(|| output::complain(problem));
        Ok(())
    }

    pub fn finish(mut self) -> io::Result<()> {
        self.out.flush()
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if let Some((running, thread)) = self.ticker.take() {
            drop(running);
            let _ = thread.join();
            self.bar.finish_and_clear();
        }
    }
}

fn draw_until(
    stopped: &mpsc::Receiver<()>,
    bar: &ProgressBar,
    hasher: &Hasher,
    mut walk: Option<Walk>,
    cached_bytes: &AtomicU64,
) {
    bar.set_style(style(WITHOUT_TOTAL));
    let mut pause = DELAY;
    while stopped.recv_timeout(pause) == Err(RecvTimeoutError::Timeout) {
        if mem::replace(&mut pause, TICK) == DELAY {
            bar.set_draw_target(ProgressDrawTarget::stderr());
        }
        if let Some((walk, bar)) = walk.take().map(|walk| (walk, bar.clone())) {
            // Nothing waits for this thread. Once the bar is cleared, a total no longer shows.
            let _ = thread::Builder::new().spawn(move || show_total(&walk, &bar));
        }
        let stats = hasher.stats();
        bar.set_position(stats.bytes_read + cached_bytes.load(Ordering::Relaxed));
        bar.set_message(format!("{} files", HumanCount(stats.cached + stats.hashed)));
        bar.tick();
    }
}

fn show_total(walk: &Walk, bar: &ProgressBar) {
    let total = walk.files().flatten().flat_map(fs::metadata).map(|file| file.len()).sum();
    if total > 0 {
        bar.set_length(total);
        bar.set_style(style(WITH_TOTAL));
    }
}

fn style(template: &str) -> ProgressStyle {
    let no_color = std::env::var_os("NO_COLOR").is_some_and(|value| !value.is_empty());
    let template = if no_color { template.replace(":.cyan", "") } else { template.to_owned() };
    ProgressStyle::with_template(&template).expect("the templates are fixed")
}
