//! Opening the table or the store that a command is given.

use std::path::Path;

use anyhow::{Context, Result, bail};
use mtac::dump::Format;
use mtac::store::{MapStats, Stats, Store};
use mtac::{Key, RawCache, Token, escaped};

use crate::args::UnreadableTable;

#[allow(clippy::large_enum_variant, reason = "a command makes only one")]
pub enum Opened {
    Table(RawCache),
    /// The statistics list only the maps that were asked for.
    Store(Store, Stats),
}

#[derive(clap::Args)]
pub struct MapName {
    /// In a store, only the map of this name
    #[arg(long = "map", value_name = "NAME")]
    name: Option<String>,
}

impl MapName {
    pub fn is_given(&self) -> bool {
        self.name.is_some()
    }

    /// The store if `path` is a directory, and else the table, whose values must suit `format`.
    pub fn open(&self, path: &Path, format: Format) -> Result<Opened> {
        if !path.is_dir() {
            if self.name.is_some() && path.exists() {
                bail!("{}: --map is for a store's directory, and this is a file", escaped(path));
            }
            let table = RawCache::open_existing(path).map_err(UnreadableTable)?;
            format.check_width(table.width()).with_context(|| escaped(path).to_string())?;
            return Ok(Opened::Table(table));
        }
        let store = Store::open_existing(path).map_err(UnreadableTable)?;
        let mut stats = store.stats();
        // Trouble would otherwise pass for an empty store.
        store.flush().map_err(UnreadableTable)?;
        if let Some(name) = &self.name {
            stats.maps.retain(|map| map.name == *name);
            if stats.maps.is_empty() {
                let missing = format!("{}: no map {} has values", escaped(path), escaped(name));
                return Err(UnreadableTable(std::io::Error::other(missing).into()).into());
            }
        }
        Ok(Opened::Store(store, stats))
    }
}

pub fn only_map<'a>(
    path: &Path,
    stats: &'a Stats,
    token: Option<Token>,
) -> Result<Option<&'a MapStats>> {
    let mut maps = stats.maps.iter().filter(|map| token.is_none_or(|token| token == map.token));
    let advice = match (maps.next(), maps.next()) {
        (Some(a), Some(b)) if a.name != b.name => "pick one with --map",
        (Some(a), Some(b)) if a.token != b.token => "pick one with --validity",
        (Some(_), Some(_)) => "they differ only in their value type, and `mtac dump` prints each",
        (only, _) => return Ok(only),
    };
    bail!("{}: several maps match; {advice}", escaped(path))
}

/// A store's values differ in length, so each must be seen to suit the format.
pub fn check_len(format: Format, path: &Path, key: &Key, value: &[u8]) -> Result<()> {
    format.check_width(value.len()).with_context(|| format!("{}: key {key}", escaped(path)))
}
