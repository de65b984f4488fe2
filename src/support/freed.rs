//! Counting what a clean-up removes.

use crate::{Key, RawCache, Result};

/// What a clean-up removed, or with a dry run would remove.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Freed {
    /// The number of entries, records or files.
    pub count: u64,
    /// Their size.
    pub bytes: u64,
}

impl Freed {
    pub(crate) fn add(&mut self, bytes: u64) {
        self.count += 1;
        self.bytes += bytes;
    }

    /// Removes the records of `table` that `keep` rejects, and counts them.
    pub(crate) fn sweep(
        &mut self,
        mut table: RawCache,
        keep: impl Fn(&Key, &[u8]) -> bool,
        dry_run: bool,
    ) -> Result<()> {
        table.retain(keep);
        self.count += table.pending() as u64;
        self.bytes += (table.pending() * (Key::LEN + table.width())) as u64;
        let saved = if dry_run { Ok(()) } else { table.flush() };
        table.discard();
        saved
    }
}
