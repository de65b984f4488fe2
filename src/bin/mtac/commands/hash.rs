//! `mtac hash`.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use mtac::hash::list::Style;
use mtac::hash::{Digest, FileHash, Hasher, Source, Stats};
use serde_json::json;

use super::check::Checking;
use crate::args::{CacheDir, Hashing, Walking, is_stdin};
use crate::output::{self, Output, with_path};
use crate::progress::Progress;
use crate::{Answer, stopping};

/// A line that took this many bytes of reading is shown at once, even through a pipe.
const SLOW_LEN: u64 = 1 << 20;

#[derive(clap::Args)]
#[command(version)]
#[command(
    after_help = "Examples:\n  mtac hash photos > sums\n  mtac hash --check sums\n  mtac hash --tree -a blake3 --exclude target ."
)]
pub struct Args {
    /// Files and directories, or with --check, lists; `-` is standard input
    #[arg(value_name = "PATH", default_value = "-")]
    paths: Vec<PathBuf>,

    #[command(flatten)]
    hashing: Hashing,

    /// Keep digests in each file's user.checksum.* attributes
    #[arg(long)]
    xattr: bool,

    /// Read every file, and touch neither the table nor attributes
    #[arg(long)]
    no_cache: bool,

    /// Print `files=N cached=N hashed=N bytes_read=N` to standard error
    #[arg(long)]
    stats: bool,

    /// Print one digest for each directory, whatever its place
    #[arg(long, conflicts_with = "check")]
    tree: bool,

    #[command(flatten)]
    walking: Walking,

    /// Write BSD-style lines
    #[arg(long, conflicts_with_all = ["check", "text"])]
    tag: bool,

    /// Mark each path with `*`, for binary mode
    #[arg(short, long, overrides_with = "text", conflicts_with = "check")]
    binary: bool,

    /// Mark each path with a space, for text mode (the default)
    #[arg(short, long, conflicts_with = "check")]
    text: bool,

    /// End lines with NUL, and do not escape paths; --check recognises such lists by itself
    #[arg(short, long)]
    zero: bool,

    /// Print one JSON object a line
    #[arg(long, conflicts_with_all = ["tag", "zero"])]
    json: bool,

    #[command(flatten)]
    checking: Checking,
}

impl Args {
    pub fn run(self, cache_dir: &CacheDir) -> Result<Answer> {
        let uses_cache = !self.no_cache && (!self.checking.check || self.checking.cached);
        let hasher = self
            .hashing
            .builder(cache_dir)
            .cache(uses_cache)
            .xattr(self.xattr)
            .wait_to_tag(true)
            .build();
        stopping::save_on_stop(&hasher);
        let success = if self.checking.check {
            self.checking.run(&hasher, &self.paths, self.hashing.reading.algorithm, self.json)
        } else {
            self.print_digests(&hasher)
        };
        stopping::save(&hasher);
        let answer = Answer::from_success(success?);
        if self.stats {
            let Stats { cached, hashed, bytes_read, .. } = hasher.stats();
            output::note(format_args!(
                "files={} cached={cached} hashed={hashed} bytes_read={bytes_read}",
                cached + hashed
            ));
        }
        Ok(answer)
    }

    fn print_digests(&self, hasher: &Hasher) -> Result<bool> {
        let reads_stdin = self.paths.iter().any(|path| is_stdin(path));
        if self.tree && reads_stdin {
            bail!("--tree needs a directory; standard input is not one");
        }
        let mut progress = Progress::start(
            hasher,
            Some(&self.walking.walk(&self.paths)?).filter(|_| !self.tree),
            !reads_stdin,
        );
        let mut success = true;
        let mut report =
            |path: &Path, hashed: mtac::Result<(Digest, Option<FileHash>)>| match hashed {
                Ok((digest, file)) => {
                    file.inspect(|file| progress.count(file));
                    progress.print(|out| self.print(path, &digest, file, out))
                }
                Err(error) => {
                    success = false;
                    let unnamed = if error.path().is_none() { "-: " } else { "" };
                    Ok(progress.complain(format_args!("{unnamed}{error}"))?)
                }
            };
        let of_file = |file: FileHash| (file.digest, Some(file));
        for roots in self.paths.chunk_by(|a, b| !(self.tree || is_stdin(a) || is_stdin(b))) {
            let (first, walk) = (&roots[0], self.walking.walk(roots)?);
            if is_stdin(first) {
                report(first, hasher.hash_reader(io::stdin()).map(of_file))?;
            } else if self.tree && first.is_dir() {
                report(first, hasher.hash_tree(&walk).map(|digest| (digest, None)))?;
            } else {
                hasher.hash_all(&walk, |path, file| report(path, file.map(of_file)))?;
            }
        }
        progress.finish()?;
        Ok(success)
    }

    fn print(
        &self,
        path: &Path,
        digest: &Digest,
        file: Option<FileHash>,
        out: &mut Output,
    ) -> Result<()> {
        if self.json {
            let mut object =
                json!({ "algorithm": digest.algorithm().name(), "digest": digest.to_string() });
            if let Some(file) = file {
                object["size"] = json!(file.size);
                object["source"] = json!(file.source.to_string());
            }
            out.line(with_path(path, object))?;
        } else {
            Style::new()
                .tag(self.tag)
                .binary(self.binary)
                .zero(self.zero)
                .write_line(digest, path, &mut *out)?;
        }
        if file.is_none_or(|file| file.source == Source::Read && file.size >= SLOW_LEN) {
            out.flush()?;
        }
        Ok(())
    }
}
