//! The engine against LMDB, redb and SQLite: SHA-1 keys, 4-byte values, random order.

use std::fs::{self, File};
use std::io::Write;
use std::ops::Range;
use std::path::Path;

use anyhow::{Result, ensure};
use mtac::Key;

use crate::heap;
use crate::measure::{compare, report, seconds};
use crate::stores::{IndexedLog, Lmdb, Mtac, Record, Redb, Sqlite, Store};

type Plain = Mtac<false>;

pub const MILLION: u32 = 1_000_000;
const PROBES: usize = 1_000_000;

pub fn records(numbers: Range<u32>) -> Vec<Record> {
    numbers.map(|number| (Key::from_name(number.to_be_bytes()), number)).collect()
}

/// Keys to look up, and what their values must add up to.
pub struct Probes(pub Vec<Key>, u64);

impl Probes {
    pub fn hits(records: &[Record]) -> Self {
        let mut rng = fastrand::Rng::with_seed(1);
        let picked: Vec<Record> =
            (0..PROBES).map(|_| records[rng.usize(..records.len())]).collect();
        Self(
            picked.iter().map(|(key, _)| *key).collect(),
            picked.iter().map(|(_, value)| u64::from(*value)).sum(),
        )
    }

    pub fn misses() -> Self {
        Self((0..PROBES).map(|number| Key::from_name(format!("absent {number}"))).collect(), 0)
    }

    /// The time for one key.
    pub fn time(&self, sum: impl FnOnce(&[Key]) -> Result<u64>) -> Result<f64> {
        let total = seconds(|| {
            ensure!(sum(&self.0)? == self.1, "a lookup gave a wrong value");
            Ok(())
        })?;
        Ok(total / self.0.len() as f64)
    }
}

pub fn fill<S: Store>(dir: &Path, records: &[Record]) -> Result<S> {
    S::open(dir)?.save(records)?;
    S::open(dir)
}

pub fn run(scratch: &Path, only: &str) -> Result<()> {
    let is_wanted = |section: &str| only.is_empty() || section == only;
    if is_wanted("insert") {
        insert_and_save(scratch)?;
    }
    for millions in [1, 10].into_iter().filter(|_| only != "insert") {
        let dir = tempfile::tempdir_in(scratch)?;
        let (dir, size, records) =
            (dir.path(), format!("{millions}M"), records(0..millions * MILLION));
        fill::<Plain>(dir, &records)?;
        if is_wanted("lookups") || is_wanted("saves") {
            fill::<Lmdb>(dir, &records)?;
            fill::<Redb>(dir, &records)?;
            fill::<Sqlite>(dir, &records)?;
        }
        if is_wanted("lookups") {
            lookups(dir, &size, &records)?;
            open_and_lookup(dir, &size, &records)?;
        }
        if is_wanted("rewrite") {
            rewrite(dir, &size)?;
        }
        if is_wanted("saves") && millions == 10 {
            small_saves(dir, &records)?;
        }
        if is_wanted("skewed") {
            skewed_lookups(scratch, &size, millions * MILLION)?;
        }
    }
    Ok(())
}

fn insert_and_save(scratch: &Path) -> Result<()> {
    fn time<S: Store>(scratch: &Path, records: &[Record]) -> Result<f64> {
        let dir = tempfile::tempdir_in(scratch)?;
        let mut store = S::open(dir.path())?;
        seconds(|| store.save(records))
    }
    let records = &records(0..MILLION);
    compare(
        "Insert 1M and save",
        5,
        &mut [
            (Plain::NAME, &mut || time::<Plain>(scratch, records)),
            (Lmdb::NAME, &mut || time::<Lmdb>(scratch, records)),
            (Redb::NAME, &mut || time::<Redb>(scratch, records)),
            (Sqlite::NAME, &mut || time::<Sqlite>(scratch, records)),
        ],
    )?;
    Ok(())
}

