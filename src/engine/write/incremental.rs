//! A save that writes a new delta, and with it a slice of a compaction if one is due.

use std::io;

use super::attempt::{Attempt, Outcome, SMALL_TABLE_LEN};
use super::blocks::BLOCK_LEN;
use super::delta_builder::DeltaBuilder;
use super::{compaction, merge};
use crate::engine::format::change::{Action, Change};
use crate::engine::format::delta::{self, BaseRef, Metadata, RECORDS_START};
use crate::engine::read::delta::{DeltaRecords, MainRole};
use crate::engine::read::layer::Layer;
use crate::engine::read::search;

/// Writing this much costs about as much as writing nothing, so a delta may always grow to it.
const FREE_DELTA_LEN: u64 = 64 << 10;

/// Opening a table checks its whole delta, so this bounds the cost of an open.
pub(super) const MAX_DELTA_LEN: u64 = 8 << 20;

/// Saves the changes in a new delta over `main`. `None` if the table must be rewritten instead.
pub(super) fn save(attempt: &Attempt<'_>, main: &Layer) -> io::Result<Option<Outcome>> {
    let Attempt { found, header, .. } = *attempt;
    let (main_len, stride) = (main.stat.data.size, header.stride());
    let new_metadata = |base| Metadata::new(header, base, main.stat.data);
    let not_compacted;
    let (older, metadata) = match found.main_role {
        MainRole::Base => (found.delta_records(), found.delta.as_ref().map(|d| d.metadata.clone())),
        // The last save ended between installing a compacted file and giving it its first delta.
        MainRole::Compacted(digest) => {
            not_compacted = DeltaBuilder::not_compacted(found.delta_records(), stride);
            (not_compacted.records(), Some(new_metadata(BaseRef::Digest(digest))))
        }
    };
    let len_with_flags = |count: usize| (count * (stride + 1)) as u64;
    let added = len_with_flags(attempt.changes.len());
    let len = RECORDS_START as u64 + len_with_flags(older.records.len()) + added;
    let limit = (main_len / 8).clamp(FREE_DELTA_LEN, MAX_DELTA_LEN);
    // A compaction is due once the writes to the delta add up to one rewrite, which keeps the total
    // within twice the best schedule.
    let written = metadata.as_ref().map_or(0, |metadata| metadata.written).saturating_add(len);
    let (is_small, is_due) = (main_len <= SMALL_TABLE_LEN, written > main_len.max(limit));
    if len > limit || (is_small && is_due) {
        return Ok(None);
    }
    let Some(mut metadata) = metadata.or_else(|| base_ref_of(main).map(new_metadata)) else {
        return Ok(None);
    };
    if std::mem::replace(&mut metadata.main_stat_data, main.stat.data) != main.stat.data {
        // The main file is a copy. A sampled checksum does not prove that it has the very records
        // that the compaction has read so far.
        compaction::abandon(&found.path);
    }
    let mut records = merge_changes(attempt, older, main, &mut metadata.base);
    if is_small && merge::changes_nothing(records.records().changes(), |key| main.peek(key)) {
        return Ok(None);
    }

    if metadata.compaction.is_some() || (!is_small && (is_due || len > limit / 2)) {
        // Saves of this size must finish the compaction before they fill the delta.
        let so_far = metadata.compaction.take();
        let bytes_left = main_len.saturating_sub(so_far.as_ref().map_or(0, |c| c.file.size));
        let saves_left = (limit - len) / added.max(1) + 1;
        let blocks = (bytes_left / saves_left).div_ceil(BLOCK_LEN as u64).max(1) as usize;
        metadata.compaction = compaction::write_slice(attempt, main, so_far, &mut records, blocks)?;
        if metadata.compaction.is_none() {
            return Ok(None);
        }
    } else {
        compaction::abandon(&found.path);
    }
    publish(attempt, main, &metadata, records).map(Some)
}

/// Writes the delta. If its compaction has finished, then makes that the main file.
fn publish(
    attempt: &Attempt<'_>,
    main: &Layer,
    metadata: &Metadata,
    records: DeltaBuilder,
) -> io::Result<Outcome> {
    let (found, stride) = (attempt.found, attempt.header.stride());
    let finished = metadata
        .finished_compaction()
        .map(|finished| (finished, DeltaBuilder::not_compacted(records.records(), stride)));
    // A writer without the lock may have replaced the main file in the instant before the rename.
    let is_saved = attempt.write_delta(&main.stat, metadata, records, || found.is_current())?
        && found.main_is_current();
    if let Some((finished, not_compacted)) = finished.filter(|_| is_saved) {
        if let Some(written) = compaction::install(attempt, finished)? {
            attempt.write_first_delta(&written, finished.sha1_state, not_compacted)?;
        }
    }
    Ok(Outcome::saved_if(is_saved))
}

/// The pending changes over `older`. `base` is updated to cover the records that they newly hide.
fn merge_changes(
    attempt: &Attempt<'_>,
    mut older: DeltaRecords<'_>,
    main: &Layer,
    base: &mut BaseRef,
) -> DeltaBuilder {
    let most = older.records.len() + attempt.changes.len();
    let mut merged = DeltaBuilder::with_capacity(most, attempt.header.stride());
    for change in attempt.changes.sorted() {
        let key = change.key();
        let before = search::gallop(older.records, &key);
        merged.extend(older, before);
        older = older.skip(before);
        if older.records.value_if(0, &key).is_some() {
            // The record stays even if it restores the main file's value, because a compaction
            // may have copied the older record already.
            merged.push(&key, change.after(older.change(0)).apply(|| None));
            older = older.skip(1);
        } else {
            add_new_key(&mut merged, change, main, base);
        }
    }
    merged.extend(older, older.records.len());
    merged
}

/// Adds a change whose key the delta does not have yet, unless it is a removal that removes nothing.
fn add_new_key(records: &mut DeltaBuilder, change: Change<'_>, main: &Layer, base: &mut BaseRef) {
    let (key, is_put) = (change.key(), change.action == Action::Put);
    let needs_old_value = !is_put || matches!(base, BaseRef::SampledChecksum(_));
    let hidden = needs_old_value.then(|| main.peek(&key)).flatten();
    let value = change.apply(|| hidden);
    if is_put || value != hidden {
        records.push(&key, value);
        if let (BaseRef::SampledChecksum(sum), Some(hidden)) = (base, hidden) {
            *sum = sum.wrapping_add(delta::checksum_of([(key, hidden)]));
        }
    }
}

/// What the first delta of `main` knows it by. `None` if the file is seen to need repair.
fn base_ref_of(main: &Layer) -> Option<BaseRef> {
    if main.stat.data.size <= SMALL_TABLE_LEN {
        return main.is_canonical().then(|| BaseRef::Digest(main.digest()));
    }
    let samples = || delta::samples(main.records());
    (main.trailer().is_empty() && samples().is_sorted_by(|a, b| a.0 < b.0))
        .then(|| BaseRef::SampledChecksum(delta::checksum_of(samples())))
}
