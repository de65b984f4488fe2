//! `mtac load`.

use std::io;
use std::path::PathBuf;

use anyhow::{Result, anyhow};
use mtac::dump::{Format, Loader};
use mtac::{ErrorKind, Token};

use crate::Answer;
use crate::args;

#[derive(clap::Args)]
#[command(after_help = "Example:\n  mtac dump old | mtac load new")]
pub struct Args {
    /// The MTAC table
    file: PathBuf,

    /// The number of bytes in each value
    #[arg(long, value_name = "N")]
    width: Option<usize>,

    /// The table's validity token, as 40 hex digits
    #[arg(long, value_name = "HEX")]
    validity: Option<Token>,

    /// How values are spelled [default: hex]
    #[arg(long = "as", value_parser = args::format())]
    format: Option<Format>,

    /// Write a small delta beside the table instead of rewriting it
    #[arg(long)]
    incremental: bool,

    /// Replace a file that is not a table, or has another width or token
    #[arg(long)]
    force: bool,
}

impl Args {
    pub fn run(self) -> Result<Answer> {
        let loader = Loader::new().incremental(self.incremental).force(self.force);
        let loader = self.width.into_iter().fold(loader, Loader::width);
        let loader = self.validity.into_iter().fold(loader, Loader::token);
        let loader = self.format.into_iter().fold(loader, Loader::format);
        match loader.load(&self.file, io::stdin().lock(), "standard input") {
            Err(error) if error.kind() == ErrorKind::Incompatible => {
                Err(anyhow!("{error} (--force replaces it)"))
            }
            loaded => Ok(loaded.map(|()| Answer::Yes)?),
        }
    }
}
