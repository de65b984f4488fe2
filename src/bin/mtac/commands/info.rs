//! `mtac info`.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use indicatif::BinaryBytes;
use mtac::inspect::{Item, Kind};
use mtac::store::{MapStats, Stats};
use mtac::{RawCache, escaped};
use serde_json::json;

use crate::Answer;
use crate::args::{CacheDir, UnreadableTable};
use crate::output::{self, Output, with_path};
use crate::places::{Place, only_item};
use crate::stores::MapName;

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
        match self.map.open(&path)? {
            Some((_, stats)) => self.print_store(&path, &stats, out)?,
            None => self.print_table(&path, out)?,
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

    fn print_table(&self, path: &Path, out: &mut Output) -> Result<()> {
        let table = RawCache::open_existing(path).map_err(UnreadableTable)?;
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
        if self.json {
            out.line(with_path(path, facts.into_iter().collect()))?;
        } else {
            for (name, value) in facts {
                out.line(format_args!("{name}: {}", value.to_string().trim_matches('"')))?;
            }
        }
        Ok(())
    }

    fn print_store(&self, path: &Path, stats: &Stats, out: &mut Output) -> Result<()> {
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
            return Ok(out.line(with_path(path, object))?);
        }
        facts.iter().try_for_each(|(name, value)| out.line(format_args!("{name}: {value}")))?;
        for MapStats { name, token, values, bytes, .. } in &stats.maps {
            let name = escaped(name);
            out.line(format_args!("map: values={values} bytes={bytes} validity={token} {name}"))?;
        }
        Ok(())
    }
}
