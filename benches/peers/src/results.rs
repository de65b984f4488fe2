//! The result cache against cacache, and `mtac run` against bkt.

use std::fs;
use std::path::Path;

use anyhow::{Result, ensure};
use mtac::content::{ResultCache, ResultKey};

use crate::commands::{build_mtac, command, find, output, settle, time};
use crate::measure::{compare, seconds};

const ENTRIES: usize = 5000;

pub fn run(scratch: &Path, tree: &Path) -> Result<()> {
    entries(scratch, "text", || fastrand::alphanumeric() as u8)?;
    entries(scratch, "binary", || fastrand::u8(..))?;
    replays(scratch, tree)
}

fn entries(scratch: &Path, kind: &str, byte: fn() -> u8) -> Result<()> {
    let entry = |_| {
        (
            ResultKey::new(std::array::from_fn(|_| fastrand::u8(..))),
            (0..1024).map(|_| byte()).collect(),
        )
    };
    let fresh = || (0..ENTRIES).map(entry).collect::<Vec<(ResultKey, Vec<u8>)>>();
    let each = |entries: &[(ResultKey, Vec<u8>)],
                work: &dyn Fn(&ResultKey, &[u8]) -> Result<()>| {
        Ok(seconds(|| entries.iter().try_for_each(|(key, bytes)| work(key, bytes)))?
            / ENTRIES as f64)
    };
    let (ours, theirs) =
        (ResultCache::builder(scratch.join(kind)).build(), scratch.join(format!("{kind}-cacache")));
    let store_ours = |key: &ResultKey, bytes: &[u8]| Ok(ours.insert_bytes(key, bytes)?);
    let store_theirs = |key: &ResultKey, bytes: &[u8]| {
        Ok(cacache::write_sync(&theirs, key.to_string(), bytes).map(drop)?)
    };
    compare(
        &format!("Store a 1 KiB entry, {kind}"),
        5,
        &mut [
            ("mtac", &mut || each(&fresh(), &store_ours)),
            ("cacache", &mut || each(&fresh(), &store_theirs)),
        ],
    )?;

    let stored = fresh();
    each(&stored, &store_ours)?;
    each(&stored, &store_theirs)?;
    settle()?;
    let check = |found: Option<Vec<u8>>, bytes: &[u8]| {
        ensure!(found.as_deref() == Some(bytes), "an entry came back wrong");
        Ok(())
    };
    compare(
        &format!("Retrieve a 1 KiB entry, {kind}"),
        9,
        &mut [
            ("mtac", &mut || each(&stored, &|key, bytes| check(ours.get_bytes(key), bytes))),
            ("cacache", &mut || {
                each(&stored, &|key, bytes| {
                    check(cacache::read_sync(&theirs, key.to_string()).ok(), bytes)
                })
            }),
        ],
    )?;
    Ok(())
}

fn replays(scratch: &Path, tree: &Path) -> Result<()> {
    let (mtac, bkt, cache, input) =
        (build_mtac()?, find("bkt")?, scratch.join("cache"), scratch.join("input"));
    fs::write(&input, "a small input\n")?;
    settle()?;
    let words = ["--", "date", "+%N"];
    let ours = |input: &Path| {
        let mut run = command!(&mtac, "--cache-dir", &cache, "run", "--no-stdin", "--input", input);
        run.args(words);
        run
    };
    let theirs = || {
        let mut run =
            command!(&bkt, "--cache-dir", scratch, "--ttl", "1h", "--cwd", "--modtime", &input);
        run.args(words);
        run
    };
    for mut run in [ours(&input), ours(tree), theirs()] {
        ensure!(output(&mut run)? == output(&mut run)?, "{run:?} does not replay");
    }
    compare(
        "Replay with one small input",
        501,
        &mut [("bkt", &mut || time(&mut theirs())), ("mtac run", &mut || time(&mut ours(&input)))],
    )?;
    compare(
        &format!("Replay with an input of {} files", mtac::hash::Walk::new(tree).files().count()),
        21,
        &mut [
            ("mtac hash, cached", &mut || {
                time(&mut command!(&mtac, "--cache-dir", &cache, "hash", tree))
            }),
            ("mtac run", &mut || time(&mut ours(tree))),
        ],
    )?;
    Ok(())
}
