//! Running git.

use std::ffi::{OsStr, OsString};
use std::fmt::Display;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::num::NonZero;
use std::path::{Path, PathBuf};
use std::process::{Child, ChildStdout, Command, Stdio};
use std::thread::{self, JoinHandle};

use crate::support::escape::Escaped;
use crate::support::sys::path_of;
use crate::{Error, ErrorKind, Result};

/// A git command to run in `dir`. Only fixed words go into `args`; revisions go to its input.
pub(super) fn git(dir: &Path, args: impl IntoIterator<Item: AsRef<OsStr>>) -> Command {
    let mut command = Command::new("git");
    command.arg("-C").arg(dir).args(["-c", "advice.graftFileDeprecated=false"]).args(args);
    // Otherwise rev-list makes a system call for each commit.
    command.env("GIT_FLUSH", "0");
    // Only `git config` reads it, and would then disagree with every other command.
    command.env_remove("GIT_CONFIG");
    command
}

/// A running git, which is ended when dropped.
pub(super) struct Process {
    child: Child,
    output: BufReader<ChildStdout>,
    /// Drained by a thread, because git would block if its warnings filled the pipe.
    complaints: Option<JoinHandle<Vec<u8>>>,
    dir: PathBuf,
}

impl Process {
    pub(super) fn start(mut command: Command, dir: &Path) -> Result<Self> {
        let cannot_run = |cause: io::Error| Error::from(cause).context("cannot run git");
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = command.spawn().map_err(cannot_run)?;
        let (Some(output), Some(mut errors)) = (child.stdout.take(), child.stderr.take()) else {
            unreachable!("both were piped")
        };
        let output = BufReader::with_capacity(1 << 16, output);
        let mut process = Self { child, output, complaints: None, dir: dir.to_owned() };
        let drain = move || {
            let mut text = Vec::new();
            let _ = errors.read_to_end(&mut text);
            text
        };
        process.complaints = Some(thread::Builder::new().spawn(drain).map_err(cannot_run)?);
        Ok(process)
    }

    pub(super) fn send(&mut self, bytes: &[u8]) -> Result<()> {
        let sent = self.child.stdin.as_mut().is_some_and(|input| input.write_all(bytes).is_ok());
        if sent { Ok(()) } else { Err(self.failure()) }
    }

    /// Sends all of the input from another thread, so that git can answer while it reads.
    pub(super) fn feed(mut self, input: Vec<u8>) -> Result<Self> {
        if let Some(mut stdin) = self.child.stdin.take() {
            // A git that stops reading has failed, which its exit status shows.
            thread::Builder::new().spawn(move || stdin.write_all(&input))?;
        }
        Ok(self)
    }

    pub(super) fn feed_lines(self, lines: impl IntoIterator<Item: Display>) -> Result<Self> {
        let mut input = Vec::new();
        lines.into_iter().try_for_each(|line| writeln!(input, "{line}"))?;
        self.feed(input)
    }

    /// Reads up to the byte `end`, which is left out.
    pub(super) fn receive_until(&mut self, end: u8, field: &mut Vec<u8>) -> Result<()> {
        field.clear();
        self.output.read_until(end, field)?;
        if field.pop() == Some(end) { Ok(()) } else { Err(self.failure()) }
    }

    pub(super) fn receive(&mut self, len: u64, bytes: &mut Vec<u8>) -> Result<()> {
        bytes.clear();
        let received = self.output.by_ref().take(len).read_to_end(bytes)?;
        if received as u64 == len { Ok(()) } else { Err(self.failure()) }
    }

    /// Ends the input, and calls `visit` with each line of output.
    pub(super) fn for_each_line(self, mut visit: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
        self.for_each_line_until(|line| visit(line).map(|()| false)).map(drop)
    }

