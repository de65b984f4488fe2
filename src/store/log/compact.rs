//! Giving back all dead space at once, in steps between which others go on.

use super::Log;
use super::clean::Keep;
use crate::store::format::record;
use crate::store::snag::Attempt;

/// With shorter files, a compaction would mostly write their first records.
const MIN_COMPACTED_LEN: u64 = 4 << 10;

#[derive(Clone, Copy)]
pub(in crate::store) struct Compaction {
    /// Where the copies start.
    end: record::Address,
    /// Files get no longer than they were. Others may have a bound, and evict a file at a time.
    file_len: u64,
}

impl Log {
    /// Seals the head, so that all there is can go.
    pub(in crate::store) fn start_compacting(&mut self) -> Attempt<Compaction> {
        self.look()?;
        self.seal()?;
        Ok(Compaction {
            end: record::start_of(self.head_number()),
            file_len: self.longest_sealed().max(MIN_COMPACTED_LEN),
        })
    }

    /// Takes a step towards a log that has nothing from before the compaction but copies of its live
    /// values. True once it is there, and indexed.
    pub(in crate::store) fn compact_step(
        &mut self,
        Compaction { end, file_len }: Compaction,
    ) -> Attempt<bool> {
        self.bound_the_tail()?;
        if self.known.floor.address < end {
            let is_full = self.is_full(0);
            let keep = if is_full { self.keep(0)?.unwrap_or(Keep::All) } else { Keep::All };
            if record::offset_of(self.known.end) as u64 >= file_len {
                self.optional(Self::seal)?;
            }
            let room = file_len.checked_sub(record::offset_of(self.known.end) as u64);
            let budget = room.filter(|room| *room > 0).unwrap_or(file_len);
            return self.clean(budget.min(16 * self.limits.step_len()), keep).map(|_| false);
        }
        self.sweep()?;
        self.checkpoint()?;
        self.relieve_index().map(|was_due| !was_due)
    }
}
