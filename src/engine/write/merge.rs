//! Laying sorted changes over sorted records. Saving and iterating share this one merge.

use std::cmp::Ordering;
use std::iter;

use crate::Key;
use crate::engine::format::change::{Action, Change};
use crate::engine::format::records::Records;
use crate::engine::read::search;

/// `upper` over `lower`, in key order. Unchanged records come as whole runs, so that they can be
/// copied in bulk.
pub(crate) fn runs<'a>(
    upper: impl Iterator<Item = Change<'a>>,
    mut lower: Records<'a>,
) -> impl Iterator<Item = &'a [u8]> {
    let mut upper = upper.peekable();
    iter::from_fn(move || {
        while lower.len() > 0 {
            let key = upper.peek().map(|change| change.key());
            let run_len = key.map_or(lower.len(), |key| search::gallop(lower, &key));
            if run_len > 0 {
                return Some(lower.split_off(run_len));
            }
            let mut change = upper.next()?;
            if lower.value_if(0, &change.key()).is_some() {
                change = change.after(Change::put(lower.split_off(1)));
            }
            if change.action == Action::Put {
                return Some(change.record);
            }
        }
        upper.find(|change| change.action == Action::Put).map(|change| change.record)
    })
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
