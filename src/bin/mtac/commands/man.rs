//! `mtac man`.

use std::fs;
use std::path::PathBuf;

use anyhow::{Result, anyhow};
use clap::CommandFactory;
use mtac::escaped;

use crate::output::Output;
use crate::{Answer, Cli};

#[derive(clap::Args)]
#[command(after_help = "Example:\n  mtac man ~/.local/share/man/man1")]
pub struct Args {
    /// Write a page for every command here [default: print the main page]
    #[arg(value_hint = clap::ValueHint::DirPath)]
    dir: Option<PathBuf>,
}

impl Args {
    pub fn run(self, out: &mut Output) -> Result<Answer> {
        match &self.dir {
            Some(dir) => fs::create_dir_all(dir)
                .and_then(|()| clap_mangen::generate_to(Cli::command(), dir))
                .map_err(|cause| anyhow!("{}: {}", escaped(dir), mtac::Error::from(cause)))?,
            None => clap_mangen::Man::new(Cli::command()).render(out)?,
        }
        Ok(Answer::Yes)
    }
}