fn lookups(dir: &Path, size: &str, records: &[Record]) -> Result<()> {
    let (mtac, lmdb) = (Plain::open(dir)?, Lmdb::open(dir)?);
    let (redb, sqlite) = (Redb::open(dir)?, Sqlite::open(dir)?);
    let map: hashbrown::HashMap<Key, u32> = records.iter().copied().collect();
    let hits = Probes::hits(records);
    for (kind, probes) in [("hit", &hits), ("miss", &Probes::misses())] {
        compare(
            &format!("One lookup, {kind}, {size}"),
            5,
            &mut [
                (Plain::NAME, &mut || probes.time(|keys| mtac.sum(keys))),
                (Lmdb::NAME, &mut || probes.time(|keys| lmdb.sum(keys))),
                (Redb::NAME, &mut || probes.time(|keys| redb.sum(keys))),
                (Sqlite::NAME, &mut || probes.time(|keys| sqlite.sum(keys))),
            ],
        )?;
    }
    compare(
        &format!("Batched lookups, hit, {size}"),
        7,
        &mut [
            ("mtac get_many", &mut || {
                hits.time(|keys| Ok(mtac.0.get_many(keys).flatten().map(u64::from).sum()))
            }),
            (Lmdb::NAME, &mut || hits.time(|keys| lmdb.sum(keys))),
            ("hashbrown, one by one", &mut || {
                hits.time(|keys| {
                    Ok(keys
                        .iter()
                        .filter_map(|key| map.get(key))
                        .map(|value| u64::from(*value))
                        .sum())
                })
            }),
        ],
    )?;
    Ok(())
}

fn open_and_lookup(dir: &Path, size: &str, records: &[Record]) -> Result<()> {
    /// The mean of 200 opens, each with another key. Closing is not timed.
    fn time<S: Store>(dir: &Path, records: &[Record]) -> Result<f64> {
        let mut total = 0.0;
        for &(key, value) in &records[..200] {
            let mut open = None;
            total += seconds(|| {
                ensure!(open.insert(S::open(dir)?).sum(&[key])? == u64::from(value));
                Ok(())
            })?;
        }
        Ok(total / 200.0)
    }
    compare(
        &format!("Open and one lookup, {size}"),
        5,
        &mut [
            (Plain::NAME, &mut || time::<Plain>(dir, records)),
            (Lmdb::NAME, &mut || time::<Lmdb>(dir, records)),
            (Redb::NAME, &mut || time::<Redb>(dir, records)),
            (Sqlite::NAME, &mut || time::<Sqlite>(dir, records)),
        ],
    )?;
    Ok(())
}

fn write_and_sync(path: &Path, bytes: &[u8]) -> Result<f64> {
    seconds(|| {
        let mut file = File::create(path)?;
        file.write_all(bytes)?;
        Ok(file.sync_all()?)
    })
}

fn rewrite(dir: &Path, size: &str) -> Result<()> {
    let (bytes, copy) = (fs::read(dir.join("mtac"))?, dir.join("copy"));
    let mut next = 100 * MILLION;
    let mut add_100 = || {
        next += 100;
        Plain::open(dir)?.save(&records(next..next + 100))
    };
    compare(
        &format!("Add 100 to {size} and rewrite"),
        9,
        &mut [
            ("write and sync as many bytes", &mut || {
                let _ = fs::remove_file(&copy);
                File::open(dir)?.sync_all()?;
                write_and_sync(&copy, &bytes)
            }),
            (Plain::NAME, &mut || seconds(&mut add_100)),
        ],
    )?;
    println!("  mtac's peak heap: {} KiB", heap::peak_of(add_100)? >> 10);
    Ok(())
}

