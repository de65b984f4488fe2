//! Laying sorted changes over sorted records. Saving and iterating share this one merge.

use std::cmp::Ordering;
use std::iter::{self, Peekable};

use crate::Key;
use crate::engine::format::change::{Action, Change};
use crate::engine::format::records::Records;
use crate::engine::read::search;

/// Yields the result in key order. Unchanged records come as whole runs, so that they can be copied
/// in bulk.
struct Runs<'a, I: Iterator> {
    upper: Peekable<I>,
    lower: Records<'a>,
}

impl<'a, I: Iterator<Item = Change<'a>>> Iterator for Runs<'a, I> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        while self.lower.len() > 0 {
            let key = self.upper.peek().map(|change| change.key());
            let run_len = key.map_or(self.lower.len(), |key| search::gallop(self.lower, &key));
            if run_len > 0 {
                return Some(self.take_lower(run_len));
            }
            let mut change = self.upper.next()?;
            if self.lower.value_if(0, &change.key()).is_some() {
                change = change.after(Change::put(self.take_lower(1)));
            }
            if change.action == Action::Put {
                return Some(change.record);
            }
        }
        self.upper.find(|change| change.action == Action::Put).map(|change| change.record)
    }
}

impl<'a, I: Iterator> Runs<'a, I> {
    fn take_lower(&mut self, count: usize) -> &'a [u8] {
        let taken = self.lower.slice(0..count);
        self.lower = self.lower.skip(count);
        taken
    }
}

/// `upper` over `lower`, as runs of whole records.
pub(crate) fn runs<'a>(
    upper: impl Iterator<Item = Change<'a>>,
    lower: Records<'a>,
) -> impl Iterator<Item = &'a [u8]> {
    Runs { upper: upper.peekable(), lower }
}

/// `upper` over `lower`, still as one change a key.
pub(crate) fn changes<'a>(
    upper: impl Iterator<Item = Change<'a>>,
    lower: impl Iterator<Item = Change<'a>>,
) -> impl Iterator<Item = Change<'a>> {
    let (mut upper, mut lower) = (upper.peekable(), lower.peekable());
    iter::from_fn(move || {
        let Some(earlier) = lower.peek() else { return upper.next() };
        match upper.peek().map(|later| later.key().rank().cmp(&earlier.key().rank())) {
            Some(Ordering::Less) => upper.next(),
            Some(Ordering::Equal) => Some(upper.next()?.after(lower.next()?)),
            Some(Ordering::Greater) | None => lower.next(),
        }
    })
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
