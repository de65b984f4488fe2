//! `mtac run`.

use std::ffi::OsString;
use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use indicatif::HumanDuration;
use mtac::content::{Explanation, ResultCache, Run};
use mtac::hash::Walk;

use crate::args::{self, CacheDir, Exclude, Trusting};
use crate::output::{self, Output};
use crate::{Answer, platform, shell};

#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  mtac run --checkout -- pytest\n  mtac run --input src -- ruff check src"
)]
pub struct Args {
    /// Depend on the whole git checkout: HEAD, the index, and all files but tools' caches
    #[arg(long, conflicts_with = "gitignore")]
    checkout: bool,

    /// Depend on this file or directory; can be repeated [default with --gitignore or --exclude: .]
    #[arg(short, long = "input", value_name = "PATH")]
    inputs: Vec<PathBuf>,

    #[command(flatten)]
    exclude: Exclude,

    /// Depend on standard input
    #[arg(long)]
    stdin: bool,

    /// Give the command no standard input, so that a run is stored even if that is redirected
    #[arg(long, conflicts_with = "stdin")]
    no_stdin: bool,

    /// Leave this environment variable out of the key; can be repeated
    #[arg(long = "ignore-env", value_name = "NAME")]
    ignored_variables: Vec<OsString>,

    /// Keep this variable in the key, even if it only names the terminal or the shell's state; can be repeated
    #[arg(short = 'e', long = "env", value_name = "NAME")]
    variables: Vec<OsString>,

    /// Run the command again, and replace its stored result
    #[arg(short, long)]
    force: bool,

    /// Replay a result only if it is younger than this, such as 10m or 1d
    #[arg(long, value_name = "TIME", value_parser = args::duration)]
    ttl: Option<Duration>,

    #[command(flatten)]
    trusting: Trusting,

    /// Run the command, and neither read nor write the cache
    #[arg(long)]
    no_cache: bool,

    /// Say on standard error whether it hit, and if not, what changed or kept it from being stored
    #[arg(long)]
    explain: bool,

    /// The program and its arguments; no shell is involved
    #[arg(required = true, trailing_var_arg = true, value_hint = clap::ValueHint::CommandWithArguments)]
    command: Vec<OsString>,
}

impl Args {
    fn to_run(&self) -> Result<Run> {
        let (program, args) = self.command.split_first().context("no command was given")?;
        let run = Run::new(program).args(args).merge_output(platform::outputs_are_one());
        let (exclude, mut inputs) = (self.exclude.patterns()?, self.inputs.clone());
        if inputs.is_empty() && self.exclude.is_given() && !self.checkout {
            inputs.push(".".into());
        }
        let walk =
            |path| Walk::new(path).exclude(exclude.clone()).gitignore(self.exclude.gitignore);
        let run = inputs.iter().map(walk).fold(run, Run::input);
        let run = if self.checkout { run.checkout_except(exclude) } else { run };
        let run = self.variables.iter().fold(run, Run::variable);
        let run = self.ignored_variables.iter().fold(run, Run::ignore_variable);
        let run = self.ttl.into_iter().fold(run, Run::ttl).force(self.force);
        Ok(match (self.stdin, self.no_stdin) {
            (true, _) => run.stdin(io::stdin()),
            (_, true) => run.no_stdin(),
            _ => run,
        })
    }

    pub fn run(self, cache_dir: &CacheDir, out: &mut Output) -> Result<Answer> {
        let (start_time, run) = (Instant::now(), self.to_run()?);
        let cache = cache_dir
            .find()
            .filter(|_| !self.no_cache)
            .map(|dir| ResultCache::builder(dir).trust(self.trusting.trust()).build());
        let started = match &cache {
            Some(cache) => run.start(cache)?,
            None => run.start_uncached()?,
        };
        let interrupted = started.id().map(platform::forward_to).transpose()?;
        let explanation = started.explanation().clone();
        if self.explain {
            output::complain(&explanation);
            for change in explanation.changes() {
                output::complain(format_args!("  {change}"));
            }
        }
        let finished = started.wait(
            platform::for_any_bytes(out, io::stdout().is_terminal()),
            platform::for_any_bytes(io::stderr(), io::stderr().is_terminal()),
        )?;
        let status = finished.status();
        // A command may catch a signal and exit 0 with half its output.
        let was_interrupted = interrupted.is_some_and(|flag| flag.load(Ordering::SeqCst));
        let unstored = if was_interrupted && explanation.why_uncached().is_none() {
            Some("the run was interrupted".to_owned())
        } else {
            let stored = finished.store_or_explain().inspect_err(|error| log::warn!("{error}"));
            stored.unwrap_or_else(|error| Some(error.to_string()))
        };
        let at_terminal = io::stderr().is_terminal();
        // --explain has said this already, and --no-cache asks for it.
        let uncached = explanation.why_uncached().filter(|_| !self.explain && !self.no_cache);
        let unstored = uncached.or(unstored.as_deref());
        if let Some((why, advice)) = explanation.why_uncached().zip(advice(&explanation)) {
            // What an option would mend is said even into a pipe, or a script would silently never hit.
            output::complain(format_args!(
                "nothing is stored, because {why}; to cache this, {advice}"
            ));
        } else if let Some(why) = unstored.filter(|_| self.explain || at_terminal) {
            output::complain(format_args!("not stored: {why}"));
        } else if let Some((age, run_time)) = explanation.age_and_run_time().filter(|_| at_terminal)
        {
            let saved = run_time.saturating_sub(start_time.elapsed()).as_secs_f64();
            let age = HumanDuration(age);
            output::complain(format_args!(
                "replayed a run from {age} ago, which saved {saved:.1} s"
            ));
        }
        drop(cache);
        match platform::signal_of(status) {
            Some(signal) => platform::die_of(signal),
            None => Ok(Answer::Status(status.code().unwrap_or(1))),
        }
    }
}

/// The options that would let an uncached run be stored, if there are any.
fn advice(explanation: &Explanation) -> Option<String> {
    let dirs = explanation.undeclared_dirs().iter().map(|dir| input_option(dir));
    let dirs = Vec::from_iter(dirs).join(" ");
    let for_files = match (explanation.lacks_input, dirs.is_empty()) {
        (true, true) => Some("use --checkout or give --input PATH".to_owned()),
        (true, false) => Some(format!("use --checkout or give {dirs}")),
        (false, false) => Some(format!("give {dirs}")),
        (false, true) => None,
    };
    let for_stdin = explanation.lacks_stdin.then(|| "give --stdin or --no-stdin".to_owned());
    for_files.into_iter().chain(for_stdin).reduce(|first, second| format!("{first}, and {second}"))
}

/// The option that declares `dir`, as it can be pasted into a shell.
fn input_option(dir: &Path) -> String {
    let has_dash = dir.as_os_str().as_encoded_bytes().starts_with(b"-");
    let dir = Path::new(if has_dash { "." } else { "" }).join(dir);
    match shell::quoted(dir.as_ref()) {
        // Only double quotes work in all of Windows' shells.
        word if cfg!(windows) && word.starts_with('\'') => format!("--input \"{}\"", dir.display()),
        word => format!("--input {word}"),
    }
}
