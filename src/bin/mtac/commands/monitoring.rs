//! The options that `watch` and `diff` must agree on.

use std::time::Duration;

use mtac::hash::Patterns;
use mtac::monitor::{History, Settings};

use crate::args::{self, CacheDir, Exclude};

#[derive(clap::Args)]
pub struct Monitoring {
    #[command(flatten)]
    exclude: Exclude,

    /// Follow symbolic links inside directories
    #[arg(short = 'L', long)]
    follow: bool,

    /// Files that change all the time, whose recent digests count as in sync; can be repeated
    #[arg(long, value_name = "GLOB")]
    volatile: Vec<String>,

    /// Volatile files that only ever grow, so that only new bytes need reading; can be repeated
    #[arg(long, value_name = "GLOB")]
    append_only: Vec<String>,

    /// How long a volatile file's digest counts after it was last current
    #[arg(long, value_name = "TIME", default_value = "5m", value_parser = args::duration)]
    window: Duration,

    /// How long an append-only file's older bytes are taken on trust before they are read again
    #[arg(long, value_name = "TIME", default_value = "1h", value_parser = args::duration)]
    recheck: Duration,
}

impl Monitoring {
    pub fn settings(&self, cache_dir: &CacheDir) -> mtac::Result<Settings> {
        let history = History::builder().window(self.window);
        let history = match cache_dir.find() {
            Some(dir) => history.cache_dir(dir).build(),
            None => history.build(),
        };
        Ok(Settings::new()
            .exclude(self.exclude.patterns()?)
            .gitignore(self.exclude.gitignore)
            .follow(self.follow)
            .volatile(Patterns::new(&self.volatile)?, &history)
            .append_only(Patterns::new(&self.append_only)?, &history)
            .recheck(self.recheck))
    }
}
