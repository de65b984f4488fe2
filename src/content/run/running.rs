//! A child process and the pipes of its output.

use std::ffi::{OsStr, OsString};
use std::io::{self, PipeReader, Read};
use std::path::Path;
use std::process::{Child, ExitStatus, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use crate::support::sys;

/// How often a silent command is checked for having ended, and how long the processes that it leaves
/// behind then have to finish their output.
const POLL_INTERVAL: Duration = Duration::from_millis(100);

/// What a command reads as its standard input.
pub(super) enum Stdin {
    Inherited,
    Empty,
    From(Box<dyn Read + Send>),
}

/// Takes a piece of output, and the number of its stream.
type PassOn<'a> = &'a mut dyn FnMut(usize, &[u8]) -> io::Result<()>;

pub(super) struct Running {
    child: Child,
    /// Standard output and standard error, until each ends.
    pipes: [Option<PipeReader>; 2],
    /// The first failure to pass output on. It closes only its own pipe.
    failure: Option<io::Error>,
}

impl Running {
    pub(super) fn start(
        executable: &Path,
        program: &OsStr,
        args: &[OsString],
        stdin: Stdin,
        merges: bool,
    ) -> io::Result<Self> {
        let (from_stdout, stdout) = io::pipe()?;
        let (from_stderr, stderr) = if merges {
            (None, stdout.try_clone()?)
        } else {
            io::pipe().map(|(from, to)| (Some(from), to))?
        };
        let mut child = sys::spawn(executable, program, |command| {
            command.args(args).stdout(stdout.try_clone()?).stderr(stderr.try_clone()?);
            command.stdin(match stdin {
                Stdin::Inherited => Stdio::inherit(),
                Stdin::Empty => Stdio::null(),
                Stdin::From(_) => Stdio::piped(),
            });
            command.spawn()
        })?;
        if let (Stdin::From(mut from), Some(mut to)) = (stdin, child.stdin.take()) {
            // A command is free not to read its input, so a failure here is not an error.
            thread::Builder::new().spawn(move || io::copy(&mut from, &mut to))?;
        }
        Ok(Self { child, pipes: [Some(from_stdout), from_stderr], failure: None })
    }

    pub(super) fn id(&self) -> u32 {
        self.child.id()
    }

    /// Passes the output on until the command ends. Also returns whether both pipes reached their end.
    pub(super) fn relay(
        mut self,
        mut pass_on: impl FnMut(usize, &[u8]) -> io::Result<()>,
    ) -> io::Result<(ExitStatus, bool)> {
        let relayed = self.relay_until_end(&mut pass_on);
        let is_output_closed = !self.has_open_pipe();
        drop(self.pipes);
        let status = self.child.wait()?;
        self.failure.map_or(relayed, Err).map(|()| (status, is_output_closed))
    }

    fn relay_until_end(&mut self, pass_on: PassOn<'_>) -> io::Result<()> {
        while self.has_open_pipe() && self.child.try_wait()?.is_none() {
            self.relay_what_is_ready(pass_on)?;
        }
        // What the command left in the pipes is all passed on, however slowly it is taken.
        for stream in 0..2 {
            let mut left = self.pipes[stream].as_ref().map_or(0, sys::bytes_waiting);
            while left > 0 && self.pipes[stream].is_some() {
                left = left.saturating_sub(self.relay_piece(stream, pass_on));
            }
        }
        let ended = Instant::now();
        while self.has_open_pipe() && ended.elapsed() < POLL_INTERVAL {
            self.relay_what_is_ready(pass_on)?;
        }
        Ok(())
    }

    fn has_open_pipe(&self) -> bool {
        self.pipes.iter().any(Option::is_some)
    }

    fn relay_what_is_ready(&mut self, pass_on: PassOn<'_>) -> io::Result<()> {
        for stream in sys::wait_readable(&self.pipes, POLL_INTERVAL)? {
            self.relay_piece(stream, pass_on);
        }
        Ok(())
    }

    /// Passes on one read and gives its length. The pipe is closed at its end, or after a failure.
    fn relay_piece(&mut self, stream: usize, pass_on: PassOn<'_>) -> usize {
        let (Some(pipe), mut buffer) = (&mut self.pipes[stream], [0; 64 << 10]) else { return 0 };
        let passed =
            pipe.read(&mut buffer).and_then(|len| pass_on(stream, &buffer[..len]).map(|()| len));
        let len = passed.map_err(|cause| self.failure.get_or_insert(cause)).unwrap_or(0);
        self.pipes[stream].take_if(|_| len == 0);
        len
    }
}
