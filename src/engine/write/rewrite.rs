//! A save that writes the whole main file at once.

use std::io::{self, Write};
use std::thread;

use sha1::{Digest, Sha1};

use super::attempt::{Attempt, Outcome, SMALL_TABLE_LEN};
use super::blocks::{BLOCK_LEN, Blocks};
use super::delta_builder::DeltaBuilder;
use super::{compaction, merge};
use crate::engine::format::change::Change;
use crate::engine::format::delta::{BaseRef, Metadata};
use crate::engine::format::records::Records;
use crate::engine::read::layer::Layer;
use crate::support::publish::{self, TempFile};
use crate::support::sys;

/// With `is_incremental`, a large table also gets an empty delta that records its digest.
pub(super) fn save(attempt: &Attempt<'_>, is_incremental: bool) -> io::Result<Outcome> {
    let Attempt { found, header, is_last, .. } = *attempt;
    compaction::abandon(&found.path);
    found.layers().for_each(Layer::expect_scan);
    let sorted = attempt.changes.sorted();
    let changes = || merge::changes(sorted.clone(), found.delta_records().changes());

    // A delta knows its main file by content. If we wrote a file with that content and died before
    // removing the delta, its values would come back. These three cases rule that out.
    let main_under_delta = found.main.as_ref().filter(|_| found.delta.is_some());
    if main_under_delta.is_some_and(|main| {
        merge::changes_nothing(changes(), |key| main.peek(key)) && main.is_canonical()
    }) {
        let is_removed = found.main_is_current() && attempt.remove_delta()?;
        if is_removed || !is_last {
            return Ok(Outcome::saved_if(is_removed));
        }
    }
    if found.unmatched_delta == Some(header) && !is_last {
        return attempt.remove_delta().map(|_| Outcome::Retry);
    }
    if !is_last && give_undone_delta_a_digest(attempt)? {
        return Ok(Outcome::Retry);
    }

    publish::remove_some_orphans(attempt.dir());
    let write_over = |base| write_main_file(attempt, changes, base, is_incremental);
    let mut new = write_over(found.main.as_ref().map_or(Records::EMPTY, |main| main.records()))?;
    if !new.is_sorted {
        drop(new);
        new = write_over(found.sorted_main())?;
    }
    let written = sys::fstat(new.file.file())?;
    if !attempt.publish(new.file, &found.path, || is_last || found.is_current())? {
        return Ok(Outcome::Retry);
    }
    if found.delta_stat.is_some() {
        attempt.remove_delta()?;
    }
    if let Some(digest) = new.digest {
        // If this fails, the next save knows the file by a sampled checksum instead.
        let empty = DeltaBuilder::with_capacity(0, header.stride());
        let _ = attempt.write_first_delta(&written, digest, empty);
    }
    Ok(Outcome::Saved)
}

/// A sampled checksum would mistake the new main file for the old one, if the changes undo the whole
/// delta and otherwise touch only unsampled records. Such a save first writes the delta again with
/// a digest. Returns whether it had to.
fn give_undone_delta_a_digest(attempt: &Attempt<'_>) -> io::Result<bool> {
    let found = attempt.found;
    let Some((main, delta)) = found.main.as_ref().zip(found.delta.as_ref()) else {
        return Ok(false);
    };
    let outcomes = delta.records().changes().map(|earlier| {
        attempt.changes.get(&earlier.key()).map_or(earlier, |later| later.after(earlier))
    });
    if matches!(delta.metadata.base, BaseRef::Digest(_))
        || !merge::changes_nothing(outcomes, |key| main.peek(key))
    {
        return Ok(false);
    }
    let metadata = Metadata { base: BaseRef::Digest(main.digest()), ..delta.metadata.clone() };
    let count = delta.layer.records().len();
    let mut copy = DeltaBuilder::with_capacity(count, attempt.header.stride());
    copy.extend(delta.records(), count);
    attempt.write_delta(&main.stat, &metadata, copy, || found.is_current()).map(|_| true)
}

struct NewMainFile {
    file: TempFile,
    digest: Option<[u8; 20]>,
    /// If not, the old file was out of order, and this one is of no use.
    is_sorted: bool,
}

/// Writes `changes` over `base` to a temporary file.
fn write_main_file<'a, I: Iterator<Item = Change<'a>>>(
    attempt: &Attempt<'_>,
    changes: impl Fn() -> I + Sync,
    base: Records<'a>,
    is_incremental: bool,
) -> io::Result<NewMainFile> {
    let Attempt { found, header, options, .. } = *attempt;
    let mut file = TempFile::create(attempt.dir(), found.main_stat.as_ref())?;
    let most = base.len() + found.delta_records().records.len() + attempt.changes.len();
    let wants_digest = is_incremental && (most * header.stride()) as u64 > SMALL_TABLE_LEN;
    let compute_digest = || {
        let start = Sha1::new_with_prefix(header.to_bytes());
        merge::runs(changes(), base).fold(start, Sha1::chain_update).finalize().into()
    };
    thread::scope(|scope| {
        // A second merge, on a core that would otherwise idle while the disk works.
        let spawn = || thread::Builder::new().spawn_scoped(scope, compute_digest).ok();
        let hashing = wants_digest.then(spawn).flatten();
        let (mut is_sorted, mut checked, mut written) = (true, 0, 0);
        let write = |block: &[u8]| {
            // Checking the order while the disk is busy takes a sixth less time than a first pass.
            let end = checked + BLOCK_LEN / header.stride();
            is_sorted &= base.is_ascending_in(checked..end);
            checked = end;
            file.write_all(block)?;
            if options.fsync {
                sys::start_writeback(file.file(), written, BLOCK_LEN as u64);
            }
            written += BLOCK_LEN as u64;
            Ok(())
        };
        let mut blocks = Blocks { partial: header.to_bytes().to_vec(), write };
        merge::runs(changes(), base).try_for_each(|run| blocks.add(run))?;
        let rest = blocks.partial;
        file.write_all(&rest)?;
        if options.fsync && hashing.is_some() {
            file.sync()?;
        }
        let digest = hashing.and_then(|thread| thread.join().ok());
        Ok(NewMainFile {
            file,
            digest,
            is_sorted: is_sorted && base.is_ascending_in(checked..base.len()),
        })
    })
}
