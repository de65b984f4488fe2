//! `mtac info`.

use anyhow::{Context, Result};
use serde_json::json;

use crate::Answer;
use crate::args::TableFile;
use crate::output::{Output, with_path};

#[derive(clap::Args)]
#[command(after_help = "Example:\n  mtac info .git/cache/generations")]
pub struct Args {
    #[command(flatten)]
    table: TableFile,

    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

impl Args {
    pub fn run(self, out: &mut Output) -> Result<Answer> {
        let info = self.table.open()?.info().context("the table is not valid")?;
        let facts = [
            ("version", json!(1)),
            ("width", json!(info.width)),
            ("validity", json!(info.token.to_string())),
            ("records", json!(info.records)),
            ("bytes", json!(info.bytes)),
            ("delta_records", json!(info.delta_records)),
            ("delta_bytes", json!(info.delta_bytes)),
        ];
        if self.json {
            out.line(with_path(&self.table.file, facts.into_iter().collect()))?;
        } else {
            for (name, value) in facts {
                out.line(format_args!("{name}: {}", value.to_string().trim_matches('"')))?;
            }
        }
        Ok(Answer::Yes)
    }
}
