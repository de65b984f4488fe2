//! Finding a key's position in sorted records.
//!
//! A lookup costs its cache and TLB misses, not its comparisons. Hashes are spread evenly, so a
//! key's first 8 bytes predict its position, and few places need to be touched.

use std::ops::Range;

use crate::Key;
use crate::engine::format::records::Records;
use crate::support::arithmetic::scale;

/// Records compared at once around a predicted position.
const WINDOW: usize = 8;

/// Each step takes the error to about its square root: 1,600, 32, 5, 2 records in 10 million.
const INTERPOLATION_STEPS: usize = 3;

/// The first position whose key is not below `key`, in O(log n) for any keys.
pub(crate) fn interpolate(records: Records<'_>, key: &Key) -> usize {
    interpolate_from(records, scale(key.head(), records.len()), key)
}

/// As [`interpolate`], with a first guess.
#[inline]
pub(crate) fn interpolate_from(records: Records<'_>, mut guess: usize, key: &Key) -> usize {
    let len = records.len();
    if len <= 4 * WINDOW {
        return bisect(records, 0..len, key);
    }
    let head = key.head();
    for step in 0..INTERPOLATION_STEPS {
        let found = records.key(guess).head();
        let distance = scale(head.abs_diff(found), len);
        // Eight standard deviations out, the keys are not uniform. Searching all of the table, not
        // what is left of it, reuses the same cached midpoints every time.
        if step == 0 && distance.saturating_mul(distance) / 16 > len {
            return bisect(records, 0..len, key);
        }
        let (up, down) = ((guess + distance).min(len - 1), guess.saturating_sub(distance));
        guess = if found < head { up } else { down };
    }
    near(records, guess, key).unwrap_or_else(|| bisect(records, 0..len, key))
}

/// How many keys of a window start below `key`. Counting has no branch to mispredict, and its loads
/// overlap.
#[inline(always)]
fn count_below(window: Records<'_>, key: &Key) -> usize {
    (0..WINDOW).map(|position| usize::from(window.key(position).head() < key.head())).sum()
}

/// The position of `key` if that is within a few windows of `guess`.
fn near(records: Records<'_>, guess: usize, key: &Key) -> Option<usize> {
    let last_start = records.len().checked_sub(WINDOW)?;
    let mut start = guess.saturating_sub(WINDOW / 2).min(last_start);
    for _ in 0..4 {
        let below = count_below(records.window(start, WINDOW)?, key);
        if below == 0 && start > 0 {
            start = start.saturating_sub(WINDOW - 1);
        } else if below == WINDOW && start < last_start {
            start = (start + WINDOW - 1).min(last_start);
        } else {
            // Keys that share their first 8 bytes are left to the caller's full comparison.
            let position = start + below;
            let passed = position == records.len() || records.key(position).rank() >= key.rank();
            return passed.then_some(position);
        }
    }
    None
}

/// Plain binary search for the first position in `range` whose key is not below `key`.
pub(crate) fn bisect(records: Records<'_>, range: Range<usize>, key: &Key) -> usize {
    let rank = key.rank();
    let (mut low, mut high) = (range.start, range.end);
    while low < high {
        let middle = low + (high - low) / 2;
        if records.key(middle).rank() < rank {
            low = middle + 1;
        } else {
            high = middle;
        }
    }
    low
}

/// As [`bisect`] over all records, in time logarithmic in the answer. For merging.
pub(crate) fn gallop(records: Records<'_>, key: &Key) -> usize {
    let mut bound = 1;
    while bound <= records.len() && records.key(bound - 1).rank() < key.rank() {
        bound *= 2;
    }
    bisect(records, bound / 2..(bound - 1).min(records.len()), key)
}
