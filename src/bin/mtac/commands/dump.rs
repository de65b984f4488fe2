//! `mtac dump`.

use anyhow::Result;
use mtac::dump::Format;

use crate::Answer;
use crate::args::{self, TableFile};
use crate::output::Output;

#[derive(clap::Args)]
#[command(after_help = "Example:\n  mtac dump .git/cache/generations --as u32")]
pub struct Args {
    #[command(flatten)]
    table: TableFile,

    /// How to spell values
    #[arg(long = "as", default_value = "hex", value_parser = args::format())]
    format: Format,
}

impl Args {
    pub fn run(self, out: &mut Output) -> Result<Answer> {
        self.format.write_table(&self.table.open_as(self.format)?, out)?;
        Ok(Answer::Yes)
    }
}