    /// As [`Process::for_each_line`], but ends git as soon as `visit` returns true, and says whether
    /// it did.
    pub(super) fn for_each_line_until(
        mut self,
        mut visit: impl FnMut(&[u8]) -> Result<bool>,
    ) -> Result<bool> {
        self.child.stdin = None;
        let mut line = Vec::new();
        while self.output.read_until(b'\n', &mut line)? > 0 {
            if visit(line.strip_suffix(b"\n").unwrap_or(&line))? {
                return Ok(true);
            }
            line.clear();
        }
        if self.child.wait()?.success() { Ok(false) } else { Err(self.failure()) }
    }

    /// The whole output, without its last newline.
    pub(super) fn output(self) -> Result<Vec<u8>> {
        let mut lines = Vec::new();
        self.for_each_line(|line| {
            lines.push(line.to_vec());
            Ok(())
        })?;
        Ok(lines.join(&b'\n'))
    }

    /// Git's own words for why it stopped.
    fn failure(&mut self) -> Error {
        self.end();
        let text = self.complaints.take().and_then(|thread| thread.join().ok()).unwrap_or_default();
        let lines = || text.split(|&byte| byte == b'\n').filter(|line| !line.is_empty());
        let fatal =
            lines().find_map(|line| line.strip_prefix(b"fatal: ")).or_else(|| lines().next_back());
        let cause = Escaped(fatal.unwrap_or(b"it ended without an answer"));
        Error::new(ErrorKind::Git, format!("git: {cause}")).at(&self.dir)
    }

    fn end(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.end();
    }
}

/// A name as git prints it, to be passed back to git or on to the caller.
pub(super) fn os_string(bytes: &[u8]) -> OsString {
    path_of(bytes).into_owned().into()
}

/// A path that git may have put in C-style quotes.
pub(super) fn unquote(path: &[u8]) -> Vec<u8> {
    let [b'"', inside @ .., b'"'] = path else { return path.to_vec() };
    let mut bytes = inside.iter().copied();
    let next = || match bytes.next()? {
        b'\\' => match bytes.next()? {
            digit @ b'0'..=b'3' => {
                Some(bytes.by_ref().take(2).fold(digit & 7, |code, digit| code << 3 | digit & 7))
            }
            letter => Some(
                b"abtnvfr"
                    .iter()
                    .position(|known| *known == letter)
                    .map_or(letter, |at| at as u8 + 7),
            ),
        },
        plain => Some(plain),
    };
    std::iter::from_fn(next).collect()
}

pub(super) fn unexpected(answer: &[u8]) -> Error {
    let answer = crate::support::escape::excerpt(answer);
    Error::new(ErrorKind::Git, format!("unexpected answer from git: {answer}"))
}

/// Runs both at once, since each mostly waits for a git of its own.
pub(super) fn both<A: Send, B>(
    first: impl FnOnce() -> Result<A> + Send,
    second: impl FnOnce() -> Result<B>,
) -> Result<(A, B)> {
    thread::scope(|scope| {
        let first = thread::Builder::new().spawn_scoped(scope, first)?;
        let second = second();
        let first = first.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
        Ok((first?, second?))
    })
}

/// Splits `items` among the processors, in shares of at least `min_share`, and joins the results in
/// order. `work` is never given an empty share.
pub(super) fn in_parallel<T: Sync, R: Send>(
    items: &[T],
    min_share: usize,
    work: &(impl Fn(&[T]) -> Result<Vec<R>> + Sync),
) -> Result<Vec<R>> {
    // Counting the processors takes system calls, which a few items are not worth.
    let most = items.len() / min_share;
    let shares = if most < 2 {
        1
    } else {
        most.min(thread::available_parallelism().map_or(1, NonZero::get))
    };
    if shares == 1 {
        return if items.is_empty() { Ok(Vec::new()) } else { work(items) };
    }
    // With this share as the least, the rest is split into one share fewer.
    let (first, rest) = items.split_at(items.len() / shares);
    let (mut first, rest) = both(|| work(first), || in_parallel(rest, first.len(), work))?;
    first.extend(rest);
    Ok(first)
}
