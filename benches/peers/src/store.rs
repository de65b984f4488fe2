//! The store against LMDB, redb, indexedlog and cacache.

use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::{Result, ensure};
use mtac::Key;
use mtac::hash::Walk;

use crate::blobs::{Blobs, Cacache, Item, Mtac};
use crate::commands::settle;
use crate::heap;
use crate::measure::{median, report, seconds};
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

fn hits<B: Blobs>(dir: &Path, items: &[Item<'_>], count: usize) -> Result<f64> {
    let picked = Vec::from_iter((0..count).map(|_| items[fastrand::usize(..items.len())]));
    let (keys, mut sum) = (Vec::from_iter(picked.iter().map(|item| item.0)), 0);
    let time = seconds(|| B::open(dir, true)?.get(&keys, |value| sum += summary(value)))?;
    ensure!(sum == picked.iter().map(|item| summary(item.1)).sum::<u64>(), "{} was wrong", B::NAME);
    Ok(time)
}

fn disk_bytes(dir: &Path) -> Result<f64> {
    Walk::new(dir).files().map(|path| Ok((path?.metadata()?.blocks() * 512) as f64)).sum()
}

/// One round: the fill, one insert, many hits, 1,000 hits, and the bytes on disk.
fn round<B: Blobs>(scratch: &Path, items: &[Item<'_>], singles: usize) -> Result<[f64; 5]> {
    let (filled, single) = (tempfile::tempdir_in(scratch)?, tempfile::tempdir_in(scratch)?);
    let (dir, singles) = (filled.path(), &items[..singles.min(items.len())]);
    settle()?;
    let fill = seconds(|| B::open(dir, true)?.put(items, true))?;
    let insert = seconds(|| B::open(single.path(), false)?.put(singles, false))?;
    drop(single);
    settle()?;
    let many = hits::<B>(dir, items, items.len())?;
    let few = (0..15).map(|_| hits::<B>(dir, items, 1000)).collect::<Result<_>>()?;
    Ok([fill, insert / singles.len() as f64, many, median(few), disk_bytes(dir)?])
}

fn compare_all(scratch: &Path, what: &str, items: &[Item<'_>], is_all: bool) -> Result<()> {
    type Round = fn(&Path, &[Item<'_>], usize) -> Result<[f64; 5]>;
    // The slow ones get one round, and fewer single inserts.
    let contenders: [(&str, Round, usize, usize); 5] = [
        (Lmdb::NAME, round::<Lmdb>, 5, 200_000),
        (Mtac::NAME, round::<Mtac>, 5, 200_000),
        (Redb::NAME, round::<Redb>, 1, 2000),
        (IndexedLog::NAME, round::<IndexedLog>, 1, 2000),
        (Cacache::NAME, round::<Cacache>, 1, 2000),
    ];
    let contenders = &contenders[..if is_all { 5 } else { 2 }];
    let mut rounds = vec![Vec::new(); contenders.len()];
    for number in 0..5 {
        for ((_, round, count, singles), rounds) in contenders.iter().zip(&mut rounds) {
            rounds.extend((number < *count).then(|| round(scratch, items, *singles)).transpose()?);
        }
    }
    let column = |at: usize| {
        let medians =
            rounds.iter().map(move |rounds| median(rounds.iter().map(|row| row[at]).collect()));
        contenders.iter().map(|contender| contender.0).zip(medians)
    };
    let titles =
        ["Fill and flush", "A single insert", "Open and as many hits", "Open and 1,000 hits"];
    titles
        .iter()
        .enumerate()
        .for_each(|(at, title)| report(&format!("{title}, {what}"), column(at)));
    println!("\nBytes on disk, {what}");
    let first = column(4).next().map_or(1.0, |(_, bytes)| bytes);
    column(4).for_each(|(name, len)| {
        println!("  {name:<34} {:>7.1} MB {:>8.3}x", len / 1e6, len / first)
    });
    Ok(())
}

/// For each value: the time to fill and to hit. For the whole fill: its longest call and its heap.
fn growth(scratch: &Path, noise: &[u8]) -> Result<()> {
    for millions in [1, 10] {
        let items = items(noise, millions * 1_000_000, path_list_len);
        let [fill, _, many, few, bytes] = round::<Mtac>(scratch, &items, 1)?;
        let (dir, mut longest) = (tempfile::tempdir_in(scratch)?, 0.0_f64);
        let peak = heap::peak_of(|| {
            let mut store = Mtac::open(dir.path(), true)?;
            for item in items.chunks(1) {
                longest = longest.max(seconds(|| store.put(item, false))?);
            }
            Ok(())
        })?;
        let each = items.len() as f64;
        let rows = [("fill, each", fill / each), ("hit, each", many / each)];
        report(
            &format!("{millions}M values"),
            rows.into_iter().chain([("open and 1,000 hits", few), ("the longest insert", longest)]),
        );
        println!("  {:.0} bytes each on disk; peak heap {:.1} MB", bytes / each, peak as f64 / 1e6);
    }
    Ok(())
}

pub fn run(scratch: &Path, only: &str) -> Result<()> {
    let mut noise = vec![0; 16 << 20];
    fastrand::Rng::with_seed(2).fill(&mut noise);
    if matches!(only, "" | "small" | "lmdb") {
        compare_all(
            scratch,
            "1M path lists",
            &items(&noise, 1_000_000, path_list_len),
            only != "lmdb",
        )?;
    }
    if matches!(only, "" | "large") {
        compare_all(scratch, "10,000 of 64 KiB", &items(&noise, 10_000, |_| LARGE_LEN), true)?;
    }
    if matches!(only, "" | "growth") {
        growth(scratch, &noise)?;
    }
    Ok(())
}
