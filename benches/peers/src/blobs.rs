//! mtac's store and LMDB behind one interface, for values of any length.

use std::path::Path;

use anyhow::{Context, Result};
use mtac::store::{BytesMap, Store};
use mtac::{Key, Token};

use crate::stores::Lmdb;

pub type Item<'a> = (Key, &'a [u8]);

pub trait Blobs: Sized + Send {
    const NAME: &str;

    /// Without `syncs`, a change need only outlive the process.
    fn open(dir: &Path, syncs: bool) -> Result<Self>;

    /// One transaction, where there are any.
    fn put(&mut self, items: &[Item<'_>], syncs: bool) -> Result<()>;

    /// Calls `use_value` with the value of each key, within one read transaction.
    fn get(&self, keys: &[Key], use_value: impl FnMut(&[u8])) -> Result<()>;

    /// A handle for another thread, of those peers that are measured so.
    fn share(&self) -> Option<Self> {
        None
    }
}

pub struct Mtac(Store, BytesMap);

impl Blobs for Mtac {
    const NAME: &str = "mtac";

    fn open(dir: &Path, _: bool) -> Result<Self> {
        // As the README opens it, with a bound that the values fit in.
        let store = Store::builder().max_size(4 << 30).open(dir);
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

    fn share(&self) -> Option<Self> {
        Some(Self(self.0.clone(), self.1.clone()))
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

    fn share(&self) -> Option<Self> {
        Some(Self(self.0.clone()))
    }
}
