//! One file's way through the caches: recall its digest, or read it and remember.

use std::fs::File;
use std::path::Path;
use std::sync::atomic::Ordering;
use std::thread;
use std::time::Duration;

use super::freshness::{recordable_at, taggable_at};
use super::identity::Mark;
use super::record::{Note, Record};
use super::store::Store;
use crate::error::AtPath;
use crate::hash::outcome::Examined;
use crate::hash::read::Reading;
use crate::hash::xattr::{self, Tagging};
use crate::hash::{Digest, FileHash, Hasher, Source};
use crate::support::clock;
use crate::support::stat::{FileKind, Stat, StatData};
use crate::support::sys::{self, Links};
use crate::{Error, ErrorKind, Result};

/// A regular file, and the name that its record goes by.
#[derive(Clone, Copy)]
pub(crate) struct Subject<'a> {
    /// Where a relative name starts from.
    pub(super) cwd: &'a Path,
    pub(super) name: &'a Path,
    pub(super) path: &'a Path,
    pub(super) stat: Stat,
}

impl<'a> Subject<'a> {
    pub(crate) fn new(cwd: &'a Path, path: &'a Path, stat: Stat) -> Self {
        Self { cwd, name: path, path, stat }
    }

    /// The file that `path` opens, under the record of the absolute path `name`.
    #[cfg(feature = "content")]
    pub(crate) fn aliased(name: &'a Path, path: &'a Path, stat: Stat) -> Self {
        Self { cwd: Path::new(""), name, path, stat }
    }
}

impl Hasher {
    /// As [`Hasher::hash`], but `None` for anything except a regular file.
    pub(crate) fn examine_path(&self, cwd: &Path, path: &Path) -> Result<Option<Examined>> {
        let stat = sys::stat(path).at(path)?;
        (stat.kind == FileKind::File)
            .then(|| self.examine(Subject::new(cwd, path, stat)))
            .transpose()
    }

    pub(crate) fn examine(&self, file: Subject<'_>) -> Result<Examined> {
        self.check_cancelled()?;
        let settings = &self.shared.settings;
        let _turn = self.store().and_then(|_| self.shared.turns.take(&file.stat));
        if let Some(examined) = self.recall_anywhere(file) {
            return Ok(examined);
        }
        if settings.cache && settings.xattr && settings.wait_to_tag {
            self.wait_until_settled(file.stat.data, self.shared.built_at);
        }
        let (open, reading) = self.read(file.path)?;
        Ok(self.remember(file, &open, &reading))
    }

    /// The digest if one lookup in the table gives it, which is too little work to pass to a thread.
    pub(crate) fn recall(&self, file: Subject<'_>) -> Option<Examined> {
        let (store, slot) = (self.store()?, self.slot(file)?);
        let record = store.get(&slot.key).filter(|record| {
            self.is_plainly_current(record, slot, file)
                && self.is_usable(record)
                && !store.is_due(record)
        })?;
        self.recalled(file, record.digest, Source::Table)
    }

    /// The digest, if it is known without reading the file.
    pub(crate) fn recall_anywhere(&self, file: Subject<'_>) -> Option<Examined> {
        let (store, stat_data) = (self.store()?, file.stat.data);
        let record = self.slot(file).and_then(|slot| self.find_record(store, slot, file));
        match record {
            Some(record) if self.is_usable(&record) => {
                self.recalled(file, record.digest, Source::Table)
            }
            Some(record) if record.note == Note::Corrupt => None,
            _ if self.shared.settings.xattr => {
                let tag = xattr::read_tag(file.path, self.algorithm, stat_data).ok()??;
                let is_contradicted = record.is_some_and(|record| record.digest != tag.digest);
                (tag.is_current && !is_contradicted)
                    .then(|| self.recalled(file, tag.digest, Source::Xattr))?
            }
            _ => None,
        }
    }

    /// Whether the file's content stays as it is for as long as its stat data does.
    #[cfg(feature = "monitor")]
    pub(crate) fn trusts(&self, path: &Path, stat: &Stat) -> bool {
        let is_on_disk = |volume| sys::is_on_disk(&volume, path, None);
        let is_lenient = self.shared.settings.trust != crate::hash::Trust::Strict;
        (is_lenient || self.shared.volumes.vouching(path, stat).is_some_and(is_on_disk))
            && !sys::has_writer_at(path)
    }

    fn is_usable(&self, record: &Record) -> bool {
        record.note != Note::Corrupt
            && (!self.shared.settings.xattr || record.note == Note::Untaggable)
    }

    fn recalled(&self, file: Subject<'_>, digest: Digest, source: Source) -> Option<Examined> {
        self.damage_allows(file, digest, source).then(|| {
            self.shared.cached.fetch_add(1, Ordering::Relaxed);
            Examined {
                hash: FileHash { digest, size: file.stat.data.size, source },
                stat: Some(file.stat),
            }
        })
    }

    /// Reads one version of a regular file.
    pub(crate) fn read(&self, path: &Path) -> Result<(File, Reading)> {
        for attempt in 0..self.attempts {
            if attempt > 0 {
                thread::sleep(Duration::from_millis(5) * attempt);
            }
            let (file, stat) = sys::open_regular(path, Links::Follow).at(path)?;
            if let Some(reading) =
                self.reader().regular(&file, &stat).map_err(|error| error.at(path))?
            {
                self.shared.hashed.fetch_add(1, Ordering::Relaxed);
                return Ok((file, reading));
            }
        }
        Err(unstable(path))
    }

    /// Keeps a digest wherever the file was old enough for it to be trusted later.
    pub(crate) fn remember(&self, file: Subject<'_>, open: &File, reading: &Reading) -> Examined {
        if let (Some(store), Some(stat)) = (self.store(), reading.stat) {
            self.keep(store, Subject { stat, ..file }, open, reading);
        }
        let hash = FileHash { digest: reading.digest, size: reading.size, source: Source::Read };
        Examined { hash, stat: reading.stat }
    }

    fn keep(&self, store: &Store, file: Subject<'_>, open: &File, reading: &Reading) {
        let (settings, stat_data, slot) = (&self.shared.settings, file.stat.data, self.slot(file));
        let is_baseline = |record: Record| {
            record.note == Note::Corrupt && settings.trust.accepts(record.stat_data, stat_data)
        };
        if slot.and_then(|slot| store.get(&slot.key)).is_some_and(is_baseline) {
            return;
        }
        let mut note = Note::None;
        if settings.xattr && reading.started >= taggable_at(stat_data) {
            match xattr::write_tag(open, stat_data, &reading.digest, xattr::Earlier::Stay) {
                Tagging::Done => return,
                Tagging::NotNow => {}
                Tagging::Impossible => note = Note::Untaggable,
            }
        }
        // What the lenient mode reads serves the strict one too, where the stat data vouches.
        let mark = self.mark(file, open);
        match slot.filter(|slot| slot.volume.is_none() || mark.is_some()) {
            Some(slot) if reading.started >= recordable_at(stat_data) && !sys::has_writer(open) => {
                let stat_data = mark.unwrap_or(Mark::of_no_file(&file.stat)).on(stat_data);
                store.put(&slot.key, Record { stat_data, digest: reading.digest, note, used: 0 });
            }
            Some(_) => {}
            None => self.shared.volumes.warn_once(file.path, &file.stat),
        }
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
