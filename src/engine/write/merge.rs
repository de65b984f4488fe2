//! Laying sorted changes over sorted records. Saving and iterating share this one merge.

use std::iter::{self, Peekable};

use super::overlay::{Action, Change};
use crate::Key;
use crate::engine::format::records::Records;
use crate::engine::read::search;

/// Yields the result in key order. Unchanged records come as one `Put` of a whole run, so that they
/// can be copied in bulk; removals are passed on for the layer below.
struct Merge<'a, I: Iterator> {
    upper: Peekable<I>,
    lower: Records<'a>,
}

impl<'a, I: Iterator<Item = Change<'a>>> Iterator for Merge<'a, I> {
    type Item = Change<'a>;

    #[inline]
    fn next(&mut self) -> Option<Change<'a>> {
        if self.lower.len() == 0 {
            return self.upper.next();
        }
        let key = self.upper.peek().map(|change| change.key());
        let run_len = key.map_or(self.lower.len(), |key| search::gallop(self.lower, &key));
        if run_len > 0 {
            return Some(Change::put(self.take_lower(run_len)));
        }
        let change = self.upper.next()?;
        let Some(before) = self.lower.value_if(0, &change.key()) else { return Some(change) };
        let covered = self.take_lower(1);
        Some(match (change.action, change.apply(|| Some(before))) {
            (Action::Put, _) => change,
            (_, Some(_)) => Change::put(covered),
            (_, None) => Change { action: Action::Remove, ..change },
        })
    }
}

impl<'a, I: Iterator> Merge<'a, I> {
    fn take_lower(&mut self, count: usize) -> &'a [u8] {
        let taken = self.lower.slice(0..count);
        self.lower = self.lower.skip(count);
        taken
    }
}

/// `upper` over `lower`, still as one change a key.
pub(crate) fn changes<'a>(
    upper: impl Iterator<Item = Change<'a>>,
    lower: Records<'a>,
    stride: usize,
) -> impl Iterator<Item = Change<'a>> {
    let mut merge = Merge { upper: upper.peekable(), lower };
    let mut rest = Change::put(&[]);
    iter::from_fn(move || {
        if rest.record.is_empty() {
            rest = merge.next()?;
        }
        let (record, after) = rest.record.split_at_checked(stride)?;
        rest.record = after;
        Some(Change { record, ..rest })
    })
}

/// `upper` over `lower`, as runs of whole records.
pub(crate) fn runs<'a>(
    upper: impl Iterator<Item = Change<'a>>,
    lower: Records<'a>,
) -> impl Iterator<Item = &'a [u8]> {
    let merge = Merge { upper: upper.peekable(), lower };
    merge.filter(|change| change.action == Action::Put).map(|change| change.record)
}

/// Whether every change leaves its key as `lookup` finds it.
pub(crate) fn changes_nothing<'a>(
    mut changes: impl Iterator<Item = Change<'a>>,
    lookup: impl Fn(&Key) -> Option<&'a [u8]>,
) -> bool {
    changes.all(|change| {
        let before = lookup(&change.key());
        change.apply(|| before) == before
    })
}
