//! `mtac git`.

use std::ffi::OsString;
use std::path::PathBuf;

use anyhow::Result;
use mtac::git::Repository;
use serde_json::json;

use crate::Answer;
use crate::output::Output;

#[derive(clap::Args)]
#[command(after_help = "Example:\n  mtac git -C ~/src/project generation HEAD v1.0")]
pub struct Args {
    /// Find the repository from this directory
    #[arg(short = 'C', global = true, default_value = ".", value_hint = clap::ValueHint::DirPath)]
    dir: PathBuf,

    /// Print one JSON object a line
    #[arg(long, global = true)]
    json: bool,

    #[command(subcommand)]
    question: Question,
}

#[derive(clap::Subcommand)]
enum Question {
    /// Print the token that sums up the grafts, shallow commits and replace refs
    #[command(
        after_help = "Example:\n  mtac load facts --validity \"$(mtac git validity)\" < facts.txt"
    )]
    Validity,

    /// Print `<commit> <generation>` for each revision
    ///
    /// A root commit has generation 0, and any other one more than the largest of its parents'.
    #[command(after_help = "Example:\n  mtac git generation --ancestors main")]
    Generation {
        /// Print every commit that the revisions reach, in the order of their ids
        #[arg(long)]
        ancestors: bool,

        /// Commits, named as git names them
        #[arg(value_name = "REV", default_value = "HEAD")]
        revisions: Vec<OsString>,
    },
}

impl Args {
    pub fn run(self, out: &mut Output) -> Result<Answer> {
        let repository = Repository::open(&self.dir)?;
        let Question::Generation { ancestors, revisions } = self.question else {
            let token = repository.graph_state()?.token().to_string();
            if self.json { out.line(json!({ "validity": token })) } else { out.line(token) }?;
            return Ok(Answer::Yes);
        };
        let commits = repository.resolve(revisions)?;
        let numbered = if ancestors {
            repository.ancestor_generations(&commits)?
        } else {
            commits.iter().copied().zip(repository.generations(&commits)?).collect()
        };
        for (commit, generation) in numbered {
            if self.json {
                out.line(json!({ "commit": commit.to_string(), "generation": generation }))?;
            } else {
                out.line(format_args!("{commit} {generation}"))?;
            }
        }
        Ok(Answer::Yes)
    }
}
