//! `mtac git`.

mod cherry;
mod choose;
mod merged;
mod tidy;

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

    /// Print what `git cherry` prints, without diffing every upstream commit again
    ///
    /// Each commit of HEAD that UPSTREAM lacks gets `-` if one there makes the same change, else `+`.
    #[command(after_help = "Example:\n  mtac git cherry -v main topic")]
    Cherry(cherry::Args),

    /// Print `<status> <branch>`: merged, rebased, squashed, contained or unmerged
    ///
    /// A branch is merged if it is an ancestor. Otherwise it has landed if merging it into some
    /// commit of the target's first-parent line changes nothing, and that was not undone since. It
    /// is then rebased if each of its commits has an equal upstream, squashed if its whole change is
    /// one upstream commit, and else contained. In any doubt it is unmerged. --verbose and --json say
    /// where it landed, or what the doubt is.
    ///
    /// To delete branches, use `mtac git tidy`, which also keeps new and long-lived ones.
    #[command(after_help = "Example:\n  mtac git merged --into origin/main")]
    Merged(merged::Args),

    /// Delete the local branches whose work has landed, after asking
    ///
    /// Keeps the target and its local counterpart, the default branch, branches in use in any
    /// worktree, those with no commit of their own yet, long-lived ones such as develop and
    /// release/*, and those that match a glob in the git setting mtac.keep. Prints the command that
    /// brings each deleted branch back, and keeps it in .git/mtac/tidy-undo. Never touches a remote.
    /// Exits 1 if you decline, or if a branch could not be deleted.
    #[command(after_help = "Example:\n  git fetch && mtac git tidy --keep 'demo/*'")]
    Tidy(tidy::Args),
}

impl Args {
    pub fn run(self, verbose: bool, out: &mut Output) -> Result<Answer> {
        let (repository, json) = (&Repository::open(&self.dir)?, self.json);
        match self.question {
            Question::Validity => {
                let token = repository.graph_state()?.token().to_string();
                if json { out.line(json!({ "validity": token })) } else { out.line(token) }?;
            }
            Question::Generation { ancestors, revisions } => {
                generation(repository, revisions, ancestors, json, out)?
            }
            Question::Cherry(args) => args.run(repository, verbose, json, out)?,
            Question::Merged(args) => args.run(repository, verbose, json, out)?,
            Question::Tidy(args) => return args.run(repository, &self.dir, json, out),
        }
        Ok(Answer::Yes)
    }
}

fn generation(
    repository: &Repository,
    revisions: Vec<OsString>,
    ancestors: bool,
    json: bool,
    out: &mut Output,
) -> Result<()> {
    let commits = repository.resolve(revisions)?;
    let numbered = if ancestors {
        repository.ancestor_generations(&commits)?
    } else {
        commits.iter().copied().zip(repository.generations(&commits)?).collect()
    };
    for (commit, generation) in numbered {
        if json {
            out.line(json!({ "commit": commit.to_string(), "generation": generation }))?;
        } else {
            out.line(format_args!("{commit} {generation}"))?;
        }
    }
    Ok(())
}
