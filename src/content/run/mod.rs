//! Running a command, or replaying its last success on the same inputs.
//!
//! [`Run::start`] turns the command and its inputs into a fingerprint, and looks its key up. A hit
//! gives a transcript, which [`Started::wait`] replays. On a miss, `wait` records one while it passes the
//! output on, and [`Finished::store`] stores it if a second fingerprint shows that nothing has changed.

mod arguments;
mod environment;
mod explain;
mod running;
mod started;
mod transcript;

use std::ffi::{OsStr, OsString};
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{env, fmt, fs, iter};

use self::arguments::NamedPaths;
use self::environment::Environment;
pub use self::explain::Explanation;
use self::running::{Running, Stdin};
pub use self::started::{Finished, Started};
use self::started::{PendingEntry, Progress};
pub use self::transcript::MAX_OUTPUT_LEN;
use self::transcript::Transcript;
use super::entry_dir::{LAST_RUNS, RESULTS};
use super::fingerprint::Fingerprint;
use super::{Inputs, ResultCache, checkout};
use crate::error::AtPath;
use crate::hash::{Patterns, Walk};
use crate::support::sys::{self, bytes_of};
use crate::support::{cache_dir, clock};
use crate::{Error, Result};

/// A command whose output is cached. No shell is involved.
///
/// The key covers the executable, the arguments and the files that they name, the working directory,
/// the environment, and the inputs that are declared here. Nothing else that the command reads is
/// tracked, and nothing that it writes to files is replayed. So it runs uncached if no input is
/// declared, if an argument names a directory that the inputs do not cover, or if this process's
/// standard input is redirected and neither [`stdin`](Run::stdin) nor [`no_stdin`](Run::no_stdin)
/// was called. `docs/results.md` has an example.
#[must_use]
pub struct Run {
    program: OsString,
    args: Vec<OsString>,
    environment: Environment,
    inputs: Vec<Walk>,
    /// What is excluded from the checkout, if that is an input.
    checkout: Option<Patterns>,
    stdin: Stdin,
    merges_output: bool,
    is_forced: bool,
    ttl: Option<Duration>,
}

impl Run {
    /// Runs `program`, which is looked for in `PATH` unless it has a slash.
    pub fn new(program: impl AsRef<OsStr>) -> Self {
        Self {
            program: program.as_ref().to_owned(),
            args: Vec::new(),
            environment: Environment::default(),
            inputs: Vec::new(),
            checkout: None,
            stdin: Stdin::Inherited,
            merges_output: false,
            is_forced: false,
            ttl: None,
        }
    }

    /// Adds arguments.
    pub fn args(mut self, args: impl IntoIterator<Item: AsRef<OsStr>>) -> Self {
        self.args.extend(args.into_iter().map(|arg| arg.as_ref().to_owned()));
        self
    }

    /// Makes the git checkout around the working directory part of the key: HEAD, the index's content,
    /// and every file from its top, ignored ones too. Only tools' caches are left out, which are
    /// `__pycache__` and directories with a `CACHEDIR.TAG` that are not virtual environments. A file
    /// that git tracks counts even there.
    pub fn checkout(self) -> Self {
        self.checkout_except(Patterns::default())
    }

    /// As [`checkout`](Run::checkout), without what `excluded` matches from the checkout's top.
    pub fn checkout_except(self, excluded: Patterns) -> Self {
        Self { checkout: Some(excluded), ..self }
    }

    /// Makes files part of the key, as [`Inputs::files`] does.
    pub fn input(mut self, files: impl Into<Walk>) -> Self {
        self.inputs.push(files.into());
        self
    }

    /// Leaves an environment variable out of the key. The command still inherits it.
    pub fn ignore_variable(mut self, name: impl AsRef<OsStr>) -> Self {
        self.environment.ignored.insert(name.as_ref().to_owned());
        self
    }

    /// Keeps an environment variable in the key, even if it is one of the few that are left out by
    /// default because they only name the terminal or the shell's state.
    pub fn variable(mut self, name: impl AsRef<OsStr>) -> Self {
        self.environment.kept.insert(name.as_ref().to_owned());
        self
    }

    /// Gives the command this standard input, and declares it as an input. More than
    /// [`MAX_OUTPUT_LEN`] bytes are passed through, and the run is not cached.
    pub fn stdin(self, stdin: impl Read + Send + 'static) -> Self {
        Self { stdin: Stdin::From(Box::new(stdin)), ..self }
    }

