//! One file's way through the caches: look its digest up, or read it and remember the digest.

use std::fs::File;
use std::path::Path;
use std::sync::atomic::Ordering;
use std::thread;
use std::time::Duration;

use super::file::NamedFile;
use super::freshness::{recordable_at, taggable_at};
use super::identity::FileId;
use super::lookup::TagState;
use super::record::{Note, Record, key_of};
use super::table::DigestTable;
use crate::error::AtPath;
use crate::hash::builder::WriteBack;
use crate::hash::outcome::Examined;
use crate::hash::read::Reading;
use crate::hash::xattr::{self, Earlier, Tagging};
use crate::hash::{Digest, FileHash, Hasher, Source};
use crate::support::clock;
use crate::support::stat::{FileKind, Stat, StatData};
use crate::support::sys::{self, Links};
use crate::{Error, ErrorKind, Result};

impl Hasher {
    /// As [`Hasher::hash`], but `None` for anything except a regular file.
    pub(crate) fn examine_path(&self, cwd: &Path, path: &Path) -> Result<Option<Examined>> {
        let stat = sys::stat(path).at(path)?;
        (stat.kind == FileKind::File)
            .then(|| self.examine(NamedFile::new(cwd, path, stat)))
            .transpose()
    }

    /// The file's digest, from a cache if one has it, and otherwise from its bytes.
    pub(crate) fn examine(&self, file: NamedFile<'_>) -> Result<Examined> {
        self.check_cancelled()?;
        let settings = &self.shared.settings;
        // A second name of a file waits here, and then finds the record that the first one made.
        let _turn = self.table().and_then(|_| self.shared.turns.take(&file.stat));
        if let Some(examined) = self.lookup(file) {
            return Ok(examined);
        }
        if settings.waits_to_tag() {
            self.wait_until_settled(file.stat.data, self.shared.built_at);
        }
        let (open, reading) = self.read_stable(file.path)?;
        Ok(self.remember(file, &open, &reading))
    }

    /// Whether the file's content stays as it is for as long as its stat data does.
    #[cfg(feature = "monitor")]
    pub(crate) fn trusts(&self, path: &Path, stat: &Stat) -> bool {
        let is_on_disk = |volume| sys::is_on_disk(&volume, path, None);
        let is_lenient = self.shared.settings.trust != crate::hash::Trust::Strict;
        (is_lenient || self.shared.volumes.vouching(path, stat).is_some_and(is_on_disk))
            && !sys::has_writer_at(path)
    }

    /// As [`Hasher::read_stable`], but first waits for the file's bytes to reach the disk, however long
    /// that takes.
    pub(crate) fn write_back_and_read(&self, path: &Path) -> Result<(File, Reading)> {
        self.with_write_back(WriteBack::Always).read_stable(path)
    }

    /// Reads one version of a regular file, and starts again if it changes meanwhile.
    pub(crate) fn read_stable(&self, path: &Path) -> Result<(File, Reading)> {
        for attempt in 0..self.attempts {
            if attempt > 0 {
                thread::sleep(Duration::from_millis(5) * attempt);
            }
            let (file, stat) = sys::open_regular(path, Links::Follow).at(path)?;
            let start = self.start_reading(path, &file, &stat);
            if let Some(reading) =
                self.read_regular(&file, &stat, start).map_err(|error| error.at(path))?
            {
                self.shared.hashed.fetch_add(1, Ordering::Relaxed);
                return Ok((file, reading));
            }
        }
        Err(unstable(path))
    }

    /// Keeps the digest of a reading, if any later change to the file is sure to show.
    pub(crate) fn remember(&self, file: NamedFile<'_>, open: &File, reading: &Reading) -> Examined {
        let Reading { digest, size, stat, is_clean, .. } = *reading;
        if let (Some(table), Some(stat), true) = (self.table(), stat, is_clean) {
            self.write_tag_and_record(table, NamedFile { stat, ..file }, open, reading);
        }
        Examined { hash: FileHash { digest, size, source: Source::Read }, stat, is_clean }
    }

    fn write_tag_and_record(
        &self,
        table: &DigestTable,
        file: NamedFile<'_>,
        open: &File,
        reading: &Reading,
    ) {
        let (settings, stat_data, slot) = (&self.shared.settings, file.stat.data, self.slot(file));
        let is_scrub_baseline = |record: Record| {
            record.note == Note::Corrupt && settings.trust.accepts(record.stat_data, stat_data)
        };
        if slot.and_then(|slot| table.get(&slot.key)).is_some_and(is_scrub_baseline) {
            return;
        }
        let tagging = (settings.xattr && reading.started >= taggable_at(stat_data)).then(|| {
            let is_replaced = matches!(self.tag_state(table, file), Some(TagState::Replaced));
            let earlier = if is_replaced { Earlier::Go } else { Earlier::Stay };
            xattr::write_tag(open, stat_data, &reading.digest, earlier)
        });
        // The earlier record may be what shows that the tag is stale, so it stays as long as the tag does.
        if tagging == Some(Tagging::NotNow) {
            return;
        }
        let note = if tagging == Some(Tagging::Impossible) { Note::Untaggable } else { Note::None };
        // With a file id, what the lenient mode reads serves the strict one too.
        let id = self.file_id_for_record(file, open);
        let key = match slot {
            Some(slot) if slot.volume.is_none() || id.is_some() => slot.key,
            // A tag has no size, so on any file system a record is kept to check the tag against.
            _ if tagging == Some(Tagging::Done) => key_of(file.cwd, file.name),
            _ => return self.shared.volumes.warn_once(file.path, &file.stat),
        };
        if reading.started >= recordable_at(stat_data) && !sys::has_writer(open) {
            let stat_data = id.unwrap_or(FileId::unknown(&file.stat)).stored_in(stat_data);
            table.put(&key, Record { stat_data, digest: reading.digest, note, used: 0 });
        }
    }

    /// Keeps the caches from answering for this version of the file, unless with `good`, its digest
    /// once it has been restored or accepted. Other processes see that after [`Self::save_damage`].
    pub(crate) fn note_damage(&self, path: &Path, open: &File, stat: &Stat, good: Option<Digest>) {
        let Some(table) = self.table() else { return };
        table.make_dir();
        self.damage().note(stat.data, self.identity(path, Some(open), stat), good);
    }

    /// Sleeps until a reading of the file could be kept, if it was last changed before `horizon`.
    pub(crate) fn wait_until_settled(&self, stat_data: StatData, horizon: i64) {
        let settings = &self.shared.settings;
        if stat_data.mtime.max(stat_data.ctime) <= horizon {
            let tag = if settings.xattr { taggable_at(stat_data) } else { i64::MIN };
            let wait = clock::duration(
                recordable_at(stat_data).max(tag).saturating_sub(settings.clock.now()),
            );
            // No stat data needs longer, but a clock that was set back would ask for it.
            thread::sleep(wait.min(Duration::from_secs(3)));
        }
    }
}

pub(crate) fn unstable(path: &Path) -> Error {
    Error::new(ErrorKind::Unstable, "unstable: the file kept changing while it was read").at(path)
}

#[cfg(test)]
mod tests;
