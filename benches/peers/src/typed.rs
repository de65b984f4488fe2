//! Typed maps against LMDB with postcard.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use mtac::store::{Map, Store};
use mtac::{Key, Token};
use serde::{Deserialize, Serialize};

use crate::commands::settle;
use crate::measure::{median, report, seconds};
use crate::stores::Lmdb;

#[derive(Serialize, Deserialize)]
struct Change {
    path: String,
    added: u32,
    removed: u32,
    kind: Kind,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
enum Kind {
    Added,
    Modified,
    Deleted,
}

type Item = (Key, Vec<Change>);

fn items() -> Vec<Item> {
    let mut random = fastrand::Rng::with_seed(1);
    let mut change = || Change {
        path: format!("src/file-{}.rs", random.u32(..10_000)),
        added: random.u32(..500),
        removed: random.u32(..100),
        kind: [Kind::Added, Kind::Modified, Kind::Deleted][random.usize(..3)],
    };
    let item =
        |number: u32| (Key::from_name(number.to_be_bytes()), (0..8).map(|_| change()).collect());
    (0..100_000).map(item).collect()
}

fn summary(changes: &[Change]) -> u64 {
    changes.iter().map(|change| change.path.len() as u64 + u64::from(change.added)).sum()
}

fn fill_lmdb(dir: &Path, items: &[Item]) -> Result<()> {
    let lmdb = Lmdb::with_flags(dir, heed::EnvFlags::empty())?;
    let (database, mut transaction) = (lmdb.database()?, lmdb.0.write_txn()?);
    let mut buffer = [0; 1024];
    for (key, changes) in items {
        database.put(
            &mut transaction,
            key.as_bytes(),
            postcard::to_slice(changes, &mut buffer)?,
        )?;
    }
    Ok(transaction.commit()?)
}

fn read_lmdb(dir: &Path, keys: &[Key]) -> Result<u64> {
    let lmdb = Lmdb::with_flags(dir, heed::EnvFlags::empty())?;
    let (database, transaction) = (lmdb.database()?, lmdb.0.read_txn()?);
    let read = |key: &Key| {
        let bytes = database.get(&transaction, key.as_bytes())?.context("a miss")?;
        Ok(summary(&postcard::from_bytes::<Vec<Change>>(bytes)?))
    };
    keys.iter().map(read).sum()
}

fn open_mtac(dir: &Path) -> (Map<Vec<Change>>, Store) {
    let store = Store::builder().max_size(1 << 30).open(dir);
    (store.map("changes", Token::of_this_build()), store)
}

fn fill_mtac(dir: &Path, items: &[Item]) -> Result<()> {
    let (map, store) = open_mtac(dir);
    items.iter().for_each(|(key, changes)| map.insert(*key, changes));
    Ok(store.flush()?)
}

fn read_mtac(dir: &Path, keys: &[Key]) -> Result<u64> {
    let (map, _store) = open_mtac(dir);
    keys.iter().map(|key| Ok(summary(&map.get(key).context("a miss")?))).sum()
}

pub fn run(scratch: &Path) -> Result<()> {
    type Fill = fn(&Path, &[Item]) -> Result<()>;
    type Read = fn(&Path, &[Key]) -> Result<u64>;
    let contenders: [(&str, Fill, Read); 2] =
        [("LMDB with postcard", fill_lmdb, read_lmdb), ("mtac", fill_mtac, read_mtac)];
    report("The token of this build", [("first call", seconds(|| Ok(Token::of_this_build()))?)]);

    let items = items();
    let expected: u64 = items.iter().map(|(_, changes)| summary(changes)).sum();
    let mut keys = Vec::from_iter(items.iter().map(|(key, _)| *key));
    fastrand::Rng::with_seed(2).shuffle(&mut keys);
    let (mut fills, mut reads) = ([vec![], vec![]], [vec![], vec![]]);
    for _ in 0..7 {
        for (at, (name, fill, read)) in contenders.iter().enumerate() {
            let dir = tempfile::tempdir_in(scratch)?;
            settle()?;
            fills[at].push(seconds(|| fill(dir.path(), &items))?);
            reads[at].push(seconds(|| {
                ensure!(read(dir.path(), &keys)? == expected, "{name} was wrong");
                Ok(())
            })?);
        }
    }
    for (title, samples) in [("Fill and flush", fills), ("Open and read each once", reads)] {
        let names = contenders.iter().map(|contender| contender.0);
        report(&format!("{title}, 100,000 lists of 8 structs"), names.zip(samples.map(median)));
    }
    Ok(())
}
