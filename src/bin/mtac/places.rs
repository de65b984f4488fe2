//! What `info` and `verify` look at.

use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use mtac::escaped;
use mtac::inspect::{self, Item, Kind};

use crate::args::{CacheDir, UnreadableTable};
use crate::shell;

#[derive(clap::Args)]
pub struct Place {
    /// A cache directory, a repository's .git/cache, a ledger, a table or a store [default: your cache and ledger]
    path: Option<PathBuf>,
}

impl Place {
    /// The path that was given or else the cache directory, and the items to look at.
    pub fn find(&self, cache_dir: &CacheDir) -> Result<(PathBuf, Vec<Item>)> {
        let Some(path) = &self.path else {
            let dir = cache_dir.require()?;
            let mut items = inspect::find_in_cache(&dir).map_err(UnreadableTable)?;
            // The user may have made the two one directory.
            if let Some(state_dir) = mtac::state_dir("mtac").ok().filter(|it| *it != dir) {
                items.extend(inspect::find_in_cache(state_dir).map_err(UnreadableTable)?);
            }
            return Ok((dir, items));
        };
        let items = inspect::find(path).map_err(UnreadableTable)?;
        if only_item(path, &items).is_some_and(|item| item.kind == Kind::Table)
            && inspect::is_checksum_list(path)
        {
            let word = shell::quoted(path.as_ref());
            bail!(
                "{}: this is a checksum list; check it with: mtac hash --check -- {word}",
                escaped(path)
            );
        }
        Ok((path.clone(), items))
    }
}

/// The item, if `path` is itself one and not a directory of them.
pub fn only_item<'a>(path: &Path, items: &'a [Item]) -> Option<&'a Item> {
    items.first().filter(|item| item.path == path)
}
