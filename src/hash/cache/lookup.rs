//! Finding a file's record: where to look, and whether what is there is the file's own.

use super::examine::Subject;
use super::identity::{Mark, mark_on};
use super::links;
use super::record::{Note, Record, key_of};
use super::store::Store;
use crate::Key;
use crate::hash::{Hasher, Trust};
use crate::support::stat::{StatData, Volume};
use crate::support::sys;

/// Where a file's record belongs.
#[derive(Clone, Copy)]
pub(super) struct Slot {
    pub(super) key: Key,
    /// The file's volume, if the whole stat data counts.
    pub(super) volume: Option<Volume>,
    /// The record is shared by all of the file's names.
    is_shared: bool,
}

impl Slot {
    /// Its own key, and then those under which an earlier release, or a time when the file had one
    /// name, may have left the record.
    fn keys(self, file: Subject<'_>) -> impl Iterator<Item = Key> {
        let others = move |volume: Volume| {
            [links::key_of(volume.plain_id, &file.stat), key_of(file.cwd, file.name)]
        };
        let shared = self.volume.filter(|_| self.is_shared);
        [self.key].into_iter().chain(shared.into_iter().flat_map(others))
    }
}

impl Hasher {
    /// `None` if the stat data vouches for nothing.
    pub(super) fn slot(&self, file: Subject<'_>) -> Option<Slot> {
        let settings = &self.shared.settings;
        let volume = match settings.trust {
            Trust::Strict => Some(self.shared.volumes.vouching(file.path, &file.stat)?),
            Trust::SizeAndMtime => None,
        };
        let shared = volume.filter(|_| file.stat.links > 1 && !settings.xattr);
        let key = shared.map_or_else(
            || key_of(file.cwd, file.name),
            |volume| links::key_of(volume.id, &file.stat),
        );
        Some(Slot { key, volume, is_shared: shared.is_some() })
    }

    fn has_size_and_times(&self, record: &Record, file: Subject<'_>) -> bool {
        let stat_data = file.stat.data;
        self.shared
            .settings
            .trust
            .accepts(StatData { inode: stat_data.inode, ..record.stat_data }, stat_data)
    }

    /// Whether the record is of this version of the file, as far as shows without a system call.
    pub(super) fn is_plainly_current(
        &self,
        record: &Record,
        slot: Slot,
        file: Subject<'_>,
    ) -> bool {
        self.has_size_and_times(record, file)
            && slot
                .volume
                .is_none_or(|it| Mark::of(record.stat_data).is_of_mounted(&it, &file.stat))
    }

    /// The record with the mark that it should have from now on, if it is of this version of the file.
    fn claim(&self, record: Record, slot: Slot, file: Subject<'_>) -> Option<Record> {
        // The record keeps its own stat data, so what a lenient match accepts stays lenient.
        if self.is_plainly_current(&record, slot, file) {
            return Some(record);
        }
        let volume = slot.volume.filter(|_| self.has_size_and_times(&record, file))?;
        let (before, now) = (Mark::of(record.stat_data), mark_on(&volume, file, None)?);
        if before == now || (record.note == Note::Corrupt && before.is_bare(&file.stat)) {
            return Some(record);
        }
        let is_its = before.is_of_same_file(now)
            || (before.is_bare(&file.stat) && sys::is_on_disk(&volume, file.path, None));
        // The path may have been led to a twin since it was looked at.
        (is_its && sys::stat(file.path).ok()?.version() == file.stat.version())
            .then_some(Record { stat_data: now.on(record.stat_data), ..record })
    }

    /// The record of this version of the file, which is renewed, or copied from under a former name.
    pub(super) fn find_record(
        &self,
        store: &Store,
        slot: Slot,
        file: Subject<'_>,
    ) -> Option<Record> {
        let found = slot.keys(file).find_map(|key| {
            let stored = store.get(&key)?;
            Some((key, stored, self.claim(stored, slot, file)?))
        });
        if let Some((key, stored, record)) = found {
            if (key, stored) == (slot.key, record) && !store.is_due(&record) {
                return Some(record);
            }
            // Left as it is, it could go to a twin as well.
            if key != slot.key && Mark::of(stored.stat_data).is_bare(&file.stat) {
                store.put(&key, record);
            }
        }
        // Asked even after a find, because that notes the directory's present name.
        let renamed = (slot.volume.filter(|_| !slot.is_shared))
            .and_then(|volume| store.get_renamed(file.cwd, file.name, &file.stat, volume.id))
            .filter(|record| !Mark::of(record.stat_data).is_bare(&file.stat));
        let record = found.map(|(.., record)| record).or_else(|| self.claim(renamed?, slot, file));
        record.inspect(|record| store.put(&slot.key, *record))
    }

    /// The records that the table has for the file, of whatever version. Only one that was made from
    /// this very file has its inode number.
    pub(crate) fn records_of(&self, file: Subject<'_>) -> impl Iterator<Item = Record> + use<> {
        let (stat_data, named) = (file.stat.data, key_of(file.cwd, file.name));
        let is_its = |record: &Record| {
            let mark = Mark::of(record.stat_data);
            let has_it = |volume| {
                mark.is_of_mounted(&volume, &file.stat)
                    || mark_on(&volume, file, None).is_some_and(|now| now.is_of_same_file(mark))
            };
            mark == Mark::of_no_file(&file.stat)
                || self.shared.volumes.of(file.path, &file.stat).is_some_and(has_it)
        };
        let record_at = |key: Key| {
            let record = self.store()?.get(&key)?;
            let is_its = is_its(&record);
            // A shared record may be a twin's, or its inode may since have gone to another file.
            let inode = if is_its { stat_data.inode } else { record.stat_data.inode };
            (key == named || (is_its && record.stat_data.mtime == stat_data.mtime))
                .then_some(Record { stat_data: StatData { inode, ..record.stat_data }, ..record })
        };
        let shared = (file.stat.links > 1).then(|| self.slot(file)).flatten();
        let keys = shared.into_iter().flat_map(|slot| slot.keys(file)).filter(|key| *key != named);
        Vec::from_iter(keys.chain([named]).filter_map(record_at)).into_iter()
    }
}
