//! `mtac diff`.

use std::io::Write;
use std::path::PathBuf;

use anyhow::Result;
use mtac::escaped;
use mtac::monitor::SyncPlanner;
use serde_json::json;

use super::monitoring::Monitoring;
use crate::args::{CacheDir, Hashing, is_stdin, open_list};
use crate::output::{self, Output, with_path};
use crate::progress::Progress;
use crate::{Answer, stopping};

#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  mtac diff photos /mnt/backup/photos\n  (cd replica && mtac hash --json .) | mtac diff /srv/data - --append-only '*.log'"
)]
pub struct Args {
    /// The directory that the replica copies
    #[arg(value_hint = clap::ValueHint::DirPath)]
    dir: PathBuf,

    /// Another directory, or a checksum list or `hash --json` output with paths relative to DIR; `-` is
    /// standard input
    replica: PathBuf,

    #[command(flatten)]
    monitoring: Monitoring,

    #[command(flatten)]
    hashing: Hashing,

    /// Print one JSON object a line
    #[arg(long)]
    json: bool,
}

impl Args {
    pub fn run(self, cache_dir: &CacheDir, out: &mut Output) -> Result<Answer> {
        let hasher = self.hashing.builder(cache_dir).build();
        let planner =
            SyncPlanner::new(&hasher, &self.dir).settings(&self.monitoring.settings(cache_dir)?);
        stopping::save_on_stop(&hasher);
        let plan = if !is_stdin(&self.replica) && self.replica.is_dir() {
            let _progress = Progress::start(&hasher, None, true);
            planner.compare_dir(&self.replica)?
        } else {
            planner.compare_list(open_list(&self.replica, self.hashing.reading.algorithm)?)?
        };
        stopping::save(&hasher);
        for (change, path) in &plan.changes {
            if self.json {
                out.line(with_path(path, json!({ "status": change.to_string() })))?;
            } else {
                out.line(format_args!("{change} {}", escaped(path)))?;
            }
        }
        out.flush()?;
        plan.errors.iter().for_each(output::complain);
        plan.hints.iter().for_each(output::complain);
        Ok(Answer::from_success(plan.changes.is_empty() && plan.errors.is_empty()))
    }
}
