//! Running git.

use std::ffi::{OsStr, OsString};
use std::fmt::Display;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::num::NonZero;
use std::path::{Path, PathBuf};
use std::process::{Child, ChildStdout, Command, Stdio};
use std::thread::{self, JoinHandle};

use super::{ObjectFormat, ObjectId};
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

/// A running git, which is ended when dropped. As an iterator it ends git's input, and gives each
/// line of output and then an error if git failed.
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

    /// Reads one answer of `git cat-file --batch`, and gives the object's type. `None` if it is missing.
    pub(super) fn receive_object(&mut self, content: &mut Vec<u8>) -> Result<Option<String>> {
        self.receive_until(b'\n', content)?;
        let header = String::from_utf8_lossy(content).into_owned();
        let [_id, kind, size] = Vec::from_iter(header.split(' '))[..] else {
            return if header.ends_with(" missing") { Ok(None) } else { Err(unexpected(content)) };
        };
        let len = size.parse::<u64>().map_err(|_| unexpected(content))?.saturating_add(1);
        content.clear();
        if self.output.by_ref().take(len).read_to_end(content)? as u64 != len {
            return Err(self.failure());
        }
        content.pop();
        Ok(Some(kind.to_owned()))
    }

    /// The whole output, without its last newline.
    pub(super) fn output(self) -> Result<Vec<u8>> {
        Ok(self.collect::<Result<Vec<_>>>()?.join(&b'\n'))
    }

    /// The id that starts each line, and the rest of that line. The line that `rev-list` prints
    /// before each commit in a `--format` is left out.
    pub(super) fn id_lines(self, format: ObjectFormat) -> Result<Vec<(ObjectId, Vec<u8>)>> {
        let split = |line: Vec<u8>| {
            let (id, rest) = format.split_id(&line).ok_or_else(|| unexpected(&line))?;
            Ok((id, rest.to_vec()))
        };
        let lines =
            self.filter(|line| !line.as_ref().is_ok_and(|line| line.starts_with(b"commit ")));
        lines.map(|line| split(line?)).collect()
    }

    fn next_line(&mut self) -> Result<Option<Vec<u8>>> {
        self.child.stdin = None;
        match self.output.by_ref().split(b'\n').next() {
            None if !self.child.wait()?.success() => Err(self.failure()),
            line => Ok(line.transpose()?),
        }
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

impl Iterator for Process {
    type Item = Result<Vec<u8>>;

    fn next(&mut self) -> Option<Self::Item> {
        self.next_line().transpose()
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

pub(super) fn not_a_commit(id: ObjectId) -> Error {
    Error::new(ErrorKind::Git, format!("{id} is missing or is not a commit"))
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
