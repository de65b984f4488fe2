//! `mtac run`.

use std::env;
use std::ffi::OsString;
use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering;

use anyhow::{Context, Result};
use mtac::content::{Explanation, ResultCache, Run};
use mtac::hash::Walk;

use crate::args::{CacheDir, Exclude, Trusting};
use crate::output::{self, Output};
use crate::{Answer, platform, shell};

#[derive(clap::Args)]
#[command(after_help = "Example:\n  mtac run --gitignore -- pytest")]
pub struct Args {
    /// A file or directory that the output depends on; can be repeated [default with
    /// --gitignore or --exclude: .]
    #[arg(short, long = "input", value_name = "PATH")]
    inputs: Vec<PathBuf>,

    #[command(flatten)]
    exclude: Exclude,

    /// An environment variable that the output depends on; can be repeated
    #[arg(short = 'e', long = "env", value_name = "NAME")]
    variables: Vec<OsString>,

    /// Give the command standard input, and make that part of the key
    #[arg(long)]
    stdin: bool,

    /// Give the command no standard input, as by default, and do not warn that it is withheld
    #[arg(long, conflicts_with = "stdin")]
    no_stdin: bool,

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
    pub fn run(mut self, cache_dir: &CacheDir, out: &mut Output) -> Result<Answer> {
        let (program, args) = self.command.split_first().context("no command was given")?;
        let exclude = self.exclude.patterns()?;
        if self.inputs.is_empty() && self.exclude.is_given() {
            self.inputs.push(".".into());
        }
        let walks = self
            .inputs
            .iter()
            .map(|path| Walk::new(path).exclude(exclude.clone()).gitignore(self.exclude.gitignore));
        let run = walks.fold(
            Run::new(program).args(args).merge_output(platform::outputs_are_one()),
            Run::input,
        );
        let is_list = |name: &&OsString| {
            name.as_encoded_bytes().iter().any(|byte| b", ".contains(byte))
                && env::var_os(name).is_none()
        };
        for name in self.variables.iter().filter(is_list) {
            output::complain(format_args!(
                "no variable is named '{}'; give --env once for each name",
                mtac::escaped(name)
            ));
        }
        let run = self.variables.iter().fold(run, Run::variable);
        let run = if self.stdin { run.stdin(io::stdin()) } else { run };

        let cache = cache_dir
            .find()
            .filter(|_| !self.no_cache)
            .map(|dir| ResultCache::builder(dir).trust(self.trusting.trust()).build());
        let started = match &cache {
            Some(cache) => run.start(cache)?,
            None => run.start_uncached()?,
        };
        let interrupted = started.id().map(platform::forward_to).transpose()?;
        if self.explain {
            output::complain(started.explanation());
            started
                .explanation()
                .changes()
                .iter()
                .for_each(|change| output::complain(format_args!("  {change}")));
        }
        let advice = advice_on_dirs(started.explanation(), !self.inputs.is_empty());
        let finished = started.wait(
            platform::for_any_bytes(out, io::stdout().is_terminal()),
            platform::for_any_bytes(io::stderr(), io::stderr().is_terminal()),
        )?;
        let status = finished.status();
        advice.into_iter().for_each(output::complain);
        // Asked last, when a writer with nothing to say has had time to close its end.
        if !(self.stdin || self.no_stdin) && platform::stdin_may_have_data() {
            output::complain(
                "standard input was withheld from the command; --stdin passes it on, and --no-stdin silences this",
            );
        }
        // A command may catch a signal and exit 0 with half its output.
        let unstored = if interrupted.is_some_and(|flag| flag.load(Ordering::SeqCst)) {
            Some("the run was interrupted".to_owned())
        } else {
            finished
                .store_or_explain()
                .inspect_err(|error| log::warn!("{error}"))
                .unwrap_or_else(|error| Some(error.to_string()))
        };
        if let Some(why) = unstored.filter(|_| self.explain) {
            output::complain(format_args!("not stored: {why}"));
        }
        drop(cache);
        match platform::signal_of(status) {
            Some(signal) => platform::die_of(signal),
            None => Ok(Answer::Status(status.code().unwrap_or(1))),
        }
    }
}

/// What to say of directories that look as if they were tracked.
fn advice_on_dirs(explanation: &Explanation, has_inputs: bool) -> Option<String> {
    let dirs = explanation.undeclared_dirs();
    let options = Vec::from_iter(dirs.iter().map(|dir| input_option(dir))).join(" ");
    match (dirs.is_empty(), has_inputs) {
        (true, _) => None,
        (false, false) => Some(format!(
            "nothing is stored, because an argument names a directory; to cache this, give {options}"
        )),
        (false, true) => explanation.is_hit().then(|| {
            format!("replayed without a look into a directory that an argument names; give {options}, or --exclude what does not matter")
        }),
    }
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
