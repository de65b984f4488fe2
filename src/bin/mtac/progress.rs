//! The progress bar of commands that read many bytes, and the printing around it.

use std::io::{self, IsTerminal, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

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
            let ticker = Ticker {
                bar: bar.clone(),
                hasher: hasher.clone(),
                cached_bytes: Arc::clone(&cached_bytes),
            };
            let walk = walk.cloned();
            Some((
                running,
                thread::Builder::new().spawn(move || ticker.run(walk.as_ref(), &stopped)).ok()?,
            ))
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

struct Ticker {
    bar: ProgressBar,
    hasher: Hasher,
    cached_bytes: Arc<AtomicU64>,
}

impl Ticker {
    fn run(&self, walk: Option<&Walk>, stopped: &mpsc::Receiver<()>) {
        let size = |path: std::path::PathBuf| path.metadata().map_or(0, |metadata| metadata.len());
        let mut sizes = walk.map(|walk| walk.files().flatten().map(size));
        let (mut total, mut pause) = (0, DELAY);
        self.set_style(WITHOUT_TOTAL);
        while stopped.recv_timeout(pause) == Err(RecvTimeoutError::Timeout) {
            if pause == DELAY {
                self.bar.set_draw_target(ProgressDrawTarget::stderr());
            }
            let stats = self.hasher.stats();
            self.bar.set_position(stats.bytes_read + self.cached_bytes.load(Ordering::Relaxed));
            self.bar.set_message(format!("{} files", HumanCount(stats.cached + stats.hashed)));
            self.bar.tick();

            // Counting goes on between ticks.
            let next_tick = Instant::now() + TICK;
            while let Some(rest) = sizes.as_mut().filter(|_| Instant::now() < next_tick) {
                match rest.next() {
                    Some(size) => total += size,
                    None => {
                        sizes = None;
                        self.bar.set_length(total);
                        self.set_style(if total > 0 { WITH_TOTAL } else { WITHOUT_TOTAL });
                    }
                }
            }
            pause = next_tick.saturating_duration_since(Instant::now());
        }
    }

    fn set_style(&self, template: &str) {
        let no_color = std::env::var_os("NO_COLOR").is_some_and(|value| !value.is_empty());
        let template = if no_color { template.replace(":.cyan", "") } else { template.to_owned() };
        self.bar
            .set_style(ProgressStyle::with_template(&template).expect("the templates are fixed"));
    }
}
