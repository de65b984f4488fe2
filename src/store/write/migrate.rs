//! Copying a store of version 1 into a log.
//!
//! The old files stay in force, and unchanged, until the new log has all their values and a sync
//! marker. So a migration may be killed at any step, and several may run at once.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;

use super::{Appended, Label, NewRecord, Writer};
use crate::store::directory::Directory;
use crate::store::format::record::{Cleaned, Header, RecordKey};
use crate::store::read::view::View;
use crate::store::snapshots::{Access, Snapshots};
use crate::store::v1;

impl Writer {
    #[cold]
    pub(in crate::store) fn migrate(&self, old: &v1::Log) -> io::Result<()> {
        let snapshots = Snapshots::new(
            Arc::clone(&self.snapshots.path),
            self.snapshots.limits,
            Access::Migrate(old.id()),
        );
        let copied = Self::new(snapshots).copy_from(old);
        let (directory, listing) = Directory::open(&self.snapshots.path)?;
        if copied.is_err() && listing.is_v1() {
            // The space goes back, and lookups go on reading the old files.
            listing.names.iter().for_each(|name| _ = directory.remove(*name));
            return copied;
        }
        self.snapshots.invalidate();
        self.snapshots.with_snapshot(|snapshot| {
            snapshot
                .view()
                .map_or(Ok(()), |view| self.remove_obsolete_files(snapshot, view).map(drop))
        })
    }

    fn copy_from(&self, old: &v1::Log) -> io::Result<()> {
        // Once an old file is gone, others may have changed the new log, and nothing more is copied.
        let is_missing = |view: &View, record_key: RecordKey| {
            Ok(view.find(record_key.hash())?.is_none() && old.is_whole())
        };
        let mut labels = HashMap::new();
        // Another migration that fails takes the new log away, so a last pass must find nothing to do.
        loop {
            let totals =
                NewRecord::bare(Cleaned { oldest_segment: 0, ..old.evictions() }.to_header());
            let appended = self.append(&totals, |view, _| is_missing(view, RecordKey::CLEANED))?;
            let mut has_copied = matches!(appended, Appended::Yes { .. });
            for value in old.values(&(0..=u64::MAX)) {
                let record_key = value.header.record_key;
                if !self.snapshots.with_view(|view| Ok(view.find(record_key.hash())?.is_some()))? {
                    let label = labels
                        .entry(record_key.map)
                        .or_insert_with(|| old.label(record_key.map).map(Label::new));
                    let header = Header {
                        written: value.header.written,
                        ..Header::new(record_key, &value.body)
                    };
                    let record = NewRecord {
                        header,
                        body: &value.body,
                        label: label.as_ref(),
                        disk_limit: u64::MAX,
                    };
                    if let Appended::Yes { number, .. } =
                        self.append(&record, |view, _| is_missing(view, record_key))?
                    {
                        if header.written == 0 {
                            self.set_last_use(number, value.last_use)?;
                        }
                        has_copied = true;
                    }
                }
            }
            if !has_copied {
                break;
            }
        }
        self.close()?;
        self.sync()
    }
}
