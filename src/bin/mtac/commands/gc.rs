//! `mtac gc`.

use std::time::Duration;

use anyhow::Result;
use indicatif::BinaryBytes;
use mtac::Gc;
use serde_json::json;

use crate::Answer;
use crate::args::{self, CacheDir};
use crate::output::Output;

#[derive(clap::Args)]
#[command(after_help = "Example:\n  mtac gc --older-than 7d --max-size 500M --dry-run")]
pub struct Args {
    /// Remove what has not been used for this long
    #[arg(long, value_name = "TIME", default_value = "30d", value_parser = args::duration)]
    older_than: Duration,

    /// Also remove the oldest results until the rest fit in this size
    #[arg(long, value_name = "SIZE", default_value = "1GiB", value_parser = args::size)]
    max_size: u64,

    /// Report what would be freed, and remove nothing
    #[arg(short = 'n', long)]
    dry_run: bool,

    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

impl Args {
    pub fn run(self, cache_dir: &CacheDir, out: &mut Output) -> Result<Answer> {
        let gc = Gc::new(cache_dir.require()?).max_age(self.older_than).dry_run(self.dry_run);
        let report = gc.max_size(self.max_size).run()?;
        let kinds = [
            ("results", report.results),
            ("hash_records", report.hash_records),
            ("history_records", report.history_records),
            ("last_runs", report.last_runs),
            ("temporary_files", report.temporary_files),
        ];
        // Temporary files that remain are a live writer's, and are not counted.
        let stored_kinds = &kinds[..4];
        let bytes: u64 = kinds.iter().map(|(_, freed)| freed.bytes).sum();
        if self.json {
            let mut object = json!({ "dry_run": self.dry_run, "bytes": bytes });
            for (name, freed) in kinds {
                object[name] = json!({ "count": freed.count, "bytes": freed.bytes });
            }
            for (name, freed) in stored_kinds {
                object["remaining"][name] =
                    json!({ "count": freed.remaining_count, "bytes": freed.remaining_bytes });
            }
            out.line(object)?;
        } else {
            let describe = |name: &str, count, bytes| {
                format!("{}: {count} ({})", name.replace('_', " "), BinaryBytes(bytes))
            };
            for (name, freed) in kinds {
                out.line(describe(name, freed.count, freed.bytes))?;
            }
            let verb = if self.dry_run { "would free" } else { "freed" };
            out.line(format_args!("{verb} {}", BinaryBytes(bytes)))?;
            for (name, freed) in stored_kinds {
                let amount = describe(name, freed.remaining_count, freed.remaining_bytes);
                out.line(format_args!("remaining {amount}"))?;
            }
        }
        Ok(Answer::Yes)
    }
}
