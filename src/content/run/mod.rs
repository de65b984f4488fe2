//! Running a command, or replaying its last success on the same inputs.

mod explain;
mod named;
mod running;
mod started;
mod transcript;

use std::collections::BTreeSet;
use std::ffi::{OsStr, OsString};
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::{env, fmt, fs};

pub use self::explain::Explanation;
use self::named::Named;
use self::running::{Running, Stdin};
pub use self::started::{Finished, Started};
use self::started::{Progress, Storable};
pub use self::transcript::MAX_OUTPUT_LEN;
use self::transcript::{Stored, Transcript};
use super::fingerprint::Fingerprint;
use super::{Inputs, ResultCache};
use crate::error::AtPath;
use crate::hash::Walk;
use crate::support::sys::{self, bytes_of};
use crate::{Error, Result, escaped};

/// A command whose output is cached. No shell is involved.
///
/// The key covers the executable's content, its resolved path, the arguments, the regular files that
/// they name, the working directory, and the variables, inputs and standard input that are declared
/// here. Nothing else that the command reads is tracked, and nothing that it writes to files is
/// replayed. So if an argument names a directory and no input is declared, nothing is cached.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let cache = mtac::content::ResultCache::builder(dir.path()).build();
/// use mtac::content::Run;
///
/// for should_hit in [false, true] {
///     let started = Run::new("echo").args(["hello"]).start(&cache)?;
///     assert_eq!(started.explanation().is_hit(), should_hit);
///     let mut output = Vec::new();
///     started.wait(&mut output, std::io::stderr())?.store()?;
///     assert_eq!(output, b"hello\n");
/// }
/// # Ok::<(), mtac::Error>(())
/// ```
#[must_use]
pub struct Run {
    program: OsString,
    args: Vec<OsString>,
    variables: BTreeSet<OsString>,
    inputs: Vec<Walk>,
    stdin: Option<Stdin>,
    merges_output: bool,
}

impl Run {
    /// Runs `program`, which is looked for in `PATH` unless it has a slash.
    pub fn new(program: impl AsRef<OsStr>) -> Self {
        Self {
            program: program.as_ref().to_owned(),
            args: Vec::new(),
            variables: BTreeSet::new(),
            inputs: Vec::new(),
            stdin: None,
            merges_output: false,
        }
    }

    /// Adds arguments.
    pub fn args(mut self, args: impl IntoIterator<Item: AsRef<OsStr>>) -> Self {
        self.args.extend(args.into_iter().map(|arg| arg.as_ref().to_owned()));
        self
    }

    /// Makes an environment variable part of the key. The command inherits all variables anyway.
    pub fn variable(mut self, name: impl AsRef<OsStr>) -> Self {
        self.variables.insert(name.as_ref().to_owned());
        self
    }

    /// Makes files part of the key, as [`Inputs::files`] does.
    pub fn input(mut self, files: impl Into<Walk>) -> Self {
        self.inputs.push(files.into());
        self
    }

    /// Gives the command this standard input, and makes it part of the key. By default it gets none.
    /// More than [`MAX_OUTPUT_LEN`] bytes are passed through, and the run is not cached.
    pub fn stdin(self, stdin: impl Read + Send + 'static) -> Self {
        Self { stdin: Some(Box::new(stdin)), ..self }
    }

    /// Whether the command's standard error goes to its standard output, as under `2>&1`. Only that
    /// keeps the order between the two exact. Off by default, and part of the key.
    pub fn merge_output(self, merges_output: bool) -> Self {
        Self { merges_output, ..self }
    }

    /// Finds a stored result, or else starts the command. If no key can be made, because an input
    /// is unreadable or keeps changing or an argument is a pipe, the command runs uncached.
    ///
    /// # Errors
    /// If an input is missing, or the command cannot be started.
    pub fn start(mut self, cache: &ResultCache) -> Result<Started> {
        let executable = self.check()?;
        let stdin = self.buffer_stdin()?;
        let named = match Named::by(&self.args, stdin.is_some()) {
            Ok(named) => named,
            Err(error) => return self.spawn(&executable, Explanation::uncached(&error), None),
        };
        if self.inputs.is_empty() && !named.dirs.is_empty() {
            let explanation =
                Explanation::uncached(&"an argument names a directory, and no input is declared");
            return self.spawn(&executable, explanation.with_undeclared_dirs(named.dirs), None);
        }
        let keyed = self
            .describe(&executable, &named, stdin.as_deref())
            .and_then(|inputs| Ok((Fingerprint::take(&inputs, cache)?, inputs)));
        let (fingerprint, inputs) = match keyed {
            Ok(keyed) => keyed,
            Err(error) => return self.spawn(&executable, Explanation::uncached(&error), None),
        };
        let transcript = cache.get::<Stored>(&fingerprint.key).and_then(Transcript::from_stored);
        let explanation = explain::note_run(
            cache.dir(),
            &self.program,
            &self.args,
            &fingerprint,
            transcript.is_some(),
        )
        .with_undeclared_dirs(named.undeclared_dirs(&self.inputs, &fingerprint.entries.manifest));
        match transcript {
            Some(transcript) => Ok(Started { explanation, progress: Progress::Replay(transcript) }),
            None => {
                let (cache, args, has_stdin) = (cache.clone(), self.args.clone(), stdin.is_some());
                let has_inputs = !self.inputs.is_empty();
                self.spawn(
                    &executable,
                    explanation,
                    Some(Storable {
                        cache,
                        inputs,
                        fingerprint,
                        args,
                        has_stdin,
                        has_inputs,
                        named,
                    }),
                )
            }
        }
    }

