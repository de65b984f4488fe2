//! Child processes. Every wait for one has a deadline.

use std::io::{BufRead, BufReader, Read, Write};
use std::process::{Child, Command, ExitStatus, Output, Stdio};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::thread;
use std::time::Instant;

use super::{DEADLINE, wait_until};

/// What a finished program did.
#[derive(Debug)]
pub struct Ran(pub Output);

impl Ran {
    pub fn out(&self) -> String {
        String::from_utf8_lossy(&self.0.stdout).into_owned()
    }

    pub fn err(&self) -> String {
        String::from_utf8_lossy(&self.0.stderr).into_owned()
    }

    /// Standard output, of a program that must have succeeded.
    #[track_caller]
    pub fn ok(&self) -> String {
        self.exits(0).out()
    }

    #[track_caller]
    pub fn exits(&self, status: i32) -> &Self {
        assert_eq!(self.0.status.code(), Some(status), "{self:?}");
        self
    }

    #[track_caller]
    pub fn says(&self, text: &str) -> &Self {
        assert!(self.err().contains(text), "no {text:?} in {self:?}");
        self
    }

    pub fn json_lines(&self) -> Vec<serde_json::Value> {
        self.out().lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }
}

pub trait Run {
    fn fed(&mut self, input: impl AsRef<[u8]>) -> Ran;

    fn run(&mut self) -> Ran;

    #[track_caller]
    fn ok(&mut self) -> String {
        self.run().ok()
    }

    fn start(&mut self) -> Running;
}

impl Run for Command {
    #[track_caller]
    fn fed(&mut self, input: impl AsRef<[u8]>) -> Ran {
        let mut child = self.stdin(Stdio::piped()).stderr(Stdio::piped()).start();
        let (mut stdin, input) = (child.0.stdin.take().unwrap(), input.as_ref().to_vec());
        // A program that refuses its input need not read all of it.
        thread::spawn(move || _ = stdin.write_all(&input));
        child.finish()
    }

    #[track_caller]
    fn run(&mut self) -> Ran {
        self.stdin(Stdio::null()).stderr(Stdio::piped()).start().finish()
    }

    #[track_caller]
    fn start(&mut self) -> Running {
        Running::spawn(self.stdout(Stdio::piped()))
    }
}

/// A child that does not outlive its test.
pub struct Running(pub Child);

impl Running {
    /// Under load, Wine now and then fails to start a process, with an "internal error".
    #[track_caller]
    pub fn spawn(command: &mut Command) -> Self {
        const INTERNAL_ERROR: i32 = 1359;
        let mut retries = if cfg!(windows) { 5 } else { 0 };
        loop {
            match command.spawn() {
                Ok(child) => return Self(child),
                Err(cause) if retries > 0 && cause.raw_os_error() == Some(INTERNAL_ERROR) => {
                    retries -= 1
                }
                Err(cause) => panic!("{:?}: {cause}", command.get_program()),
            }
        }
    }

    #[track_caller]
    pub fn wait(&mut self) -> ExitStatus {
        wait_until("the child ends", || self.0.try_wait().unwrap().is_some());
        self.0.try_wait().unwrap().unwrap()
    }

    /// Waits for the end, with all that is still to come through the output's pipes.
    #[track_caller]
    pub fn finish(mut self) -> Ran {
        let (stdout, stderr) = (drain(self.0.stdout.take()), drain(self.0.stderr.take()));
        let stdout = stdout.recv_timeout(DEADLINE).expect("standard output never ended");
        let stderr = stderr.recv_timeout(DEADLINE).expect("standard error never ended");
        Ran(Output { status: self.wait(), stdout, stderr })
    }

    /// The lines of standard output, as they come. One deadline covers them all.
    pub fn lines(&mut self) -> impl Iterator<Item = String> + use<> {
        let (sender, lines) = mpsc::sync_channel(0);
        let stdout = BufReader::new(self.0.stdout.take().unwrap());
        thread::spawn(move || stdout.lines().try_for_each(|line| sender.send(line)));
        let end = Instant::now() + DEADLINE;
        std::iter::from_fn(move || {
            let left = end.checked_duration_since(Instant::now()).expect("the lines never ended");
            match lines.recv_timeout(left) {
                Err(RecvTimeoutError::Timeout) => panic!("the next line never came"),
                line => line.ok().map(Result::unwrap),
            }
        })
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// Reads on a thread that nobody joins, since a stray process can keep a pipe open for ever.
fn drain(pipe: Option<impl Read + Send + 'static>) -> Receiver<Vec<u8>> {
    let (sender, content) = mpsc::channel();
    thread::spawn(move || {
        let mut bytes = Vec::new();
        pipe.into_iter().for_each(|mut pipe| _ = pipe.read_to_end(&mut bytes).unwrap());
        _ = sender.send(bytes);
    });
    content
}
