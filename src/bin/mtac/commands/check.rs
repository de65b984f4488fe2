//! `mtac hash --check`, whose words and exit status are those of coreutils.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::Result;
use mtac::escaped;
use mtac::hash::{Algorithm, Hasher, Verdict};
use serde_json::json;

use crate::args::{input_name, open_list};
use crate::output::{Output, with_path};
use crate::progress::Progress;

#[derive(clap::Args)]
#[command(next_help_heading = "Checking")]
pub struct Checking {
    /// Read each PATH as a GNU or BSD checksum list, and verify the files in it
    #[arg(short, long)]
    pub check: bool,

    /// Use remembered digests instead of reading the bytes
    #[arg(long, requires = "check", conflicts_with = "no_cache")]
    pub cached: bool,

    /// Do not print OK for each good file
    #[arg(long, requires = "check", overrides_with_all = ["status", "warn"])]
    quiet: bool,

    /// Print no results; the exit status tells
    #[arg(long, requires = "check", overrides_with = "warn")]
    status: bool,

    /// Warn about each malformed line
    #[arg(short, long, requires = "check")]
    warn: bool,

    /// Fail if a line is malformed
    #[arg(long, requires = "check")]
    strict: bool,

    /// Pass over files that do not exist
    #[arg(long, requires = "check")]
    ignore_missing: bool,
}

#[derive(Default)]
struct Tally {
    matched: u64,
    mismatched: u64,
    unreadable: u64,
    ignored: u64,
    malformed: u64,
}

impl Checking {
    pub fn run(
        &self,
        hasher: &Hasher,
        lists: &[PathBuf],
        only: Option<Algorithm>,
        json: bool,
    ) -> Result<bool> {
        let (mut progress, mut success) = (Progress::start(hasher, None, !self.status), true);
        for path in lists {
            let (name, mut tally) = (input_name(path), Tally::default());
            let mut printed = Ok(());
            let read = open_list(path, only).and_then(|list| {
                hasher.check(list, |verdict| {
                    printed = self.report(verdict, name, json, &mut tally, &mut progress);
                    anyhow::ensure!(printed.is_ok(), "cannot print");
                    Ok(())
                })
            });
            printed?;
            success &= match read {
                Ok(()) => self.summarise(name, &tally, &mut progress)?,
                Err(error) => progress.complain(error).map(|()| false)?,
            };
        }
        progress.finish()?;
        Ok(success)
    }

    fn report(
        &self,
        verdict: Verdict,
        list: &Path,
        json: bool,
        tally: &mut Tally,
        progress: &mut Progress,
    ) -> io::Result<()> {
        let is_missing = |error: &mtac::Error| {
            error.io_error().is_some_and(|cause| cause.kind() == io::ErrorKind::NotFound)
        };
        let (count, line) = match verdict {
            Verdict::Match(path) => {
                (&mut tally.matched, (!self.quiet).then_some((path, "OK", "ok")))
            }
            Verdict::Mismatch(path) => (&mut tally.mismatched, Some((path, "FAILED", "mismatch"))),
            Verdict::Unreadable(_, error) if self.ignore_missing && is_missing(&error) => {
                (&mut tally.ignored, None)
            }
            Verdict::Unreadable(path, error) => {
                progress.complain(error)?;
                (&mut tally.unreadable, Some((path, "FAILED open or read", "unreadable")))
            }
            Verdict::Hint(_) if self.status => return Ok(()),
            Verdict::Hint(hint) => {
                return progress.complain(format_args!("{}: {hint}", escaped(list)));
            }
            Verdict::Malformed(number) if self.warn => {
                progress.complain(format_args!(
                    "{}: {number}: improperly formatted checksum line",
                    escaped(list)
                ))?;
                (&mut tally.malformed, None)
            }
            _ => (&mut tally.malformed, None),
        };
        *count += 1;
        match line.filter(|_| !self.status) {
            Some((path, _, status)) if json => {
                progress.print(|out| out.line(with_path(&path, json!({ "status": status }))))
            }
            Some((path, words, _)) => progress.print(|out| print_result(&path, words, out)),
            None => Ok(()),
        }
    }

    fn summarise(&self, list: &Path, tally: &Tally, progress: &mut Progress) -> io::Result<bool> {
        let list = escaped(list);
        if tally.matched + tally.mismatched + tally.unreadable + tally.ignored == 0 {
            progress
                .complain(format_args!("{list}: no properly formatted checksum lines found"))?;
        } else if !self.status {
            for (count, one, several) in [
                (tally.malformed, "line is improperly formatted", "lines are improperly formatted"),
                (
                    tally.unreadable,
                    "listed file could not be read",
                    "listed files could not be read",
                ),
                (
                    tally.mismatched,
                    "computed checksum did NOT match",
                    "computed checksums did NOT match",
                ),
            ] {
                if count > 0 {
                    progress.complain(format_args!(
                        "WARNING: {count} {}",
                        if count == 1 { one } else { several }
                    ))?;
                }
            }
            if self.ignore_missing && tally.matched == 0 {
                progress.complain(format_args!("{list}: no file was verified"))?;
            }
        }
        Ok(tally.matched > 0
            && tally.mismatched + tally.unreadable == 0
            && !(self.strict && tally.malformed > 0))
    }
}

/// Coreutils 9.1 escapes a name here only if it has a newline.
fn print_result(path: &Path, words: &str, out: &mut Output) -> io::Result<()> {
    let name = path.as_os_str().as_encoded_bytes();
    let escapes = name.contains(&b'\n');
    let mut line = Vec::from_iter(escapes.then_some(b'\\'));
    for byte in name {
        match byte {
            b'\\' | b'\n' | b'\r' if escapes => line.extend(byte.escape_ascii()),
            _ => line.push(*byte),
        }
    }
    writeln!(line, ": {words}")?;
    out.write_all(&line)
}