    /// Starts the command, and neither reads nor writes a cache.
    ///
    /// # Errors
    /// As [`start`](Run::start).
    pub fn start_uncached(self) -> Result<Started> {
        let executable = self.check()?;
        self.spawn(&executable, Explanation::uncached(&"the cache is bypassed"), None)
    }

    /// Finds the executable, once the declarations are known to be sound.
    fn check(&self) -> Result<PathBuf> {
        for root in self.inputs.iter().flat_map(|walk| &walk.roots) {
            fs::metadata(root).at(root).map_err(|error| error.context("cannot use this input"))?;
        }
        // `NAME=value` would name no variable, and so silently track nothing.
        if let Some(name) =
            self.variables.iter().find(|name| name.is_empty() || bytes_of(name).contains(&b'='))
        {
            return Err(Error::invalid(format!(
                "'{}' is not the name of a variable",
                escaped(name)
            )));
        }
        sys::find_program(&self.program).ok_or_else(|| {
            Error::io(
                Path::new(&self.program),
                io::Error::new(io::ErrorKind::NotFound, "command not found"),
            )
        })
    }

    /// Reads standard input to one byte past the limit, and leaves all of it for the command.
    fn buffer_stdin(&mut self) -> Result<Option<Vec<u8>>> {
        let Some(mut stdin) = self.stdin.take() else { return Ok(None) };
        let mut start = Vec::new();
        stdin
            .by_ref()
            .take(MAX_OUTPUT_LEN as u64 + 1)
            .read_to_end(&mut start)
            .at(Path::new("standard input"))?;
        // A terminal can give more after its end of file, and that is not in the key.
        let rest = stdin.take(if start.len() > MAX_OUTPUT_LEN { u64::MAX } else { 0 });
        self.stdin = Some(Box::new(io::Cursor::new(start.clone()).chain(rest)));
        Ok(Some(start))
    }

    fn describe(&self, executable: &Path, named: &Named, stdin: Option<&[u8]>) -> Result<Inputs> {
        if stdin.is_some_and(|stdin| stdin.len() > MAX_OUTPUT_LEN) {
            return Err(Error::invalid(format!(
                "standard input is past the limit of {MAX_OUTPUT_LEN} bytes"
            )));
        }
        let words = std::iter::once(&self.program).chain(&self.args).map(bytes_of);
        let mut inputs = Inputs::new()
            .named_files("the executable".into(), Walk::new(executable))
            .bytes("the executable's path", bytes_of(&sys::resolve(executable).at(executable)?))
            .list("the arguments".into(), words)
            .bytes("the working directory", bytes_of(&env::current_dir()?))
            .list("stdin".into(), stdin);
        if self.merges_output {
            inputs = inputs.bytes("whether the two output streams are one", "");
        }
        if !named.files.is_empty() {
            inputs =
                inputs.named_files("files among the arguments".into(), Walk::many(&named.files));
        }
        if !named.places.is_empty() {
            let places = named.places.iter().map(bytes_of);
            inputs = inputs.list("where the directories among the arguments are".into(), places);
        }
        for name in &self.variables {
            // A list of none or one, so that unset and empty differ.
            inputs = inputs.list(
                format!("variable {}", escaped(name)),
                env::var_os(name).as_deref().map(bytes_of),
            );
        }
        Ok(self.inputs.iter().cloned().fold(inputs, Inputs::files))
    }

    fn spawn(
        self,
        executable: &Path,
        explanation: Explanation,
        mut storable: Option<Storable>,
    ) -> Result<Started> {
        storable.iter_mut().for_each(|run| run.fingerprint.stand_guard());
        let running =
            Running::start(executable, &self.program, &self.args, self.stdin, self.merges_output);
        let running = running.at(executable).map_err(|error| error.context("cannot run"))?;
        Ok(Started { explanation, progress: Progress::Running(running, storable.map(Box::new)) })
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
