//! A command from its start to the storing of its output.

use std::collections::HashSet;
use std::ffi::OsString;
use std::fmt;
use std::io::Write;
use std::process::ExitStatus;

use super::arguments::NamedPaths;
use super::running::Running;
use super::transcript::Transcript;
use super::{Explanation, MAX_OUTPUT_LEN};
use crate::content::fingerprint::Fingerprint;
use crate::content::{Inputs, ResultCache};
use crate::support::clock;
use crate::{Result, escaped};

/// A command that is running, or whose stored output is ready.
#[must_use]
pub struct Started {
    pub(super) explanation: Explanation,
    pub(super) progress: Progress,
}

pub(super) enum Progress {
    Replay(Transcript),
    /// It has no entry if it is uncached.
    Running(Running, Option<Box<PendingEntry>>),
}

/// What is needed to store a run's output once it has ended.
pub(super) struct PendingEntry {
    pub(super) cache: ResultCache,
    pub(super) inputs: Inputs,
    pub(super) fingerprint: Fingerprint,
    pub(super) args: Vec<OsString>,
    pub(super) has_stdin: bool,
    /// What the arguments named at the start.
    pub(super) named: NamedPaths,
    pub(super) transcript: Transcript,
}

impl PendingEntry {
    /// What has happened to the inputs since the start, in words. `None` if nothing has.
    fn change_during_run(&self) -> Option<String> {
        let (then, now) = match NamedPaths::find(&self.args, self.has_stdin) {
            Ok(now) => (&self.named, now),
            Err(error) => return Some(error.to_string()),
        };
        let known = HashSet::<_>::from_iter(then.files.iter().chain(&then.dirs));
        if let Some(path) = now.files.iter().chain(&now.dirs).find(|path| !known.contains(path)) {
            let (kind, path) = (if path.is_dir() { "directory" } else { "file" }, escaped(path));
            return Some(format!(
                "an argument names a {kind} that appeared during the run: {path}"
            ));
        }
        if now.resolved_dirs != then.resolved_dirs {
            return Some("a directory that an argument names was moved during the run".to_owned());
        }
        self.fingerprint.change_during_run(&self.inputs, self.cache.hasher())
    }
}

impl Started {
    /// Whether this is a replay, and if not, why.
    pub fn explanation(&self) -> &Explanation {
        &self.explanation
    }

    /// The command's process id, unless this is a replay.
    pub fn id(&self) -> Option<u32> {
        match &self.progress {
            Progress::Replay(_) => None,
            Progress::Running(running, ..) => Some(running.id()),
        }
    }

    /// Passes the output on as it comes, or replays it, until the command ends. What it leaves running
    /// is not waited for, and finds the output closed.
    ///
    /// # Errors
    /// If `stdout` or `stderr` fails. The command then finds that pipe closed.
    pub fn wait(self, mut stdout: impl Write, mut stderr: impl Write) -> Result<Finished> {
        let mut pass_on = |stream: usize, bytes: &[u8]| {
            let out: &mut dyn Write = if stream == 0 { &mut stdout } else { &mut stderr };
            out.write_all(bytes).and_then(|()| out.flush())
        };
        match self.progress {
            Progress::Replay(transcript) => {
                transcript.pieces().try_for_each(|(stream, bytes)| pass_on(stream, bytes))?;
                Ok(Finished { status: ExitStatus::default(), is_output_closed: true, entry: None })
            }
            Progress::Running(running, mut entry) => {
                let (status, is_output_closed) = running.relay(|stream, bytes| {
                    entry.iter_mut().for_each(|entry| entry.transcript.push(stream, bytes));
                    pass_on(stream, bytes)
                })?;
                entry.iter_mut().for_each(|entry| entry.transcript.ended_at = clock::now());
                Ok(Finished { status, is_output_closed, entry })
            }
        }
    }
}

/// A command that has ended. Its output is cached only once [`store`](Finished::store) is called,
/// which a caller should skip if the run was interrupted.
#[must_use]
pub struct Finished {
    status: ExitStatus,
    is_output_closed: bool,
    /// `None` after a replay or an uncached run.
    entry: Option<Box<PendingEntry>>,
}

impl Finished {
    /// How the command ended. A replay is a success.
    pub fn status(&self) -> ExitStatus {
        self.status
    }

    /// Stores the output if the command succeeded within the limit and no input changed meanwhile.
    /// Returns whether it did.
    ///
    /// # Errors
    /// If the entry cannot be written.
    pub fn store(self) -> Result<bool> {
        let has_entry = self.entry.is_some();
        Ok(self.store_or_explain()?.is_none() && has_entry)
    }

    /// As [`store`](Finished::store), but returns in words why the output of a miss is not stored.
    ///
    /// # Errors
    /// If the entry cannot be written.
    pub fn store_or_explain(self) -> Result<Option<String>> {
        let Some(entry) = self.entry else { return Ok(None) };
        Ok(Some(if !self.status.success() {
            "the command failed".to_owned()
        } else if !self.is_output_closed {
            "a process that the command started still holds its output".to_owned()
        } else if entry.transcript.is_past_limit {
            format!("the output is past the limit of {MAX_OUTPUT_LEN} bytes")
        } else if let Some(change) = entry.change_during_run() {
            change
        } else {
            return entry.cache.insert(&entry.fingerprint.key, &entry.transcript).map(|()| None);
        }))
    }
}

impl fmt::Debug for Started {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Started")
            .field("explanation", &self.explanation)
            .field("id", &self.id())
            .finish()
    }
}

impl fmt::Debug for Finished {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Finished").field("status", &self.status).finish_non_exhaustive()
    }
}
