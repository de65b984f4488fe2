//! One file for each command.

mod check;
mod compact;
mod completions;
mod diff;
mod dump;
mod gc;
mod get;
mod git;
mod hash;
mod info;
mod load;
mod man;
mod run;
mod scrub;
mod verify;
mod watch;

use std::io::Write;

use anyhow::Result;

use crate::Answer;
use crate::args::CacheDir;
use crate::output::Output;

#[derive(clap::Subcommand)]
pub enum Command {
    Hash(hash::Args),
    Scrub(scrub::Args),
    Run(run::Args),
    Watch(watch::Args),
    Diff(diff::Args),
    Gc(gc::Args),
    Git(git::Args),
    Dump(dump::Args),
    Load(load::Args),
    Get(get::Args),
    Info(info::Args),
    Verify(verify::Args),
    Compact(compact::Args),
    Completions(completions::Args),
    Man(man::Args),
}

impl Command {
    /// Whether looking after the cache is part of the job.
    pub fn shows_warnings(&self) -> bool {
        matches!(self, Self::Scrub(_) | Self::Watch(_) | Self::Gc(_))
    }

    pub fn run(self, cache_dir: &CacheDir) -> Result<Answer> {
        let out = &mut Output::new();
        let answer = match self {
            Self::Hash(args) => args.run(cache_dir),
            Self::Scrub(args) => args.run(cache_dir),
            Self::Run(args) => args.run(cache_dir, out),
            Self::Watch(args) => args.run(cache_dir),
            Self::Diff(args) => args.run(cache_dir, out),
            Self::Gc(args) => args.run(cache_dir, out),
            Self::Git(args) => args.run(out),
            Self::Dump(args) => args.run(out),
            Self::Load(args) => args.run(),
            Self::Get(args) => args.run(out),
            Self::Info(args) => args.run(out),
            Self::Verify(args) => args.run(out),
            Self::Compact(args) => args.run(),
            Self::Completions(args) => args.run(out),
            Self::Man(args) => args.run(out),
        }?;
        out.flush()?;
        Ok(answer)
    }
}