    /// Gives the command no standard input, whatever this process has.
    pub fn no_stdin(self) -> Self {
        Self { stdin: Stdin::Empty, ..self }
    }

    /// Whether the command's standard error goes to its standard output, as under `2>&1`. Only that
    /// keeps the order between the two exact. Off by default, and part of the key.
    pub fn merge_output(self, merges_output: bool) -> Self {
        Self { merges_output, ..self }
    }

    /// Whether to discard the stored result and run the command again. Off by default.
    pub fn force(self, is_forced: bool) -> Self {
        Self { is_forced, ..self }
    }

    /// Discards a stored result whose run started this long ago or more.
    pub fn ttl(self, ttl: Duration) -> Self {
        Self { ttl: Some(ttl), ..self }
    }

    /// Finds a stored result, or else starts the command. If no key can be made, as when an input is
    /// unreadable or keeps changing, the command runs uncached, and its [`Explanation`] says why.
    ///
    /// # Errors
    /// If an input or the checkout is missing, or the command cannot be started.
    pub fn start(mut self, cache: &ResultCache) -> Result<Started> {
        let executable = self.check_and_find_program()?;
        let checkout = match self.checkout.take() {
            Some(excluded) => Some(Walk::new(checkout::find_top()?).exclude(excluded)),
            None => None,
        };
        let stdin = self.buffer_stdin()?;
        let mut entry = match self.prepare_entry(cache, &executable, checkout, stdin.as_deref()) {
            Ok(entry) => Box::new(entry),
            Err(explanation) => return self.spawn(&executable, *explanation, None),
        };
        let key = &entry.fingerprint.key;
        let mut stored = cache.get::<Transcript>(key);
        let discarded = stored.take_if(|stored| {
            self.is_forced || self.ttl.is_some_and(|ttl| stored.age().is_none_or(|age| age >= ttl))
        });
        let mut explanation = explain::compare_and_record(
            cache,
            &self.program,
            &self.args,
            &entry.fingerprint,
            &stored,
        );
        if let Some(transcript) = stored {
            return Ok(Started { explanation, progress: Progress::Replay(transcript) });
        }
        if discarded.is_some() {
            // Removed now, so that the old success cannot come back if this run fails.
            RESULTS.remove(cache.dir(), key);
            explanation = Explanation::discarded(self.is_forced);
        }
        entry.fingerprint.prepare_for_run();
        entry.transcript.started_at = clock::now();
        // What is typed at a terminal is not in the key, so it must not reach the command.
        if matches!(self.stdin, Stdin::Inherited) {
            self.stdin = Stdin::Empty;
        }
        self.spawn(&executable, explanation, Some(entry))
    }

    /// Starts the command, and neither reads nor writes a cache.
    ///
    /// # Errors
    /// If an input is missing, or the command cannot be started.
    pub fn start_uncached(self) -> Result<Started> {
        let executable = self.check_and_find_program()?;
        self.spawn(&executable, Explanation::uncached("the cache is bypassed"), None)
    }

    fn check_and_find_program(&self) -> Result<PathBuf> {
        for root in self.inputs.iter().flat_map(|walk| &walk.roots) {
            fs::metadata(root).at(root).map_err(|error| error.context("cannot use this input"))?;
        }
        self.environment.check_names()?;
        // A script sees its own path, so that stays as it was spelled.
        if cfg!(unix) && bytes_of(&self.program).contains(&b'/') {
            return Ok(self.program.clone().into());
        }
        let search = env::var_os("PATH").unwrap_or_else(|| "/bin:/usr/bin".into());
        let cause = io::Error::new(io::ErrorKind::NotFound, "command not found");
        which::which_in(&self.program, Some(search), ".")
            .map_err(|_| Error::io(self.program.as_ref(), cause))
    }

