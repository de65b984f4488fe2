//! `mtac info`.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use indicatif::BinaryBytes;
use mtac::dump::Format;
use mtac::escaped;
use mtac::inspect::{Item, Kind};
use mtac::store::MapStats;
use serde_json::{Value, json};

use crate::Answer;
use crate::args::CacheDir;
use crate::output::{self, Output, with_path};
use crate::places::{Place, only_item};
use crate::stores::{MapName, Opened};

#[derive(clap::Args)]
#[command(after_help = "Examples:\n  mtac info\n  mtac info .git/cache")]
pub struct Args {
    #[command(flatten)]
    place: Place,

    #[command(flatten)]
    map: MapName,

    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

impl Args {
    pub fn run(self, cache_dir: &CacheDir, out: &mut Output) -> Result<Answer> {
        let (path, items) = self.place.find(cache_dir)?;
        let has_details = |kind| !matches!(kind, Kind::Ledger | Kind::Results | Kind::LastRuns);
        if !only_item(&path, &items).is_some_and(|item| has_details(item.kind)) {
            ensure!(!self.map.is_given(), "{}: --map is for a store's directory", escaped(&path));
            return self.print_items(&path, &items, out);
        }
        match self.map.open(&path, Format::Hex)? {
            Opened::Table(table) => {
                let info = table.info().context("the table is not valid")?;
                let facts = [
                    ("version", json!(1)),
                    ("width", json!(info.width)),
                    ("validity", json!(info.token.to_string())),
                    ("records", json!(info.records)),
                    ("bytes", json!(info.bytes)),
                    ("delta_records", json!(info.delta_records)),
                    ("delta_bytes", json!(info.delta_bytes)),
                ];
                self.print_details(&path, &facts, None, out)?;
            }
            Opened::Store(_, stats) => {
                let facts = [
                    ("bytes", json!(stats.disk_bytes)),
                    ("evicted_values", json!(stats.evicted_values)),
                    ("evicted_bytes", json!(stats.evicted_bytes)),
                ];
                self.print_details(&path, &facts, Some(&stats.maps), out)?;
            }
        }
        Ok(Answer::Yes)
    }

    fn print_items(&self, path: &Path, items: &[Item], out: &mut Output) -> Result<Answer> {
        let usage = |item: &Item| item.usage().inspect_err(|error| output::complain(error)).ok();
        let counted = Vec::from_iter(items.iter().filter_map(|item| Some((item, usage(item)?))));
        if self.json {
            let objects = counted.iter().map(|(Item { kind, path, .. }, usage)| {
                let kind = kind.to_string();
                with_path(path, json!({ "kind": kind, "count": usage.count, "bytes": usage.bytes }))
            });
            out.line(with_path(path, json!({ "items": Vec::from_iter(objects) })))?;
        } else if items.is_empty() {
            out.line(format_args!("{}: nothing is stored", escaped(path)))?;
        } else {
            out.line(format_args!("{:14} {:>9} {:>11}  place", "kind", "count", "size"))?;
            for (Item { kind, path, .. }, usage) in &counted {
                let (count, size) = (usage.count, BinaryBytes(usage.bytes).to_string());
                out.line(format_args!("{kind:14} {count:>9} {size:>11}  {}", escaped(path)))?;
            }
        }
        Ok(Answer::from_success(counted.len() == items.len()))
    }

    fn print_details(
        &self,
        path: &Path,
        facts: &[(&str, Value)],
        maps: Option<&[MapStats]>,
        out: &mut Output,
    ) -> Result<()> {
        if self.json {
            let describe = |map: &MapStats| {
                let (validity, shape) = (map.token.to_string(), map.shape.to_string());
                json!({
                    "name": map.name, "validity": validity, "shape": shape,
                    "values": map.values, "bytes": map.bytes,
                })
            };
            let maps = maps.map(|maps| ("maps", maps.iter().map(describe).collect()));
            return Ok(out.line(with_path(path, facts.iter().cloned().chain(maps).collect()))?);
        }
        for (name, value) in facts {
            out.line(format_args!("{name}: {}", value.to_string().trim_matches('"')))?;
        }
        for MapStats { name, token, values, bytes, .. } in maps.unwrap_or_default() {
            let name = escaped(name);
            out.line(format_args!("map: values={values} bytes={bytes} validity={token} {name}"))?;
        }
        Ok(())
    }
}
