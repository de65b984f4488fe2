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
            && let Some(advice) = advice_for_other_file(path)
        {
            bail!("{}: {advice}", escaped(path));
        }
        Ok((path.clone(), items))
    }
}

/// What to do with a file that is no table, and yet need not be damaged.
fn advice_for_other_file(path: &Path) -> Option<String> {
    match path.extension().and_then(|extension| extension.to_str()) {
        Some("mtac-delta") => Some("this is a delta; give the table beside it".to_owned()),
        Some("mtac-log" | "mtac-uses" | "mtac-synced" | "mtac-locks") => {
            Some("this is one file of a store; give its directory".to_owned())
        }
        _ => inspect::is_checksum_list(path).then(|| {
            let word = shell::quoted(path.as_ref());
            format!("this is a checksum list; check it with: mtac hash --check -- {word}")
        }),
    }
}

/// The item, if `path` is itself one and not a directory of them.
pub fn only_item<'a>(path: &Path, items: &'a [Item]) -> Option<&'a Item> {
    items.first().filter(|item| item.path == path)
}
