//! The engine as a working tool holds it: with values pending, from threads, and amid saves.

use std::cell::Cell;
use std::path::Path;
use std::sync::Barrier;
use std::thread;
use std::time::Instant;

use anyhow::{Result, ensure};
use mtac::{Cache, Key, SharedCache, Validity};

use crate::commands::settle;
use crate::engine::{MILLION, Probes, fill, records};
use crate::heap;
use crate::measure::{compare, report, seconds};
use crate::stores::{Lmdb, Mtac, Record, Store};

pub fn run(scratch: &Path, only: &str) -> Result<()> {
    type Section = fn(&Path, &[Record]) -> Result<()>;
    let sections: [(&str, Section); 6] = [
        ("pending", with_pending),
        ("threads", from_threads),
        ("slowest", slowest_lookup),
        ("removal", removal),
        ("stall", during_a_save),
        ("tables", many_tables),
    ];
    let records = records(0..10 * MILLION);
    fill::<Mtac<false>>(scratch, &records)?;
    if matches!(only, "" | "slowest" | "removal") {
        fill::<Lmdb>(scratch, &records)?;
    }
    settle()?;
    let mut wanted = sections.iter().filter(|(name, _)| only.is_empty() || only == *name);
    wanted.try_for_each(|(_, section)| section(scratch, &records))
}

fn with_pending(dir: &Path, base: &[Record]) -> Result<()> {
    let (plain, mut busy) = (Mtac::<false>::open(dir)?, Mtac::<false>::open(dir)?);
    busy.0.extend(records(20 * MILLION..20 * MILLION + 1000));
    let hits = Probes::hits(base);
    compare(
        "One hit, 10M",
        15,
        &mut [
            ("with nothing pending", &mut || hits.time(|keys| plain.sum(keys))),
            ("with 1,000 values pending", &mut || hits.time(|keys| busy.sum(keys))),
        ],
    )?;
    busy.0.discard();
    Ok(())
}

fn from_threads(dir: &Path, base: &[Record]) -> Result<()> {
    let plain = Mtac::<false>::open(dir)?;
    let shared = SharedCache::<u32>::open(dir.join("mtac"), Validity::none());
    let hits = [Probes::hits(base), Probes::hits(&base[1..])];
    let in_two_threads = |sum: &(dyn Fn(&[Key]) -> Result<u64> + Sync)| {
        let start = Barrier::new(2);
        let time = |probes: &Probes| {
            start.wait();
            probes.time(sum)
        };
        thread::scope(|scope| {
            let other = scope.spawn(|| time(&hits[1]));
            Ok(time(&hits[0])?.max(other.join().expect("lookups do not panic")?))
        })
    };
    let sum = |keys: &[Key]| Ok(keys.iter().filter_map(|key| shared.get(key)).map(u64::from).sum());
    compare(
        "One hit in each of two threads, 10M",
        15,
        &mut [
            ("Cache", &mut || in_two_threads(&|keys| plain.sum(keys))),
            ("SharedCache", &mut || in_two_threads(&sum)),
        ],
    )?;
    Ok(())
}

/// The longest that `get` took for any of `records`.
fn slowest<'a>(
    records: impl Iterator<Item = &'a Record>,
    get: impl Fn(&Key) -> Option<u32>,
) -> Result<f64> {
    let (mut slowest, mut before) = (0.0_f64, Instant::now());
    for (key, value) in records {
        ensure!(get(key) == Some(*value), "a lookup gave a wrong value");
        let now = Instant::now();
        slowest = slowest.max((now - std::mem::replace(&mut before, now)).as_secs_f64());
    }
    Ok(slowest)
}

fn slowest_lookup(dir: &Path, base: &[Record]) -> Result<()> {
    let wanted = || base.iter().take(500_000);
    compare(
        "The slowest of 500,000 lookups after an open, 10M",
        9,
        &mut [
            (Lmdb::NAME, &mut || {
                let lmdb = Lmdb::open(dir)?;
                let (database, transaction) = (lmdb.database()?, lmdb.0.read_txn()?);
                slowest(wanted(), |key| {
                    let value = database.get(&transaction, key.as_bytes()).ok()??;
                    value.try_into().ok().map(u32::from_be_bytes)
                })
            }),
            ("mtac", &mut || {
                let mtac = Mtac::<false>::open(dir)?;
                slowest(wanted(), |key| mtac.0.get(key))
            }),
        ],
    )?;
    Ok(())
}

fn removal(dir: &Path, base: &[Record]) -> Result<()> {
    let mut added = records(30 * MILLION..30 * MILLION + 101).into_iter();
    let (mut ours, mut theirs) = (base.iter().rev(), base.iter().rev());
    compare(
        "An open and an incremental save, 10M",
        101,
        &mut [
            ("that adds one record", &mut || {
                seconds(|| Mtac::<true>::open(dir)?.save(added.next().as_slice()))
            }),
            ("that removes one", &mut || {
                seconds(|| {
                    let mut mtac = Mtac::<true>::open(dir)?;
                    ours.next().inspect(|(key, _)| mtac.0.remove(key));
                    mtac.save(&[])
                })
            }),
            ("LMDB, removing one", &mut || {
                seconds(|| theirs.next().map_or(Ok(()), |(key, _)| Lmdb::open(dir)?.remove(key)))
            }),
        ],
    )?;
    let mtac = Mtac::<true>::open(dir)?;
    ensure!(base.iter().rev().take(101).all(|(key, _)| mtac.0.get(key).is_none()));
    Ok(())
}

fn during_a_save(dir: &Path, base: &[Record]) -> Result<()> {
    let (first, growth) = (Cell::new(40 * MILLION), Cell::new(0));
    let stall = |looks_up: bool| {
        let shared = SharedCache::<u32>::open(dir.join("mtac"), Validity::none());
        first.set(first.get() + 1);
        for (key, _) in records(40 * MILLION..42 * MILLION) {
            shared.insert(key, first.get());
        }
        thread::scope(|scope| {
            let saving = scope.spawn(|| heap::peak_of(|| Ok(shared.flush()?)));
            let wanted = base[..if looks_up { base.len() / 2 } else { 1 }].iter().cycle();
            let get = |key: &Key| if looks_up { shared.get(key) } else { Some(base[0].1) };
            let stall = slowest(wanted.take_while(|_| !saving.is_finished()), get);
            growth.set(growth.get().max(saving.join().expect("a save does not panic")?));
            stall
        })
    };
    compare(
        "The slowest lookup while another thread saves 2M values into 10M",
        9,
        &mut [
            // The machine's own pauses, with both of its cores and the disk at work.
            ("a loop that looks nothing up", &mut || stall(false)),
            ("mtac", &mut || stall(true)),
        ],
    )?;
    println!("  the save's own peak heap: {:.1} MB", growth.get() as f64 / 1e6);
    Ok(())
}

fn many_tables(dir: &Path, base: &[Record]) -> Result<()> {
    let each = |count: usize| {
        let dir = tempfile::tempdir_in(dir)?;
        let make = |(key, value): &Record| {
            let mut table = Cache::open(dir.path().join(value.to_string()), Validity::none());
            table.insert(*key, *value);
            Ok(table.flush()?)
        };
        Ok(seconds(|| base[..count].iter().try_for_each(make))? / count as f64)
    };
    let times: [Result<f64>; 2] = [each(1000), each(8000)];
    let times = times.into_iter().collect::<Result<Vec<_>>>()?;
    report("One new table in a directory", ["of 1,000", "of 8,000"].into_iter().zip(times));
    Ok(())
}
