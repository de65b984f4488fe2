//! Measures mtac beside its peers in one run, and prints ratios. docs/performance.md has the method.

mod blobs;
mod chart;
mod cold;
mod commands;
mod engine;
mod git;
mod growth;
mod hashing;
mod heap;
mod hosted;
mod landed;
mod mapped;
mod measure;
mod monitor;
mod other_blobs;
mod results;
mod scrub;
mod store;
mod stores;
mod typed;

use std::path::Path;

use anyhow::{Result, bail};

const USAGE: &str = "usage: mtac-peers engine [insert | lookups | rewrite | saves | skewed]
       | hosted [pending | threads | slowest | removal | stall | tables]
       | store [small | medium | large | paths | growth] [lmdb] | typed | chart FILE.svg
       | mapped [RECORDS] | cold [OTHER-MTAC]
       | git REPOSITORY | patches REPOSITORY | landed REPOSITORY | tidy REPOSITORY
       | branches REPOSITORY [OTHER-MTAC]
       | hash TREE | scrub | results TREE | monitor TREE | growth

TREE should hold 50,000 files or more. Scratch files go to TMPDIR, which should be on a disk.";

fn main() -> Result<()> {
    let args: Vec<String> = std::env::args().skip(1).collect();
    let scratch = tempfile::tempdir()?;
    let scratch = scratch.path();
    match args.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        [] | ["engine"] => engine::run(scratch, ""),
        ["engine", section] => engine::run(scratch, section),
        ["chart", file] => {
            store::run(scratch, "small", false)?;
            engine::run(scratch, "insert")?;
            engine::run(scratch, "lookups")?;
            chart::draw(Path::new(file))
        }
        ["typed"] => typed::run(scratch),
        ["hosted"] => hosted::run(scratch, ""),
        ["hosted", section] => hosted::run(scratch, section),
        ["store"] => store::run(scratch, "", false),
        ["store", "lmdb"] => store::run(scratch, "", true),
        ["store", section] => store::run(scratch, section, false),
        ["store", section, "lmdb"] => store::run(scratch, section, true),
        ["git", repository] => git::run(scratch, Path::new(repository)),
        ["hash", tree] => hashing::run(scratch, Path::new(tree)),
        ["results", tree] => results::run(scratch, Path::new(tree)),
        ["monitor", tree] => monitor::run(scratch, Path::new(tree)),
        ["mapped"] => mapped::run(scratch, &[100_000, 1_000_000, 10_000_000, 100_000_000]),
        ["mapped", records] => mapped::run(scratch, &[records.parse()?]),
        ["cold"] => cold::lookups(scratch),
        ["cold", other] => cold::commands(scratch, Path::new(other)),
        ["landed", repository] => landed::accuracy(scratch, Path::new(repository)),
        ["branches", repository] => landed::speed(scratch, Path::new(repository), None),
        ["branches", repository, other] => {
            landed::speed(scratch, Path::new(repository), Some(Path::new(other)))
        }
        ["tidy", repository] => landed::peers(scratch, Path::new(repository)),
        ["patches", repository] => git::patches(scratch, Path::new(repository)),
        ["scrub"] => scrub::run(scratch),
        ["growth"] => growth::run(scratch),
        _ => bail!(USAGE),
    }
}
