//! `mtac scrub`.

use std::io;
use std::path::PathBuf;

use anyhow::Result;
use mtac::escaped;
use mtac::hash::Condition;
use serde_json::json;

use crate::args::{CacheDir, Hashing, Walking};
use crate::output::{self, with_path};
use crate::progress::Progress;
use crate::{Answer, stopping};

#[derive(clap::Args)]
#[command(after_help = "Example:\n  mtac scrub --xattr --quiet photos")]
pub struct Args {
    /// Files and directories
    #[arg(value_name = "PATH", required = true)]
    paths: Vec<PathBuf>,

    #[command(flatten)]
    hashing: Hashing,

    /// Compare with, and keep digests in, each file's user.checksum.* attributes
    #[arg(long)]
    xattr: bool,

    #[command(flatten)]
    walking: Walking,

    /// Do not list the files that are ok
    #[arg(long)]
    quiet: bool,

    /// Print one JSON object a line
    #[arg(long)]
    json: bool,
}

impl Args {
    pub fn run(self, cache_dir: &CacheDir) -> Result<Answer> {
        let (hasher, walk) = (
            self.hashing.builder(cache_dir).xattr(self.xattr).build(),
            self.walking.walk(&self.paths)?,
        );
        stopping::save_on_stop(&hasher);
        let (mut progress, mut success) = (Progress::start(&hasher, Some(&walk), true), true);
        let mut counts = [Condition::Ok, Condition::New, Condition::Edited, Condition::Corrupt]
            .map(|condition| (condition, 0_u64));
        let scrubbed: io::Result<()> = hasher.scrub(&walk, |path, file| {
            success &= file.as_ref().is_ok_and(|file| file.condition != Condition::Corrupt);
            let file = match file {
                Ok(file) => file,
                Err(error) => return progress.complain(error),
            };
            counts.iter_mut().filter(|(condition, _)| *condition == file.condition).for_each(|(_, count)| *count += 1);
            let (status, expected) = (file.condition.to_string(), file.expected.map(|digest| digest.to_string()));
            progress.print(|out| match file.condition {
                Condition::Ok if self.quiet => Ok(()),
                _ if self.json => out.line(with_path(path, json!({ "status": status, "digest": file.digest.to_string(), "expected": expected }))),
                _ => out.line(format_args!("{status} {}", escaped(path))),
            })
        });
        stopping::save(&hasher);
        scrubbed.and(progress.finish())?;
        let found = counts
            .iter()
            .filter(|(_, count)| *count > 0)
            .map(|(condition, count)| format!("{condition}={count}"));
        let summary = found.collect::<Vec<_>>().join(" ");
        if !self.json && !summary.is_empty() {
            output::note(summary);
        }
        Ok(Answer::from_success(success))
    }
}
