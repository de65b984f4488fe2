//! A save that writes the whole main file at once.

use std::io::{self, Write};
use std::thread;

use sha1::{Digest, Sha1};

use super::blocks::{BLOCK_LEN, Blocks};
use super::delta::{Entries, SMALL_TABLE_LEN};
use super::save::{Outcome, Save, directory_of};
use super::{fold, merge};
use crate::engine::format::delta::{Frame, Tie};
use crate::engine::format::records::{OrderCheck, Records};
use crate::engine::read::layer::Layer;
use crate::engine::read::snapshot::Snapshot;
use crate::support::publish::{self, TempFile};
use crate::support::sys;

impl Save<'_> {
    pub(super) fn rewrite(
        &self,
        newest: &Snapshot,
        incremental: bool,
        last: bool,
    ) -> io::Result<Outcome> {
        let dir = directory_of(&newest.path);
        fold::abandon(&newest.path);
        newest.layers().for_each(Layer::expect_scan);
        let sorted = self.changes.sorted();
        let changes = || merge::changes(sorted.iter(), newest.marked_delta().changes());
        // A delta is tied to its main file by content, so it must never outlive the writing of a
        // file with that content: it would bring its values back.
        let main_under_delta = newest.main.as_ref().filter(|_| newest.delta.is_some());
        if main_under_delta.is_some_and(|main| {
            merge::changes_nothing(changes(), |key| main.peek(key)) && main.is_canonical()
        }) {
            let removed = newest.main_is_current() && self.remove_delta(newest)?;
            if removed || !last {
                return Ok(Outcome::saved_if(removed));
            }
        }
        if newest.stray_delta == Some(self.header) && !last {
            return self.remove_delta(newest).map(|_| Outcome::Overtaken);
        }
        if !last && self.tie_by_digest_if_undone(newest)? {
            return Ok(Outcome::Overtaken);
        }

        publish::remove_some_orphans(dir);
        let write_over = |base| {
            let mut temp_file = TempFile::create(dir, newest.main_stat.as_ref())?;
            let mut order = OrderCheck::new(base);
            let runs = merge::runs(changes(), base);
            let most = base.len() + newest.marked_delta().records.len() + self.changes.len();
            let wants_digest =
                incremental && (most * self.header.stride()) as u64 > SMALL_TABLE_LEN;
            let digest = || {
                merge::runs(changes(), base)
                    .fold(Sha1::new_with_prefix(self.header.to_bytes()), Sha1::chain_update)
                    .finalize()
                    .into()
            };
            let digest = thread::scope(|scope| {
                // A second merge, on a thread that would otherwise idle while the disk works.
                let hashing = wants_digest
                    .then(|| thread::Builder::new().spawn_scoped(scope, digest).ok())
                    .flatten();
                self.write_table(&mut temp_file, runs, || order.advance(BLOCK_LEN))?;
                if self.options.fsync && hashing.is_some() {
                    temp_file.sync()?;
                }
                io::Result::Ok(hashing.and_then(|thread| thread.join().ok()))
            })?;
            io::Result::Ok(((temp_file, digest), order.finish()))
        };
        // The order is checked block by block, while the disk is busy and the records are at hand.
        // That takes a sixth less time than a pass beforehand.
        let as_found = newest.main.as_ref().map_or(Records::EMPTY, |main| main.records());
        let (temp_file, digest) = match write_over(as_found)? {
            (written, true) => written,
            (spoilt, false) => {
                drop(spoilt);
                write_over(newest.sorted_main())?.0
            }
        };
        let written = sys::fstat(temp_file.file())?;
        if !self.publish(temp_file, newest, &newest.path, || last || newest.is_current())? {
            return Ok(Outcome::Overtaken);
        }
        if newest.delta_stat.is_some() {
            self.remove_delta(newest)?;
        }
        if let Some(digest) = digest {
            // An empty delta keeps the digest for the next save, which can also do without.
            let _ = self.first_delta(newest, &written, digest, Entries::new(self.header.stride()));
        }
        Ok(Outcome::Saved)
    }

    /// Spots would take a new file for the delta's own if it undid all of the delta, and changed only
    /// other records. So such a save first gives the delta a digest. Returns whether it had to.
    fn tie_by_digest_if_undone(&self, newest: &Snapshot) -> io::Result<bool> {
        let Some((main, delta)) = newest.main.as_ref().zip(newest.delta.as_ref()) else {
            return Ok(false);
        };
        let outcomes = delta.marked().changes().map(|earlier| {
            self.changes.get(&earlier.key()).map_or(earlier, |later| later.after(earlier))
        });
        if matches!(delta.frame.tie, Tie::Digest(_))
            || !merge::changes_nothing(outcomes, |key| main.peek(key))
        {
            return Ok(false);
        }
        let frame = Frame { tie: Tie::Digest(main.digest(None)), ..delta.frame.clone() };
        let mut entries = Entries::new(self.header.stride());
        entries.extend(delta.marked(), delta.layer.records().len());
        self.write_delta(newest, &main.stat, &frame, entries, || newest.is_current()).map(|_| true)
    }

    fn write_table<'a>(
        &self,
        temp_file: &mut TempFile,
        mut runs: impl Iterator<Item = &'a [u8]>,
        mut before_block: impl FnMut(),
    ) -> io::Result<()> {
        let mut written = 0;
        let write = |block: &[u8]| {
            before_block();
            temp_file.write_all(block)?;
            if self.options.fsync {
                sys::start_writeback(temp_file.file(), written, BLOCK_LEN as u64);
            }
            written += BLOCK_LEN as u64;
            Ok(())
        };
        let mut blocks = Blocks { partial: self.header.to_bytes().to_vec(), write };
        runs.try_for_each(|run| blocks.add(run))?;
        let rest = blocks.partial;
        temp_file.write_all(&rest)
    }
}
