//! The commands and their summaries. Each has its arguments and its work in a file of its own.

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
mod monitoring;
mod run;
mod scrub;
mod verify;
mod watch;

use std::io::Write;

use anyhow::Result;

use crate::Answer;
use crate::args::CacheDir;
use crate::output::Output;

// Deferred, because defining every command's arguments would add a tenth to a replay.
#[derive(clap::Subcommand)]
#[command(defer = true)]
pub enum Command {
    /// Print checksums as sha256sum does, reading only changed files
    ///
    /// Directories are walked, and their regular files listed in the byte order of their paths.
    Hash(hash::Args),

    /// Read files again, and tell corruption from edits
    ///
    /// Prints `<status> <path>` for each file: ok, new, edited, moved, missing, or corrupt or suspect,
    /// which are other content under an unchanged mtime, or a file cut to nothing. Those two keep their
    /// good digest in the ledger. At a terminal, files that are ok are only counted.
    /// Exits 1 if a file is corrupt, suspect or unreadable, and 2 if the ledger is damaged or
    /// cannot be saved, or a disk seems not to be mounted: a PATH is there and all that was remembered
    /// under it is gone, or there is neither ledger nor file.
    Scrub(scrub::Args),

    /// Run a command, or replay its last success on the same inputs
    ///
    /// Say what the command depends on with --checkout or --input, or nothing is stored. The key also
    /// covers the executable, the arguments and the files that they name, the working directory and the
    /// environment. Files that the command writes are not restored. A failure is never stored, and its
    /// exit status or signal is passed on.
    Run(run::Args),

    /// Report files whose content is added, modified or removed
    ///
    /// Prints `<event> <digest> <size> <path>`, or `removed <path>`. The files found at the start
    /// are reported as added. SIGINT or SIGTERM stops it, with exit status 0.
    Watch(watch::Args),

    /// Compare a directory with another, or with a checksum list
    ///
    /// Prints `<status> <path>`: missing (the replica lacks it), changed, or extra (only the
    /// replica has it). Exits 1 if it printed any, or if something in DIR could not be read.
    Diff(diff::Args),

    /// Remove what is old or unused from the cache, and say what remains
    ///
    /// That is results, hash and history records, and orphaned temporary files, and never a ledger.
    Gc(gc::Args),

    /// Find merged branches, cherry-picks and generation numbers
    Git(git::Args),

    /// Print a table or a store as text
    ///
    /// The header comes as `#` lines, then `<key> <value>` for each record in key order.
    Dump(dump::Args),

    /// Merge `<key> <value>` lines from standard input into a table
    ///
    /// The width, token and format come from the options, else from the text's `#` header. Failing
    /// those, the table gives the width and token, and values are hex. After a bad line, nothing is written.
    Load(load::Args),

    /// Look keys up in a table or a store
    ///
    /// Prints `<key> <value>` for each. Exits 1 if a key is absent, and 2 if a prefix is ambiguous.
    Get(get::Args),

    /// Summarise your cache and ledger, or a table or a store
    ///
    /// For a cache, prints what it holds of each kind, with the count, the size and the place.
    Info(info::Args),

    /// Check your cache and ledger, or a table or a store, for damage
    ///
    /// Lists the first 100 problems of each table or store, and exits 1 if there is any.
    Verify(verify::Args),

    /// Merge a table's incremental saves, or free a store's dead space
    ///
    /// It also sorts a table whose records are out of order.
    Compact(compact::Args),

    /// Print a shell's completion script
    Completions(completions::Args),

    /// Generate the manual pages
    Man(man::Args),
}

impl Command {
    /// Whether looking after the cache is part of the job.
    pub fn shows_warnings(&self) -> bool {
        matches!(self, Self::Scrub(_) | Self::Watch(_) | Self::Gc(_))
    }

    pub fn run(self, cache_dir: &CacheDir, verbose: bool) -> Result<Answer> {
        let out = &mut Output::new();
        let answer = match self {
            Self::Hash(args) => args.run(cache_dir),
            Self::Scrub(args) => args.run(cache_dir),
            Self::Run(args) => args.run(cache_dir, out),
            Self::Watch(args) => args.run(cache_dir),
            Self::Diff(args) => args.run(cache_dir, out),
            Self::Gc(args) => args.run(cache_dir, out),
            Self::Git(args) => args.run(verbose, out),
            Self::Dump(args) => args.run(out),
            Self::Load(args) => args.run(),
            Self::Get(args) => args.run(out),
            Self::Info(args) => args.run(cache_dir, out),
            Self::Verify(args) => args.run(cache_dir, out),
            Self::Compact(args) => args.run(),
            Self::Completions(args) => args.run(out),
            Self::Man(args) => args.run(out),
        };
        // Lines that came before an error are results all the same.
        let flushed = out.flush();
        answer.and_then(|answer| Ok(flushed.map(|()| answer)?))
    }
}
