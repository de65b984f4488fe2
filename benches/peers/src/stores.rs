//! mtac and its peers behind one interface. Every `save` is one transaction, synced to disk.

use std::path::Path;

use anyhow::Result;
use heed::types::Bytes;
use mtac::{Cache, Key, Options, Validity};
use redb::{ReadableDatabase, ReadableTable, TableDefinition};
use rusqlite::OptionalExtension;

pub type Record = (Key, u32);

pub trait Store: Sized {
    const NAME: &str;

    fn open(dir: &Path) -> Result<Self>;

    fn save(&mut self, records: &[Record]) -> Result<()>;

    /// Looks each key up, within one read transaction, and adds up the values found.
    fn sum(&self, keys: &[Key]) -> Result<u64>;
}

pub struct Mtac<const INCREMENTAL: bool>(pub Cache<u32>);

impl<const INCREMENTAL: bool> Store for Mtac<INCREMENTAL> {
    const NAME: &str = "mtac";

    fn open(dir: &Path) -> Result<Self> {
        Ok(Self(Options::new().incremental(INCREMENTAL).open(dir.join("mtac"), Validity::none())))
    }

    fn save(&mut self, records: &[Record]) -> Result<()> {
        for &(key, value) in records {
            self.0.insert(key, value);
        }
        Ok(self.0.flush()?)
    }

    fn sum(&self, keys: &[Key]) -> Result<u64> {
        Ok(keys.iter().filter_map(|key| self.0.get(key)).map(u64::from).sum())
    }
}

pub struct Lmdb(pub heed::Env);

impl Lmdb {
    /// LMDB's own advice for sparse lookups in a large file.
    pub fn without_read_ahead(dir: &Path) -> Result<Self> {
        Self::with_flags(dir, heed::EnvFlags::NO_READ_AHEAD)
    }

    pub fn with_flags(dir: &Path, flags: heed::EnvFlags) -> Result<Self> {
        // SAFETY: only this benchmark uses the directory, and it opens it once at a time. No flag
        // that is passed turns off a safeguard.
        Ok(Self(unsafe { heed::EnvOpenOptions::new().map_size(16 << 30).flags(flags).open(dir)? }))
    }

    pub fn remove(&self, key: &Key) -> Result<()> {
        let (database, mut transaction) = (self.database()?, self.0.write_txn()?);
        anyhow::ensure!(database.delete(&mut transaction, key.as_bytes())?);
        Ok(transaction.commit()?)
    }

    /// The handle borrows the environment, so it is fetched for each batch; that costs no I/O.
    pub fn database(&self) -> Result<heed::Database<'_, Bytes, Bytes>> {
        let opened =
            self.0.open_databases_and_commit(self.0.read_txn()?, |opener, transaction| {
                opener.open_database(transaction, None).map(heed::CommitOrAbort::<_, ()>::Commit)
            })?;
        Ok(opened.unwrap_commit().expect("the unnamed database always exists"))
    }
}

impl Store for Lmdb {
    const NAME: &str = "LMDB";

    fn open(dir: &Path) -> Result<Self> {
        Self::with_flags(dir, heed::EnvFlags::empty())
    }

    fn save(&mut self, records: &[Record]) -> Result<()> {
        let (database, mut transaction) = (self.database()?, self.0.write_txn()?);
        for (key, value) in records {
            database.put(&mut transaction, key.as_bytes(), &value.to_be_bytes())?;
        }
        Ok(transaction.commit()?)
    }

    fn sum(&self, keys: &[Key]) -> Result<u64> {
        let (database, transaction) = (self.database()?, self.0.read_txn()?);
        let mut sum = 0;
        for key in keys {
            if let Some(value) = database.get(&transaction, key.as_bytes())? {
                sum += u64::from(u32::from_be_bytes(value.try_into()?));
            }
        }
        Ok(sum)
    }
}

pub struct Redb(pub redb::Database);

const REDB_TABLE: TableDefinition<&[u8; 20], u32> = TableDefinition::new("table");

impl Store for Redb {
    const NAME: &str = "redb";

    fn open(dir: &Path) -> Result<Self> {
        Ok(Self(redb::Builder::new().set_cache_size(4 << 30).create(dir.join("redb"))?))
    }

    fn save(&mut self, records: &[Record]) -> Result<()> {
        let transaction = self.0.begin_write()?;
        let mut table = transaction.open_table(REDB_TABLE)?;
        for (key, value) in records {
            table.insert(key.as_bytes(), value)?;
        }
        drop(table);
        Ok(transaction.commit()?)
    }

    fn sum(&self, keys: &[Key]) -> Result<u64> {
        let table = self.0.begin_read()?.open_table(REDB_TABLE)?;
        let mut sum = 0;
        for key in keys {
            sum += table.get(key.as_bytes())?.map_or(0, |value| u64::from(value.value()));
        }
        Ok(sum)
    }
}

pub struct Sqlite(rusqlite::Connection);

impl Store for Sqlite {
    const NAME: &str = "SQLite";

    fn open(dir: &Path) -> Result<Self> {
        let connection = rusqlite::Connection::open(dir.join("sqlite"))?;
        connection.execute_batch(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;
             PRAGMA mmap_size = 2000000000; PRAGMA cache_size = -1000000;
             CREATE TABLE IF NOT EXISTS t (k BLOB PRIMARY KEY, v INTEGER) WITHOUT ROWID;",
        )?;
        Ok(Self(connection))
    }

    fn save(&mut self, records: &[Record]) -> Result<()> {
        let transaction = self.0.transaction()?;
        let mut insert = transaction.prepare_cached("INSERT OR REPLACE INTO t VALUES (?, ?)")?;
        for (key, value) in records {
            insert.execute((&key.as_bytes()[..], value))?;
        }
        drop(insert);
        Ok(transaction.commit()?)
    }

    fn sum(&self, keys: &[Key]) -> Result<u64> {
        let transaction = self.0.unchecked_transaction()?;
        let mut select = transaction.prepare_cached("SELECT v FROM t WHERE k = ?")?;
        let mut sum = 0;
        for key in keys {
            let value: Option<u32> =
                select.query_row([&key.as_bytes()[..]], |row| row.get(0)).optional()?;
            sum += u64::from(value.unwrap_or(0));
        }
        Ok(sum)
    }
}

/// Sapling's log of entries, with an index on their first 20 bytes.
pub struct IndexedLog(pub indexedlog::log::Log);

impl IndexedLog {
    pub fn with_fsync(dir: &Path, fsync: bool) -> Result<Self> {
        let options = indexedlog::log::OpenOptions::new().create(true).fsync(fsync);
        let options =
            options.index("key", |_| vec![indexedlog::log::IndexOutput::Reference(0..20)]);
        Ok(Self(options.open(dir.join("indexedlog"))?))
    }
}

impl Store for IndexedLog {
    const NAME: &str = "indexedlog";

    fn open(dir: &Path) -> Result<Self> {
        Self::with_fsync(dir, true)
    }

    fn save(&mut self, records: &[Record]) -> Result<()> {
        for (key, value) in records {
            self.0.append([&key.as_bytes()[..], &value.to_be_bytes()].concat())?;
        }
        Ok(self.0.sync().map(drop)?)
    }

    fn sum(&self, keys: &[Key]) -> Result<u64> {
        let mut sum = 0;
        for key in keys {
            if let Some(entry) = self.0.lookup(0, key)?.next() {
                sum += u64::from(u32::from_be_bytes(entry?[20..].try_into()?));
            }
        }
        Ok(sum)
    }
}
