//! The store against LMDB, emdb, fjall, redb, indexedlog and cacache. Every time includes the open.

use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::{fs, thread};

use anyhow::{Result, ensure};
use mtac::Key;

use crate::blobs::{Blobs, Item, Mtac};
use crate::commands::settle;
use crate::heap;
use crate::measure::{median, report, seconds};
use crate::other_blobs::{Cacache, Emdb, Fjall};
use crate::stores::{IndexedLog, Lmdb, Redb};

const LARGE_LEN: usize = 64 << 10;

/// The paths that a commit of git's own history changes take 30 bytes at the median, 567 at the 99th
/// percentile and 63,897 at most. This is the log-normal spread through those.
fn path_list_len(random: &mut fastrand::Rng) -> usize {
    let radius = (-2.0 * (1.0 - random.f64()).ln()).sqrt();
    let normal = radius * (std::f64::consts::TAU * random.f64()).cos();
    ((30.0 * (normal * (567.0_f64 / 30.0).ln() / 2.326).exp()).round() as usize).clamp(1, 63_897)
}

fn items(noise: &[u8], count: u32, len: fn(&mut fastrand::Rng) -> usize) -> Vec<Item<'_>> {
    let mut random = fastrand::Rng::with_seed(1);
    let item = |number: u32| {
        let start = random.usize(..noise.len() - LARGE_LEN);
        (Key::from_name(number.to_be_bytes()), &noise[start..][..len(&mut random)])
    };
    (0..count).map(item).collect()
}

/// Reads a byte of each cache line, as any use of a value would.
fn summary(value: &[u8]) -> u64 {
    value.len() as u64 + value.iter().step_by(64).map(|byte| u64::from(*byte)).sum::<u64>()
}

/// Opens the store, and looks up each of `items` once.
fn read<B: Blobs>(dir: &Path, items: &[Item<'_>]) -> Result<f64> {
    let (keys, mut sum) = (Vec::from_iter(items.iter().map(|item| item.0)), 0);
    let time = seconds(|| B::open(dir, true)?.get(&keys, |value| sum += summary(value)))?;
    ensure!(sum == items.iter().map(|item| summary(item.1)).sum::<u64>(), "{} was wrong", B::NAME);
    Ok(time)
}

fn shuffled<'a>(items: &[Item<'a>]) -> Vec<Item<'a>> {
    let mut items = items.to_vec();
    fastrand::shuffle(&mut items);
    items
}

fn new_key() -> Key {
    Key::new(std::array::from_fn(|_| fastrand::u8(..)))
}

