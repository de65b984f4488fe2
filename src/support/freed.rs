//! Counting what a clean-up removes.

use crate::{Error, Key, Result, SharedCache, Status, Value};

/// What a clean-up removed, or with a dry run would remove, and what it left.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Freed {
    /// The number of entries, records or files.
    pub count: u64,
    /// Their size.
    pub bytes: u64,
    /// The number that remain.
    pub remaining_count: u64,
    /// The size of those.
    pub remaining_bytes: u64,
}

impl Freed {
    pub(crate) fn add(&mut self, bytes: u64) {
        self.count += 1;
        self.bytes += bytes;
    }

    /// Removes the records of `table` that `keep` rejects, and counts them.
    pub(crate) fn sweep<V: Value>(
        &mut self,
        table: &SharedCache<V>,
        keep: impl Fn(&Key, V) -> bool,
        dry_run: bool,
    ) -> Result<()> {
        if let Status::Unreadable(cause) = table.status() {
            return Err(Error::from(std::io::Error::from(cause)).context("cannot read a table"));
        }
        let mut kept = 0;
        table.for_each(|key, value| kept += u64::from(keep(key, value)));
        let count = table.info().map_or(0, |info| info.records).saturating_sub(kept);
        let record_len = (Key::LEN + V::WIDTH) as u64;
        self.count += count;
        self.bytes += count * record_len;
        self.remaining_count += kept;
        self.remaining_bytes += kept * record_len;
        if count > 0 && !dry_run {
            table.retain(keep);
            // Removals in a delta would free no space.
            return table.fold();
        }
        table.flush()
    }
}
