//! Telling which records are live values, and going through them.

use super::{Found, Log};
use crate::store::format::names::{Name, Slice};
use crate::store::format::record::{Address, Header};
use crate::store::snag::Attempt;

impl Log {
    /// Whether a record is the value that a lookup of its key would give.
    pub(super) fn is_live(&self, header: &Header, address: Address) -> Attempt<bool> {
        Ok(!self.limits.is_expired(header.used) && self.is_last_value(header, address)?)
    }

    /// As [`Log::is_live`], whatever its age.
    pub(super) fn is_last_value(&self, header: &Header, address: Address) -> Attempt<bool> {
        Ok(header.subject.is_value()
            && address >= self.known.floor.address
            && self.locate(&header.subject)? == Some(address)
            && address >= self.cleared(header.subject.map)?)
    }

    /// The depth at which one slice of the index is a modest piece of work.
    pub(in crate::store) fn depth(&self) -> u32 {
        let depth = |name| if let Name::Index(slice, _) = name { slice.depth } else { 0 };
        self.known.listing.names().map(depth).max().unwrap_or(0)
    }

    /// Calls `visit` with each live value in `slice` of the maps that are `wanted`.
    pub(in crate::store) fn visit(
        &self,
        slice: Slice,
        wanted: Option<u64>,
        mut visit: impl FnMut(&Header),
    ) -> Attempt<()> {
        self.visit_any_age(slice, wanted, |header| {
            if !self.limits.is_expired(header.used) {
                visit(header);
            }
        })
    }

    pub(super) fn visit_any_age(
        &self,
        slice: Slice,
        wanted: Option<u64>,
        mut visit: impl FnMut(&Header),
    ) -> Attempt<()> {
        let mut entries = self.known.index.entries(&self.dir, slice)?;
        entries.sort_unstable_by_key(|entry| entry.1);
        for (hash, address) in entries {
            let Some(Found { header, .. }) = self.record_at(address)? else { continue };
            if wanted.is_none_or(|map| map == header.subject.map)
                && header.subject.hash() == hash
                && self.is_last_value(&header, address)?
            {
                visit(&header);
            }
        }
        Ok(())
    }
}
