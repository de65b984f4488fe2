//! From the hash of a record's key to the address of the last such record.

pub(super) mod merge;
pub(super) mod recent;
pub(super) mod table;

use super::format::record::Address;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Entry {
    pub(super) hash: u64,
    pub(super) address: Address,
}

/// Sorts entries by hash, and keeps the last record of each.
pub(super) fn sort_and_deduplicate(entries: &mut Vec<Entry>) {
    entries.sort_unstable_by_key(|entry| entry.hash);
    entries.dedup_by(|later, kept| {
        let is_duplicate = later.hash == kept.hash;
        if is_duplicate {
            kept.address = kept.address.max(later.address);
        }
        is_duplicate
    });
}
