//! The table of generations, and the checksum beside it.

use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};

use crate::error::AtPath;
use crate::support::paths::make_absolute;
use crate::support::publish::{IfOpen, TempFile, with_suffix};
use crate::{Cache, Result, Token};

/// A table for [`generation`](super::generation()) in which damage is noticed.
///
/// The table has the original implementation's format, which has no room for a checksum. So that is
/// kept in `<path>.crc32`. Nothing is written without a call of [`save`](Self::save).
#[derive(Debug)]
pub struct GenerationTable {
    cache: Cache<u32>,
    path: PathBuf,
}

impl GenerationTable {
    /// Reads the whole table at `path`. It starts empty if its checksum is missing or does not match.
    pub fn open(path: impl AsRef<Path>, token: Token) -> Self {
        let path = make_absolute(path.as_ref());
        let mut cache = Cache::open(&path, token);
        if fs::read(checksum_path(&path)).ok() != Some(checksum(&cache)) {
            cache.retain(|_, _| false);
        }
        Self { cache, path }
    }

    /// The generations, to be passed to [`generation`](super::generation()).
    pub fn cache(&mut self) -> &mut Cache<u32> {
        &mut self.cache
    }

    /// Writes the table and its checksum, if anything has changed.
    ///
    /// # Errors
    /// If either cannot be written.
    pub fn save(&mut self) -> Result<()> {
        if self.cache.pending() == 0 {
            return Ok(());
        }
        // A flush merges with the newest file, which we have not checked. So the checksum is taken
        // first, and if the merge brings in other records, the next reader computes them again.
        let (checksum, path) = (checksum(&self.cache), checksum_path(&self.path));
        self.cache.flush()?;
        let mut file = TempFile::create(path.parent().unwrap_or(&path), None).at(&path)?;
        file.write_all(&checksum).and_then(|()| file.publish(&path, IfOpen::MoveAside)).at(&path)
    }
}

impl Drop for GenerationTable {
    fn drop(&mut self) {
        self.cache.discard();
    }
}

/// Whether the checksum beside the table at this path matches it. `None` if there is no checksum.
#[cfg(feature = "cli")]
pub(crate) fn generations_checksum_matches(table: &Path) -> Option<bool> {
    let stored = fs::read(checksum_path(table)).ok()?;
    let token = crate::RawCache::open_existing(table).ok().and_then(|table| table.token());
    Some(token.is_some_and(|token| stored == checksum(&Cache::open(table, token))))
}

fn checksum_path(table: &Path) -> PathBuf {
    with_suffix(table, ".crc32")
}

/// The CRC-32 of the records as the table's file has them, as a line of hex.
fn checksum(cache: &Cache<u32>) -> Vec<u8> {
    // The hardware's CRC is only fast on long runs of bytes.
    const BATCH_LEN: usize = 16 << 10;
    let (mut hasher, mut batch) = (crc32fast::Hasher::new(), Vec::new());
    for (key, generation) in cache.iter() {
        batch.extend_from_slice(key.as_bytes());
        batch.extend_from_slice(&generation.to_be_bytes());
        if batch.len() >= BATCH_LEN {
            hasher.update(&batch);
            batch.clear();
        }
    }
    hasher.update(&batch);
    format!("{:08x}\n", hasher.finalize()).into_bytes()
}
