//! The store's peers other than LMDB.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use mtac::Key;
use redb::{ReadableDatabase, ReadableTable, TableDefinition};

use crate::blobs::{Blobs, Item};
use crate::stores::{self, IndexedLog, Redb};

pub struct Emdb(emdb::Emdb);

impl Blobs for Emdb {
    const NAME: &str = "emdb";

    fn open(dir: &Path, _: bool) -> Result<Self> {
        Ok(Self(emdb::Emdb::open(dir.join("emdb"))?))
    }

    fn put(&mut self, items: &[Item<'_>], syncs: bool) -> Result<()> {
        if !syncs {
            return items
                .iter()
                .try_for_each(|(key, value)| Ok(self.0.insert(key.as_bytes(), *value)?));
        }
        self.0.insert_many(items.iter().map(|(key, value)| (key.as_bytes(), value)))?;
        Ok(self.0.flush()?)
    }

    fn get(&self, keys: &[Key], mut use_value: impl FnMut(&[u8])) -> Result<()> {
        for key in keys {
            use_value(&self.0.get_zerocopy(key.as_bytes())?.context("a miss")?);
        }
        Ok(())
    }
}

pub struct Fjall(fjall::Database, fjall::Keyspace);

impl Blobs for Fjall {
    const NAME: &str = "fjall";

    fn open(dir: &Path, _: bool) -> Result<Self> {
        let database = fjall::Database::builder(dir).open()?;
        let values = database.keyspace("values", fjall::KeyspaceCreateOptions::default)?;
        Ok(Self(database, values))
    }

    fn put(&mut self, items: &[Item<'_>], syncs: bool) -> Result<()> {
        items.iter().try_for_each(|(key, value)| self.1.insert(key.as_bytes(), *value))?;
        if syncs {
            self.0.persist(fjall::PersistMode::SyncAll)?;
        }
        Ok(())
    }

    fn get(&self, keys: &[Key], mut use_value: impl FnMut(&[u8])) -> Result<()> {
        for key in keys {
            use_value(&self.1.get(key.as_bytes())?.context("a miss")?);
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
