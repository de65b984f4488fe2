//! Finding a file's digest without reading it: where its record is, and whether that is still valid.

use std::sync::atomic::Ordering;

use super::file::NamedFile;
use super::identity::{FileId, file_id_on};
use super::links;
use super::record::{Note, Record, key_of};
use super::table::DigestTable;
use crate::Key;
use crate::hash::outcome::Examined;
use crate::hash::{Digest, FileHash, Hasher, Source, Trust, xattr};
use crate::support::stat::{StatData, Volume};
use crate::support::sys;

/// Where a file's record belongs.
#[derive(Clone, Copy)]
pub(super) struct Slot {
    pub(super) key: Key,
    /// The file's volume. `None` if only size and mtime are compared.
    pub(super) volume: Option<Volume>,
    /// The record is shared by all of the file's names.
    is_shared: bool,
}

impl Slot {
    /// Its own key. A file with several names may also have a record under the key that older tables
    /// use, or from the time when it had only this name.
    fn keys(self, file: NamedFile<'_>) -> impl Iterator<Item = Key> {
        let others = move |volume: Volume| {
            [links::key_of(volume.plain_id, &file.stat), key_of(file.cwd, file.name)]
        };
        let shared = self.volume.filter(|_| self.is_shared);
        [self.key].into_iter().chain(shared.into_iter().flat_map(others))
    }
}

/// What the table says of a tag that has the second of the file's mtime.
pub(super) enum TagState {
    /// Nothing speaks against its digest.
    Usable(Digest),
    /// It is of content with another size or exact mtime, which was replaced under it, as by `cp -p`.
    Replaced,
    /// A reading gave another digest. The file may have rotted since it was tagged.
    Contradicted,
}

impl Hasher {
    /// The usual case of [`Hasher::lookup`]: one probe of the table, with no write, and no system call
    /// but those that ask about the disk once a second. That is too little work to pass to a thread.
    pub(crate) fn quick_lookup(&self, file: NamedFile<'_>) -> Option<Examined> {
        let (table, slot) = (self.table()?, self.slot(file)?);
        let record = table.get(&slot.key).filter(|record| {
            self.is_valid_on_this_mount(record, slot, file)
                && self.may_answer_from(record)
                && !table.needs_renewal(record)
        })?;
        self.hit_unless_damaged(file, record.digest, Source::Table)
    }

    /// The file's digest, if the table or its attributes have it.
    pub(crate) fn lookup(&self, file: NamedFile<'_>) -> Option<Examined> {
        let table = self.table()?;
        match self.slot(file).and_then(|slot| self.find_and_renew_record(table, slot, file)) {
            Some(record) if self.may_answer_from(&record) => {
                self.hit_unless_damaged(file, record.digest, Source::Table)
            }
            Some(record) if record.note == Note::Corrupt => None,
            _ if self.shared.settings.xattr => match self.tag_state(table, file)? {
                TagState::Usable(digest) => self.hit_unless_damaged(file, digest, Source::Xattr),
                TagState::Replaced | TagState::Contradicted => None,
            },
            _ => None,
        }
    }

    /// Under `xattr`, a file that can be tagged is not answered from the table, so that it gets its tag.
    fn may_answer_from(&self, record: &Record) -> bool {
        record.note != Note::Corrupt
            && (!self.shared.settings.xattr || record.note == Note::Untaggable)
    }

    fn hit_unless_damaged(
        &self,
        file: NamedFile<'_>,
        digest: Digest,
        source: Source,
    ) -> Option<Examined> {
        let is_by_file_id = source == Source::Table && self.shared.settings.trust == Trust::Strict;
        let identity = || self.identity(file.path, None, &file.stat);
        self.damage().allows(file.stat.data, identity, digest, is_by_file_id).then(|| {
            self.shared.cached.fetch_add(1, Ordering::Relaxed);
            let hash = FileHash { digest, size: file.stat.data.size, source };
            Examined { hash, stat: Some(file.stat), is_clean: true }
        })
    }

    /// `None` if the file has no tag for its present mtime.
    ///
    /// A tag has only the second of the mtime. A record from that same second also has the fraction and
    /// the size.
    pub(super) fn tag_state(&self, table: &DigestTable, file: NamedFile<'_>) -> Option<TagState> {
        let (now, key) = (file.stat.data, key_of(file.cwd, file.name));
        let tag =
            xattr::read_tag(file.path, self.algorithm, now).ok()?.filter(|it| it.is_current)?;
        let Some(record) =
            table.get(&key).filter(|it| xattr::seconds_of(it.stat_data) == tag.mtime)
        else {
            return Some(TagState::Usable(tag.digest));
        };
        if table.needs_renewal(&record) {
            table.put(&key, record);
        }
        Some(if record.digest != tag.digest {
            TagState::Contradicted
        } else if Trust::SizeAndMtime.accepts(record.stat_data, now) {
            TagState::Usable(tag.digest)
        } else {
            TagState::Replaced
        })
    }