/// The mean time to open, make 10 hits and an insert, and close. A mean counts the runs that index.
fn short_runs<B: Blobs>(dir: &Path, items: &[Item<'_>], runs: usize) -> Result<f64> {
    let (mut total, mut hits) = (0.0, 0);
    for picked in shuffled(items).chunks(10).take(runs) {
        let (keys, new) =
            (Vec::from_iter(picked.iter().map(|item| item.0)), (new_key(), picked[0].1));
        total += seconds(|| {
            let mut store = B::open(dir, false)?;
            store.get(&keys, |value| hits += usize::from(summary(value) > 0))?;
            store.put(&[new], false)
        })?;
    }
    ensure!(hits == 10 * runs, "{} missed", B::NAME);
    Ok(total / runs as f64)
}

/// As [`read`], while another thread inserts new keys one by one.
fn read_amid_inserts<B: Blobs>(dir: &Path, items: &[Item<'_>]) -> Result<f64> {
    let (keys, is_done) =
        (Vec::from_iter(items.iter().map(|item| item.0)), &AtomicBool::new(false));
    let (store, mut sum) = (B::open(dir, false)?, 0);
    let Some(mut writer) = store.share() else { return Ok(f64::NAN) };
    let time = thread::scope(|scope| {
        let values = items.iter().cycle().take_while(|_| !is_done.load(Ordering::Relaxed));
        let inserts = scope.spawn(move || {
            values.into_iter().try_for_each(|item| writer.put(&[(new_key(), item.1)], false))
        });
        // A read transaction that stayed open would keep LMDB from using its pages again.
        let time = seconds(|| {
            keys.chunks(100).try_for_each(|keys| store.get(keys, |value| sum += summary(value)))
        });
        is_done.store(true, Ordering::Relaxed);
        inserts.join().expect("the writer does not panic").and(time)
    })?;
    ensure!(sum == items.iter().map(|item| summary(item.1)).sum::<u64>(), "{} was wrong", B::NAME);
    Ok(time)
}

fn disk_bytes(path: &Path) -> Result<f64> {
    if path.is_dir() {
        return fs::read_dir(path)?.map(|entry| disk_bytes(&entry?.path())).sum();
    }
    Ok((path.metadata()?.blocks() * 512) as f64)
}

const ROWS: [&str; 6] = [
    "Fill and flush",
    "The next run reads each once",
    "The run after that",
    "A short run",
    "Reading each once amid inserts",
    "A single insert",
];

/// The times of [`ROWS`], and the bytes on disk. `is_slow` cuts the repetitions of the short ones.
fn round<B: Blobs>(scratch: &Path, items: &[Item<'_>], is_slow: bool) -> Result<[f64; 7]> {
    let (filled, single) = (tempfile::tempdir_in(scratch)?, tempfile::tempdir_in(scratch)?);
    let (dir, singles) =
        (filled.path(), &items[..items.len().min(if is_slow { 2000 } else { 200_000 })]);
    settle()?;
    let fill = seconds(|| B::open(dir, true)?.put(items, true))?;
    let (next, after) = (read::<B>(dir, &shuffled(items))?, read::<B>(dir, &shuffled(items))?);
    let bytes = disk_bytes(dir)?;
    let short =
        short_runs::<B>(dir, items, (items.len() / 10).min(if is_slow { 5 } else { 1000 }))?;
    let amid = read_amid_inserts::<B>(dir, &shuffled(items))?;
    drop(filled);
    let insert = seconds(|| B::open(single.path(), false)?.put(singles, false))?;
    Ok([fill, next, after, short, amid, insert / singles.len() as f64, bytes])
}

fn compare(scratch: &Path, what: &str, items: &[Item<'_>], peers: usize) -> Result<()> {
    type Round = fn(&Path, &[Item<'_>], bool) -> Result<[f64; 7]>;
    // All but the first two get one round.
    let contenders: [(&str, Round); 7] = [
        (Lmdb::NAME, round::<Lmdb>),
        (Mtac::NAME, round::<Mtac>),
        (Emdb::NAME, round::<Emdb>),
        (Fjall::NAME, round::<Fjall>),
        (Redb::NAME, round::<Redb>),
        (IndexedLog::NAME, round::<IndexedLog>),
        (Cacache::NAME, round::<Cacache>),
    ];
    let contenders = &contenders[..=peers];
    let mut rounds = vec![Vec::new(); contenders.len()];
    for count in [contenders.len(), 2, 2] {
        for (number, ((_, round), rounds)) in
            contenders.iter().zip(&mut rounds).take(count).enumerate()
        {
            rounds.push(round(scratch, items, number >= 2)?);
        }
    }
    let column = |at: usize| {
        let medians =
            rounds.iter().map(move |rounds| median(rounds.iter().map(|row| row[at]).collect()));
        contenders
            .iter()
            .map(|contender| contender.0)
            .zip(medians)
            .filter(|(_, time)| !time.is_nan())
    };
    ROWS.iter().enumerate().for_each(|(at, title)| report(&format!("{title}, {what}"), column(at)));
    println!("\nBytes on disk, {what}");
    let first = column(6).next().map_or(1.0, |(_, bytes)| bytes);
    column(6).for_each(|(name, len)| {
        println!("  {name:<34} {:>7.1} MB {:>8.3}x", len / 1e6, len / first)
    });
    Ok(())
}

/// For each value: the time to fill and to hit. For the whole fill: its longest call and its heap.
fn growth(scratch: &Path, noise: &[u8]) -> Result<()> {
    for millions in [1, 10] {
        let (items, dir) =
            (items(noise, millions * 1_000_000, |_| 150), tempfile::tempdir_in(scratch)?);
        settle()?;
        let fill = seconds(|| Mtac::open(dir.path(), true)?.put(&items, true))?;
        let (hits, bytes) = (read::<Mtac>(dir.path(), &shuffled(&items))?, disk_bytes(dir.path())?);
        let short = short_runs::<Mtac>(dir.path(), &items, 1000)?;
        drop(dir);
        let (dir, mut longest) = (tempfile::tempdir_in(scratch)?, 0.0_f64);
        let peak = heap::peak_of(|| {
            let mut store = Mtac::open(dir.path(), true)?;
            for item in items.chunks(1) {
                longest = longest.max(seconds(|| store.put(item, false))?);
            }
            Ok(())
        })?;
        let each = items.len() as f64;
        let rows = [
            ("fill, each", fill / each),
            ("hit, each", hits / each),
            ("a short run", short),
            ("the longest insert", longest),
        ];
        report(&format!("{millions}M values"), rows);
        println!("  {:.0} bytes each on disk; peak heap {:.1} MB", bytes / each, peak as f64 / 1e6);
    }
    Ok(())
}

pub fn run(scratch: &Path, only: &str, is_lmdb_only: bool) -> Result<()> {
    let mut noise = vec![0; 16 << 20];
    fastrand::Rng::with_seed(2).fill(&mut noise);
    type Len = fn(&mut fastrand::Rng) -> usize;
    // cacache makes two files for each value, so it gets only the fewest.
    let sections: [(&str, &str, u32, Len, usize); 4] = [
        ("small", "1M values of 150 B", 1_000_000, |_| 150, 5),
        ("medium", "50,000 of 4,000 B", 50_000, |_| 4000, 5),
        ("large", "5,000 of 64 KiB", 5000, |_| LARGE_LEN, 6),
        ("paths", "1M path lists", 1_000_000, path_list_len, 1),
    ];
    for (_, what, count, len, peers) in
        sections.into_iter().filter(|row| ["", row.0].contains(&only))
    {
        compare(scratch, what, &items(&noise, count, len), if is_lmdb_only { 1 } else { peers })?;
    }
    if matches!(only, "" | "growth") {
        growth(scratch, &noise)?;
    }
    Ok(())
}