    /// Reads declared standard input to one byte past the limit, and leaves all of it for the command.
    fn buffer_stdin(&mut self) -> Result<Option<Vec<u8>>> {
        let Stdin::From(stdin) = &mut self.stdin else { return Ok(None) };
        let (mut start, limit) = (Vec::new(), MAX_OUTPUT_LEN as u64 + 1);
        stdin.take(limit).read_to_end(&mut start).at(Path::new("standard input"))?;
        // A terminal can give more after its end of file, and that is not in the key.
        let rest = std::mem::replace(stdin, Box::new(io::empty()))
            .take(if start.len() > MAX_OUTPUT_LEN { u64::MAX } else { 0 });
        *stdin = Box::new(io::Cursor::new(start.clone()).chain(rest));
        Ok(Some(start))
    }

    /// The key and all that is needed to store a result under it, or why the run cannot be cached.
    fn prepare_entry(
        &self,
        cache: &ResultCache,
        executable: &Path,
        checkout: Option<Walk>,
        stdin: Option<&[u8]>,
    ) -> Result<PendingEntry, Box<Explanation>> {
        let uncached = |error: Error| Box::new(Explanation::uncached(error));
        let named = NamedPaths::find(&self.args, stdin.is_some()).map_err(uncached)?;
        let lacks_input = self.inputs.is_empty() && checkout.is_none() && stdin.is_none();
        let lacks_stdin = matches!(self.stdin, Stdin::Inherited) && sys::stdin_may_have_data();
        if lacks_input || lacks_stdin {
            let dirs = if lacks_input { named.dirs } else { Vec::new() };
            return Err(Explanation::undeclared(lacks_input, lacks_stdin, dirs).into());
        }
        // Made now, because making it inside an input would look like a change during the run.
        let _ = cache_dir::create(cache.dir(), &cache.dir().join(LAST_RUNS.name));
        let inputs = self.to_inputs(executable, &named, stdin).map_err(uncached)?;
        let inputs = checkout.iter().cloned().fold(inputs, Inputs::checkout);
        let fingerprint = Fingerprint::take(&inputs, cache.hasher()).map_err(uncached)?;

        // The working directory may be in a part of the checkout that is left out.
        let here = checkout.as_ref().map(|_| PathBuf::from("."));
        let mut dirs = named.dirs.clone();
        dirs.extend(here.filter(|here| !named.dirs.contains(here)));
        let walks = || self.inputs.iter().chain(&checkout);
        dirs.retain(|dir| {
            !walks().any(|walk| arguments::covers(walk, dir, fingerprint.manifest()))
        });
        if !dirs.is_empty() {
            return Err(Explanation::undeclared(false, false, dirs).into());
        }
        let (cache, args, has_stdin) = (cache.clone(), self.args.clone(), stdin.is_some());
        let transcript = Transcript::default();
        Ok(PendingEntry { cache, inputs, fingerprint, args, has_stdin, named, transcript })
    }

    fn to_inputs(
        &self,
        executable: &Path,
        named: &NamedPaths,
        stdin: Option<&[u8]>,
    ) -> Result<Inputs> {
        if stdin.is_some_and(|stdin| stdin.len() > MAX_OUTPUT_LEN) {
            let why = format!("standard input is past the limit of {MAX_OUTPUT_LEN} bytes");
            return Err(Error::invalid(why));
        }
        let words = iter::once(&self.program).chain(&self.args).map(bytes_of);
        let resolved_dirs = named.resolved_dirs.iter().map(bytes_of);
        let inputs = Inputs::new()
            .named_files("the executable".into(), Walk::new(executable))
            .bytes("the executable's path", bytes_of(&sys::resolve(executable).at(executable)?))
            .list("the arguments".into(), words)
            .list("stdin".into(), stdin)
            .bytes("whether the two output streams are one", [self.merges_output.into()])
            .named_files("files among the arguments".into(), Walk::many(&named.files))
            .list("where the directories among the arguments are".into(), resolved_dirs);
        Ok(self.inputs.iter().cloned().fold(self.environment.add_to(inputs)?, Inputs::files))
    }

    fn spawn(
        self,
        executable: &Path,
        explanation: Explanation,
        entry: Option<Box<PendingEntry>>,
    ) -> Result<Started> {
        let running =
            Running::start(executable, &self.program, &self.args, self.stdin, self.merges_output);
        let running = running.at(executable).map_err(|error| error.context("cannot run"))?;
        Ok(Started { explanation, progress: Progress::Running(running, entry) })
    }
}

impl fmt::Debug for Run {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Run")
            .field("program", &self.program)
            .field("args", &self.args)
            .finish_non_exhaustive()
    }
}