    /// `None` if the stat data vouches for nothing.
    pub(super) fn slot(&self, file: NamedFile<'_>) -> Option<Slot> {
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

    fn has_size_and_times(&self, record: &Record, file: NamedFile<'_>) -> bool {
        let stat_data = file.stat.data;
        self.shared
            .settings
            .trust
            .accepts(StatData { inode: stat_data.inode, ..record.stat_data }, stat_data)
    }

    /// Whether the record is of this version of the file, as far as shows without a system call.
    fn is_valid_on_this_mount(&self, record: &Record, slot: Slot, file: NamedFile<'_>) -> bool {
        self.has_size_and_times(record, file)
            && slot.volume.is_none_or(|it| {
                FileId::of_record(record.stat_data).matches_on_this_mount(&it, &file.stat)
            })
    }

    /// The record, if it is of this version of the file. After a new mount that takes a system call, so
    /// the record comes back with the file id that spares the call from now on.
    fn validate(&self, record: Record, slot: Slot, file: NamedFile<'_>) -> Option<Record> {
        // The record keeps its own stat data, so the strict mode never trusts a lenient match.
        if self.is_valid_on_this_mount(&record, slot, file) {
            return Some(record);
        }
        let volume = slot.volume.filter(|_| self.has_size_and_times(&record, file))?;
        let (before, now) = (FileId::of_record(record.stat_data), file_id_on(&volume, file, None)?);
        if before == now || (record.note == Note::Corrupt && before.is_plain_inode(&file.stat)) {
            return Some(record);
        }
        let is_own = before.has_same_identity(now)
            || (before.is_plain_inode(&file.stat) && sys::is_on_disk(&volume, file.path, None));
        // The id was asked for by path, and the path may lead to a twin by now.
        (is_own && sys::stat(file.path).ok()?.version() == file.stat.version())
            .then_some(Record { stat_data: now.stored_in(record.stat_data), ..record })
    }

    /// The record of this version of the file. It is written back to the file's slot if it was found
    /// under another key, has got a new file id, or has not been marked as used today.
    fn find_and_renew_record(
        &self,
        table: &DigestTable,
        slot: Slot,
        file: NamedFile<'_>,
    ) -> Option<Record> {
        let found = slot.keys(file).find_map(|key| {
            let stored = table.get(&key)?;
            Some((key, stored, self.validate(stored, slot, file)?))
        });
        if let Some((key, stored, record)) = found {
            if (key, stored) == (slot.key, record) && !table.needs_renewal(&record) {
                return Some(record);
            }
            // With only an inode number, the record under the other key would fit a twin as well.
            if key != slot.key && FileId::of_record(stored.stat_data).is_plain_inode(&file.stat) {
                table.put(&key, record);
            }
        }
        // Tagging moves the ctime, so a file that was tagged under this name never fits its record.
        let fits_but_for_ctime =
            |record: Record| Trust::SizeAndMtime.accepts(record.stat_data, file.stat.data);
        let was_tagged_here = found.is_none()
            && self.shared.settings.xattr
            && table.get(&slot.key).is_some_and(fits_but_for_ctime);
        // Called even if a record was found, because it also stores the directory's present name.
        let renamed = (slot.volume.filter(|_| !slot.is_shared && !was_tagged_here))
            .and_then(|volume| table.get(&table.renames.former_key(file, volume.id)?))
            .filter(|record| !FileId::of_record(record.stat_data).is_plain_inode(&file.stat));
        let record =
            found.map(|(.., record)| record).or_else(|| self.validate(renamed?, slot, file));
        record.inspect(|record| table.put(&slot.key, *record))
    }

    /// The records that the table has for the file, of whatever version. Those that were made from this
    /// very file come with its inode number in place of their file id.
    pub(crate) fn records_of(&self, file: NamedFile<'_>) -> impl Iterator<Item = Record> + use<> {
        let (stat_data, named) = (file.stat.data, key_of(file.cwd, file.name));
        let is_own = |record: &Record| {
            let id = FileId::of_record(record.stat_data);
            let has_it = |volume| {
                id.matches_on_this_mount(&volume, &file.stat)
                    || file_id_on(&volume, file, None).is_some_and(|now| now.has_same_identity(id))
            };
            id == FileId::unknown(&file.stat)
                || self.shared.volumes.of(file.path, &file.stat).is_some_and(has_it)
        };
        let record_at = |key: Key| {
            let record = self.table()?.get(&key)?;
            let is_own = is_own(&record);
            // A shared record may be a twin's, or its inode may since have gone to another file.
            let inode = if is_own { stat_data.inode } else { record.stat_data.inode };
            (key == named || (is_own && record.stat_data.mtime == stat_data.mtime))
                .then_some(Record { stat_data: StatData { inode, ..record.stat_data }, ..record })
        };
        let shared = (file.stat.links > 1).then(|| self.slot(file)).flatten();
        let keys = shared.into_iter().flat_map(|slot| slot.keys(file)).filter(|key| *key != named);
        Vec::from_iter(keys.chain([named]).filter_map(record_at)).into_iter()
    }
}
