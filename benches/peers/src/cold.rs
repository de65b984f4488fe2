//! Work on tables that are not in the page cache.

use std::fs::{self, File};
use std::path::Path;
use std::process::Command;

use anyhow::{Result, ensure};
use mtac::hash::Walk;

use crate::commands::{build_mtac, command, counter, settle, small_files, time};
use crate::engine::{MILLION, records};
use crate::measure::{compare, median, seconds};
use crate::stores::{Lmdb, Mtac, Store};

fn evict(dir: &Path) -> Result<()> {
    for path in Walk::new(dir).files() {
        let file = File::open(path?)?;
        file.sync_all()?;
        rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed)?;
    }
    Ok(())
}

/// Compares work that starts with `dir` evicted, and also prints the bytes that the disk gave.
fn compare_cold(
    title: &str,
    rounds: usize,
    dir: &Path,
    contenders: &[(&str, &dyn Fn() -> Result<f64>)],
) -> Result<()> {
    let disk = || counter("self", "io", "read_bytes:");
    let mut bytes = vec![Vec::new(); contenders.len()];
    let mut timed =
        Vec::from_iter(contenders.iter().zip(&mut bytes).map(|((name, work), bytes)| {
            (*name, move || {
                evict(dir)?;
                let (before, time) = (disk()?, work()?);
                bytes.push(disk()? - before);
                Ok(time)
            })
        }));
    compare(
        title,
        rounds,
        &mut Vec::from_iter(
            timed.iter_mut().map(|(name, work)| (*name, work as &mut dyn FnMut() -> _)),
        ),
    )?;
    for ((name, _), bytes) in contenders.iter().zip(bytes) {
        println!("  {name} read {:.2} MB", median(bytes) / 1e6);
    }
    Ok(())
}

pub fn lookups(scratch: &Path) -> Result<()> {
    let records = records(0..10 * MILLION);
    Mtac::<false>::open(scratch)?.save(&records)?;
    Lmdb::open(scratch)?.save(&records)?;
    for count in [10, 30, 100, 300, 1000, 2000, 3000, 5000, 10_000, 30_000, 100_000] {
        let time = |sum: &dyn Fn(&[mtac::Key]) -> Result<u64>| {
            let (keys, values): (Vec<_>, Vec<_>) =
                (0..count).map(|_| records[fastrand::usize(..records.len())]).unzip();
            seconds(|| {
                ensure!(
                    sum(&keys)? == values.iter().copied().map(u64::from).sum::<u64>(),
                    "a lookup gave a wrong value"
                );
                Ok(())
            })
        };
        compare_cold(
            &format!("Open and {count} lookups, 10M, cold"),
            (20_000 / count).clamp(3, 21) | 1,
            scratch,
            &[
                ("LMDB without read-ahead", &|| {
                    time(&|keys| Lmdb::without_read_ahead(scratch)?.sum(keys))
                }),
                ("mtac", &|| time(&|keys| Mtac::<false>::open(scratch)?.sum(keys))),
            ],
        )?;
    }
    Ok(())
}

/// Commands that need read-ahead, beside another build of mtac.
pub fn commands(scratch: &Path, other: &Path) -> Result<()> {
    let (programs, tables, tree) =
        ([other.to_owned(), build_mtac()?], scratch.join("tables"), scratch.join("tree"));
    Mtac::<false>::open(&tables)?.save(&records(0..10 * MILLION))?;
    small_files(&tree, 1000, 1000)?;
    settle()?;
    let hash = |mtac: &Path, path: &Path| command!(mtac, "--cache-dir", &tables, "hash", path);
    for mtac in &programs {
        time(&mut hash(mtac, &tree))?;
    }
    let load = |mtac: &Path| {
        let line = scratch.join("line");
        fs::write(&line, format!("{:040x} 00000000\n", fastrand::u128(..)))
            .expect("the scratch directory is ours");
        command!("sh", "-c", r#"exec "$0" load "$1" < "$2""#, mtac, tables.join("mtac"), line)
    };
    type Work<'a> = &'a dyn Fn(&Path) -> Command;
    let works: [(&str, Work<'_>); 4] = [
        ("Dump 10M", &|mtac| command!(mtac, "dump", tables.join("mtac"))),
        ("Add one record to 10M and rewrite", &load),
        ("Hash one file, 1M in the table", &|mtac| hash(mtac, &tree.join("7/7"))),
        ("Hash the whole tree of 1M", &|mtac| hash(mtac, &tree)),
    ];
    for (title, work) in works {
        let [other, this] = programs.each_ref().map(|mtac| move || time(&mut work(mtac)));
        compare_cold(
            &format!("{title}, cold"),
            7,
            &tables,
            &[("the other build", &other), ("this build", &this)],
        )?;
    }
    Ok(())
}