fn small_saves(dir: &Path, base: &[Record]) -> Result<()> {
    fn save<S: Store>(dir: &Path, batch: &[Record]) -> Result<f64> {
        seconds(|| S::open(dir)?.save(batch))
    }
    let mut log = IndexedLog::open(dir)?;
    base.chunks(MILLION as usize).try_for_each(|part| log.save(part))?;
    drop(log);
    let batch =
        |number: u32| records(200 * MILLION + number * 100..200 * MILLION + (number + 1) * 100);
    let saves =
        [save::<Lmdb>, save::<Mtac<true>>, save::<IndexedLog>, save::<Redb>, save::<Sqlite>];
    let mut times = saves.map(|_| Vec::new());
    crate::commands::settle()?;
    for batch in (0..1000).map(batch) {
        for (save, times) in saves.iter().zip(&mut times) {
            times.push(save(dir, &batch)?);
        }
    }
    let names = [Lmdb::NAME, "mtac, incremental", IndexedLog::NAME, Redb::NAME, Sqlite::NAME];
    let means = times.iter().map(|times| times.iter().sum::<f64>() / times.len() as f64);
    report(
        "1,000 saves of 100 records into 10M, each in its own open: the mean",
        names.into_iter().zip(means),
    );
    let worst = times.iter().map(|times| times.iter().copied().fold(0.0, f64::max));
    report("The worst of those saves", names.into_iter().zip(worst));
    let compacted = (fs::metadata(dir.join("mtac"))?.len() - 32) / 24 - base.len() as u64;
    ensure!(compacted > 0, "no compaction was finished, so the worst save was not among them");
    println!("  {compacted} of the records were compacted into the main file");

    // The largest delta that such saves build up before it is compacted.
    let mut mtac = Mtac::<true>::open(dir)?;
    mtac.0.compact()?;
    let without = Plain::open(dir)?;
    without.0.status();
    mtac.save(&records(300 * MILLION..300 * MILLION + 44_000))?;
    ensure!(dir.join("mtac.mtac-delta").exists(), "no delta was written");
    let hits = Probes::hits(base);
    let batched = |cache: &mtac::Cache<u32>| {
        hits.time(|keys| Ok(cache.get_many(keys).flatten().map(u64::from).sum()))
    };
    compare(
        "One lookup, 10M, beside a delta of 44,000",
        9,
        &mut [
            ("without", &mut || hits.time(|keys| without.sum(keys))),
            ("with", &mut || hits.time(|keys| mtac.sum(keys))),
        ],
    )?;
    compare(
        "Batched lookups, the same",
        9,
        &mut [("without", &mut || batched(&without.0)), ("with", &mut || batched(&mtac.0))],
    )?;
    Ok(())
}

fn skewed_lookups(scratch: &Path, size: &str, count: u32) -> Result<()> {
    type KeyOf = fn(u32) -> [u8; 20];
    let shapes: [(&str, KeyOf); 3] = [
        ("sequential values", |number| {
            std::array::from_fn(|i| i.checked_sub(16).map_or(0, |i| number.to_be_bytes()[i]))
        }),
        ("a 12-byte shared prefix", |number| with_prefix([7; 12], number)),
        ("three 12-byte prefixes", |number| with_prefix([(number % 3 * 90) as u8; 12], number)),
    ];
    for (shape, key_of) in shapes {
        let dir = tempfile::tempdir_in(scratch)?;
        let records: Vec<Record> =
            (0..count).map(|number| (Key::new(key_of(number)), number)).collect();
        let (mtac, hits) = (fill::<Plain>(dir.path(), &records)?, Probes::hits(&records));
        // SAFETY: nothing changes the file while it is mapped.
        let map = unsafe { memmap2::Mmap::map(&File::open(dir.path().join("mtac"))?)? };
        let (table, sorted) = (mtac::Table::new(&map[..])?, map[32..].as_chunks::<24>().0);
        let number =
            |bytes: &[u8]| u64::from(u32::from_be_bytes([bytes[0], bytes[1], bytes[2], bytes[3]]));
        let bisect =
            |key: &Key| sorted.binary_search_by(|record| record[..20].cmp(key.as_bytes())).ok();
        compare(
            &format!("One lookup, keys with {shape}, {size}"),
            3,
            &mut [
                ("plain binary search", &mut || {
                    hits.time(|keys| {
                        Ok(keys.iter().filter_map(bisect).map(|at| number(&sorted[at][20..])).sum())
                    })
                }),
                ("mtac", &mut || hits.time(|keys| mtac.sum(keys))),
                ("mtac before it has an index", &mut || {
                    hits.time(|keys| {
                        Ok(keys.iter().filter_map(|key| table.get(key)).map(number).sum())
                    })
                }),
            ],
        )?;
    }
    Ok(())
}

fn with_prefix(prefix: [u8; 12], number: u32) -> [u8; 20] {
    let mut key = *Key::from_name(number.to_be_bytes()).as_bytes();
    key[..12].copy_from_slice(&prefix);
    key
}
