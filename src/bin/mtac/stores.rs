//! What the table commands need when they are given a store's directory.

use std::path::Path;

use anyhow::{Result, anyhow, bail};
use mtac::dump::{Format, Prefix};
use mtac::store::{Blob, BytesMap, MapStats, Stats, Store};
use mtac::{Key, Token, escaped};

use crate::args::UnreadableTable;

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

    /// The store at `path` with the maps that were asked for, or `None` if it is no directory.
    pub fn open(&self, path: &Path) -> Result<Option<(Store, Stats)>> {
        if !path.is_dir() {
            if self.name.is_some() && path.exists() {
                bail!("{}: --map is for a store's directory, and this is a file", escaped(path));
            }
            return Ok(None);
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
        Ok(Some((store, stats)))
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

/// The one value whose key starts with `prefix`.
pub fn find(map: &BytesMap, prefix: &Prefix) -> Result<Option<(Key, Blob)>> {
    let keys = prefix.keys();
    if keys.start() == keys.end() {
        return Ok(map.get(keys.start()).map(|value| (*keys.start(), value)));
    }
    let mut matches = map.iter().filter(|(key, _)| keys.contains(key));
    match (matches.next(), matches.next()) {
        (Some((a, _)), Some((b, _))) => {
            bail!("prefix {prefix} is ambiguous: it starts {a} and {b}")
        }
        (only, _) => Ok(only),
    }
}

/// A store's values differ in length, so each must be seen to suit the format.
pub fn check_len(format: Format, path: &Path, key: &Key, value: &[u8]) -> Result<()> {
    format
        .check_width(value.len())
        .map_err(|error| anyhow!("{}: key {key}: {error}", escaped(path)))
}
