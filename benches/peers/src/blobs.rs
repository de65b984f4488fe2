//! mtac's store and its peers behind one interface, for values of any length.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use mtac::store::{BytesMap, Store};
use mtac::{Key, Token};
use redb::{ReadableDatabase, ReadableTable, TableDefinition};

use crate::stores::{self, IndexedLog, Lmdb, Redb};

pub type Item<'a> = (Key, &'a [u8]);

pub trait Blobs: Sized {
    const NAME: &str;

    /// Without `syncs`, a change need only outlive the process.
    fn open(dir: &Path, syncs: bool) -> Result<Self>;

    /// One transaction, where there are any.
    fn put(&mut self, items: &[Item<'_>], syncs: bool) -> Result<()>;

    /// Calls `use_value` with the value of each key, within one read transaction.
    fn get(&self, keys: &[Key], use_value: impl FnMut(&[u8])) -> Result<()>;
}

pub struct Mtac(Store, BytesMap);

impl Blobs for Mtac {
    const NAME: &str = "mtac";

    fn open(dir: &Path, _: bool) -> Result<Self> {
        let store = Store::open(dir);
        let map = store.bytes("values", Token::default());
        Ok(Self(store, map))
    }

    fn put(&mut self, items: &[Item<'_>], syncs: bool) -> Result<()> {
        items.iter().for_each(|(key, value)| self.1.insert(*key, value));
        if syncs {
            self.0.flush()?;
        }
        Ok(())
    }

    fn get(&self, keys: &[Key], mut use_value: impl FnMut(&[u8])) -> Result<()> {
        keys.iter().filter_map(|key| self.1.get(key)).for_each(|value| use_value(&value));
        Ok(())
    }
}

impl Blobs for Lmdb {
    const NAME: &str = "LMDB";

    fn open(dir: &Path, syncs: bool) -> Result<Self> {
        Self::with_flags(dir, if syncs { heed::EnvFlags::empty() } else { heed::EnvFlags::NO_SYNC })
    }

    fn put(&mut self, items: &[Item<'_>], syncs: bool) -> Result<()> {
        let database = self.database()?;
        for items in items.chunks(if syncs { usize::MAX } else { 1 }) {
            let mut transaction = self.0.write_txn()?;
            for (key, value) in items {
                database.put(&mut transaction, key.as_bytes(), value)?;
            }
            transaction.commit()?;
        }
        Ok(())
    }

    fn get(&self, keys: &[Key], mut use_value: impl FnMut(&[u8])) -> Result<()> {
        let (database, transaction) = (self.database()?, self.0.read_txn()?);
        for key in keys {
            use_value(database.get(&transaction, key.as_bytes())?.context("a miss")?);
        }
        Ok(())
    }
}

const REDB_TABLE: TableDefinition<&[u8; 20], &[u8]> = TableDefinition::new("values");

impl Blobs for Redb {
    const NAME: &str = "redb";

    fn open(dir: &Path, _: bool) -> Result<Self> {
        stores::Store::open(dir)
    }

    /// It has no commit that outlives the process and does not sync.
    fn put(&mut self, items: &[Item<'_>], syncs: bool) -> Result<()> {
        for items in items.chunks(if syncs { usize::MAX } else { 1 }) {
            let transaction = self.0.begin_write()?;
            let mut table = transaction.open_table(REDB_TABLE)?;
            for (key, value) in items {
                table.insert(key.as_bytes(), value)?;
            }
            drop(table);
            transaction.commit()?;
        }
        Ok(())
    }

    fn get(&self, keys: &[Key], mut use_value: impl FnMut(&[u8])) -> Result<()> {
        let table = self.0.begin_read()?.open_table(REDB_TABLE)?;
        for key in keys {
            use_value(table.get(key.as_bytes())?.context("a miss")?.value());
        }
        Ok(())
    }
}

impl Blobs for IndexedLog {
    const NAME: &str = "indexedlog";

    fn open(dir: &Path, syncs: bool) -> Result<Self> {
        Self::with_fsync(dir, syncs)
    }

    fn put(&mut self, items: &[Item<'_>], syncs: bool) -> Result<()> {
        for items in items.chunks(if syncs { usize::MAX } else { 1 }) {
            for (key, value) in items {
                self.0.append([&key.as_bytes()[..], value].concat())?;
            }
            self.0.sync()?;
        }
        Ok(())
    }

    fn get(&self, keys: &[Key], mut use_value: impl FnMut(&[u8])) -> Result<()> {
        for key in keys {
            use_value(&self.0.lookup(0, key)?.next().context("a miss")??[Key::LEN..]);
        }
        Ok(())
    }
}

/// It never syncs.
pub struct Cacache(PathBuf);

impl Blobs for Cacache {
    const NAME: &str = "cacache";

    fn open(dir: &Path, _: bool) -> Result<Self> {
        Ok(Self(dir.to_owned()))
    }

    fn put(&mut self, items: &[Item<'_>], _: bool) -> Result<()> {
        for (key, value) in items {
            cacache::write_sync_with_algo(
                cacache::Algorithm::Xxh3,
                &self.0,
                key.to_string(),
                value,
            )?;
        }
        Ok(())
    }

    fn get(&self, keys: &[Key], mut use_value: impl FnMut(&[u8])) -> Result<()> {
        for key in keys {
            use_value(&cacache::read_sync(&self.0, key.to_string())?);
        }
        Ok(())
    }
}
