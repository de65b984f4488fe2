//! `mtac completions`.

use std::io::Write;

use anyhow::Result;
use clap::CommandFactory;
use clap_complete::Shell;

use crate::output::Output;
use crate::{Answer, Cli};

#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  mtac completions bash > ~/.local/share/bash-completion/completions/mtac"
)]
pub struct Args {
    /// The shell to complete for
    shell: Shell,
}

impl Args {
    pub fn run(self, out: &mut Output) -> Result<Answer> {
        // Into memory first, because the generator panics if a write fails.
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut Cli::command(), "mtac", &mut script);
        out.write_all(&script)?;
        Ok(Answer::Yes)
    }
}
