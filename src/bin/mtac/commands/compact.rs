//! `mtac compact`.

use std::path::PathBuf;

use anyhow::Result;
use mtac::Options;
use mtac::store::Store;

use crate::Answer;
use crate::args::UnreadableTable;

#[derive(clap::Args)]
#[command(after_help = "Example:\n  mtac compact ~/.cache/mtac/hashes/sha256.mtac")]
pub struct Args {
    /// The MTAC table, or a store's directory
    file: PathBuf,
}

impl Args {
    pub fn run(self) -> Result<Answer> {
        if self.file.is_dir() {
            Store::open_existing(&self.file).map_err(UnreadableTable)?.compact()?;
            return Ok(Answer::Yes);
        }
        // Another writer might change the token between the open and the save.
        let options = Options::new().replace_incompatible(false);
        options.open_existing(&self.file).map_err(UnreadableTable)?.compact()?;
        Ok(Answer::Yes)
    }
}
