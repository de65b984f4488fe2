//! The `mtac` command: it parses arguments, calls the library, and prints.

#[clippy::msrv = "1.91"]
mod args;
mod backlog;
#[clippy::msrv = "1.91"]
mod commands;
mod help;
mod output;
#[clippy::msrv = "1.91"]
mod places;
mod platform;
mod progress;
mod shell;
mod stopping;
mod stores;

use std::process::ExitCode;

use clap::{FromArgMatches, Parser};

use crate::args::CacheDir;
use crate::commands::Command;

/// Remember small facts about objects and files between runs
///
/// Exit status is 0 for success, 1 for a negative answer (a miss, a mismatch, damage, an unreadable
/// file), and 2 for a usage error or a job that could not be done.
#[derive(Parser)]
#[command(
    name = "mtac",
    version,
    args_override_self = true,
    infer_long_args = true,
    max_term_width = 100
)]
#[command(after_help = "Examples:
  mtac run --checkout -- pytest    Skip the tests if nothing has changed
  mtac hash photos > sums          List checksums, reading only changed files
  mtac scrub photos                Find files that have rotted
  mtac git tidy                    Delete the branches that have landed
  mtac info                        See what is stored, and where

'mtac help COMMAND' tells more of a command.")]
struct Cli {
    #[command(flatten)]
    cache_dir: CacheDir,

    /// Report trouble with the cache, which otherwise only costs time
    #[arg(long, global = true, help_heading = "Global options")]
    verbose: bool,

    #[command(subcommand)]
    command: Command,
}

/// What a command that did its job found.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Answer {
    Yes,
    No,
    /// The exit status of a command that was run.
    Status(i32),
}

impl Answer {
    fn from_success(success: bool) -> Self {
        if success { Self::Yes } else { Self::No }
    }
}

fn main() -> ExitCode {
    let cli = Cli::from_arg_matches(&help::command().get_matches()).unwrap_or_else(|it| it.exit());
    platform::prepare();
    output::show_warnings(cli.verbose || cli.command.shows_warnings());
    match cli.command.run(&cli.cache_dir, cli.verbose) {
        Ok(Answer::Yes) => ExitCode::SUCCESS,
        Ok(Answer::No) => ExitCode::from(1),
        // On Windows a status can be wider than an `ExitCode`.
        Ok(Answer::Status(status)) => std::process::exit(status),
        Err(error) if output::is_closed_pipe(&error) => platform::die_of(platform::SIGPIPE),
        Err(error) => {
            output::complain(format_args!("{error:#}"));
            ExitCode::from(if error.is::<args::UnreadableTable>() { 1 } else { 2 })
        }
    }
}
