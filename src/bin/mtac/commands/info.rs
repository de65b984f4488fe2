//! `mtac info`.

use anyhow::{Context, Result};
use mtac::store::{MapStats, Stats};
use serde_json::json;

use crate::Answer;
use crate::args::TableFile;
use crate::output::{Output, with_path};
use crate::stores::MapName;

#[derive(clap::Args)]
#[command(after_help = "Example:\n  mtac info .git/cache/generations")]
pub struct Args {
    #[command(flatten)]
    table: TableFile,

    #[command(flatten)]
    map: MapName,

    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

impl Args {
    pub fn run(self, out: &mut Output) -> Result<Answer> {
        if let Some((_, stats)) = self.map.open(&self.table.file)? {
            return self.print_store(&stats, out).map(|()| Answer::Yes);
        }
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

    fn print_store(&self, stats: &Stats, out: &mut Output) -> Result<()> {
        let facts = [
            ("bytes", stats.disk_bytes),
            ("evicted_values", stats.evicted_values),
            ("evicted_bytes", stats.evicted_bytes),
        ];
        if self.json {
            let describe = |map: &MapStats| {
                let (validity, shape) = (map.token.to_string(), map.shape.to_string());
                json!({
                    "name": map.name, "validity": validity, "shape": shape,
                    "values": map.values, "bytes": map.bytes,
                })
            };
            let mut object = serde_json::Value::from_iter(facts);
            object["maps"] = stats.maps.iter().map(describe).collect();
            return Ok(out.line(with_path(&self.table.file, object))?);
        }
        facts.iter().try_for_each(|(name, value)| out.line(format_args!("{name}: {value}")))?;
        for MapStats { name, token, values, bytes, .. } in &stats.maps {
            let name = mtac::escaped(name);
            out.line(format_args!("map: values={values} bytes={bytes} validity={token} {name}"))?;
        }
        Ok(())
    }
}
