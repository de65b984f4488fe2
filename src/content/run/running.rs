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

pub(super) struct Running {
    child: Child,
    /// Standard output and standard error, until each ends.
    pipes: [Option<PipeReader>; 2],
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
        Ok(Self { child, pipes: [Some(from_stdout), from_stderr] })
    }

    pub(super) fn id(&self) -> u32 {
        self.child.id()
    }

    /// Passes the output on until the command ends. Also returns whether both pipes reached their end.
    pub(super) fn relay(
        mut self,
        pass_on: impl FnMut(usize, &[u8]) -> io::Result<()>,
    ) -> io::Result<(ExitStatus, bool)> {
        let relayed = self.relay_until_end(pass_on);
        let is_complete = self.pipes.iter().all(Option::is_none);
        drop(self.pipes);
        let status = self.child.wait()?;
        relayed.map(|()| (status, is_complete))
    }

    fn relay_until_end(
        &mut self,
        mut pass_on: impl FnMut(usize, &[u8]) -> io::Result<()>,
    ) -> io::Result<()> {
        let (mut buffer, mut outcome) = (vec![0; 64 << 10], Ok(()));
        // Set once the command has ended: how many of its bytes are still in each pipe, and when some
        // were last passed on. All of those are waited for, but not what a background child adds.
        let mut ending: Option<([usize; 2], Instant)> = None;
        while self.pipes.iter().any(Option::is_some) {
            if ending.is_none() && self.child.try_wait()?.is_some() {
                let left =
                    self.pipes.each_ref().map(|pipe| pipe.as_ref().map_or(0, sys::bytes_waiting));
                ending = Some((left, Instant::now()));
            }
            if ending
                .is_some_and(|(left, since)| left == [0; 2] && since.elapsed() >= POLL_INTERVAL)
            {
                break;
            }
            for stream in sys::wait_readable(&self.pipes, POLL_INTERVAL)? {
                let Some(pipe) = &mut self.pipes[stream] else { continue };
                let passed = pipe
                    .read(&mut buffer)
                    .and_then(|len| pass_on(stream, &buffer[..len]).map(|()| len));
                let len = passed.unwrap_or_else(|cause| {
                    outcome = std::mem::replace(&mut outcome, Ok(())).and(Err(cause));
                    0
                });
                self.pipes[stream].take_if(|_| len == 0);
                if let Some((left, since)) = ending.as_mut().filter(|(left, _)| left[stream] > 0) {
                    (left[stream], *since) = (
                        if len == 0 { 0 } else { left[stream].saturating_sub(len) },
                        Instant::now(),
                    );
                }
            }
        }
        outcome
    }
}
