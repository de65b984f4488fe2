//! One file's way through the caches: recall its digest, or read it and remember.

use std::fs::File;
use std::path::Path;
use std::sync::atomic::Ordering;
use std::thread;
use std::time::Duration;

use super::damage::Damage;
use super::freshness::{recordable_at, taggable_at};
use super::links;
use super::record::{Note, Record, key_of};
use super::store::Store;
use crate::error::AtPath;
use crate::hash::outcome::Examined;
use crate::hash::read::Reading;
use crate::hash::xattr::{self, Tagging};
use crate::hash::{Digest, FileHash, Hasher, Source, Trust};
use crate::support::clock;
use crate::support::stamp::{FileKind, Stamp, Stat};
use crate::support::sys::{self, Links};
use crate::{Error, ErrorKind, Key, Result};

/// A regular file, and the name that its record goes by.
#[derive(Clone, Copy)]
pub(crate) struct Subject<'a> {
    /// Where a relative name starts from.
    cwd: &'a Path,
    name: &'a Path,
    path: &'a Path,
    stat: Stat,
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

/// Where a file's record belongs.
#[derive(Clone, Copy)]
struct Slot {
    key: Key,
    /// The file's volume, if the whole stamp counts.
    volume: Option<u64>,
    /// The record is shared by all of the file's names.
    is_shared: bool,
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
            self.wait_until_settled(file.stat.stamp, self.shared.built_at);
        }
        let (open, reading) = self.read(file.path)?;
        Ok(self.remember(file, &open, &reading))
    }

    /// The digest if one lookup in the table gives it, which is too little work to pass to a thread.
    pub(crate) fn recall(&self, file: Subject<'_>) -> Option<Examined> {
        let (store, slot) = (self.store()?, self.slot(file)?);
        let record = store
            .get(&slot.key)
            .filter(|record| self.is_usable(record, file) && !store.is_due(record))?;
        self.recalled(file, record.digest, Source::Table)
    }

    /// The digest, if it is known without reading the file.
    pub(crate) fn recall_anywhere(&self, file: Subject<'_>) -> Option<Examined> {
        let (store, stamp) = (self.store()?, file.stat.stamp);
        let record = self.slot(file).and_then(|slot| self.find_record(store, slot, file));
        match record {
            Some(record) if self.is_usable(&record, file) => {
                self.recalled(file, record.digest, Source::Table)
            }
            Some(record) if record.note == Note::Corrupt => None,
            _ if self.shared.settings.xattr => {
                let tag = xattr::read_tag(file.path, self.algorithm, stamp).ok()??;
                let is_contradicted = record.is_some_and(|record| record.digest != tag.digest);
                (tag.is_current && !is_contradicted)
                    .then(|| self.recalled(file, tag.digest, Source::Xattr))?
            }
            _ => None,
        }
    }

    /// Whether the file's content stays as it is for as long as its stamp does.
    #[cfg(feature = "monitor")]
    pub(crate) fn trusts(&self, path: &Path, stat: &Stat) -> bool {
        self.shared.settings.trust != Trust::Strict
            || self.shared.volumes.vouching(path, stat).is_some()
    }

    /// `None` if the stamp vouches for nothing.
    fn slot(&self, file: Subject<'_>) -> Option<Slot> {
        let settings = &self.shared.settings;
        let volume = match settings.trust {
            Trust::Strict => Some(self.shared.volumes.vouching(file.path, &file.stat)?),
            Trust::SizeAndMtime => None,
        };
        let shared = volume.filter(|_| file.stat.links > 1 && !settings.xattr);
        let key = shared.map_or_else(
            || key_of(file.cwd, file.name),
            |volume| links::key_of(volume, &file.stat),
        );
        Some(Slot { key, volume, is_shared: shared.is_some() })
    }

    /// The record of this version of the file, which is renewed, or copied from under a former name.
    fn find_record(&self, store: &Store, slot: Slot, file: Subject<'_>) -> Option<Record> {
        let is_current =
            |record: &Record| self.shared.settings.trust.accepts(record.stamp, file.stat.stamp);
        let own = store.get(&slot.key).filter(is_current);
        if own.is_some_and(|record| !store.is_due(&record)) {
            return own;
        }
        let elsewhere = if slot.is_shared {
            store.get(&key_of(file.cwd, file.name))
        } else {
            slot.volume
                .and_then(|volume| store.get_renamed(file.cwd, file.name, &file.stat, volume))
        };
        // The record keeps its own stamp, so what a lenient match accepts stays lenient.
        own.or(elsewhere.filter(is_current)).inspect(|record| store.put(&slot.key, *record))
    }

    fn is_usable(&self, record: &Record, file: Subject<'_>) -> bool {
        let settings = &self.shared.settings;
        settings.trust.accepts(record.stamp, file.stat.stamp)
            && record.note != Note::Corrupt
            && (!settings.xattr || record.note == Note::Untaggable)
    }

    fn recalled(&self, file: Subject<'_>, digest: Digest, source: Source) -> Option<Examined> {
        self.damage().allows(file.stat.stamp, digest).then(|| {
            self.shared.cached.fetch_add(1, Ordering::Relaxed);
            Examined {
                hash: FileHash { digest, size: file.stat.stamp.size, source },
                stat: Some(file.stat),
            }
        })
    }

    fn damage(&self) -> &Damage {
        self.shared.damage.get_or_init(|| Damage::open(self.cache_dir()))
    }

    /// Keeps the caches from answering for a file with this stamp, unless with the digest `good`.
    pub(crate) fn note_damage(&self, stamp: Stamp, good: Option<Digest>) {
        if let Some(Err(error)) = self.store().map(|store| {
            store.make_dir();
            self.damage().note(stamp, good)
        }) {
            log::warn!("{error}");
        }
    }

    /// The records that the table has for the file, of whatever version.
    pub(crate) fn records_of(&self, file: Subject<'_>) -> impl Iterator<Item = Record> + use<> {
        let get = |key| self.store()?.get(&key);
        let shared =
            (file.stat.links > 1).then(|| self.slot(file)).flatten().filter(|slot| slot.is_shared);
        // The inode of a shared record may since have gone to another file.
        let shared = shared
            .and_then(|slot| get(slot.key))
            .filter(|record| record.stamp.mtime == file.stat.stamp.mtime);
        shared.into_iter().chain(get(key_of(file.cwd, file.name)))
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
        let (settings, stamp, slot) = (&self.shared.settings, file.stat.stamp, self.slot(file));
        let is_baseline = |record: Record| {
            record.note == Note::Corrupt && settings.trust.accepts(record.stamp, stamp)
        };
        if slot.and_then(|slot| store.get(&slot.key)).is_some_and(is_baseline) {
            return;
        }
        let mut note = Note::None;
        if settings.xattr && reading.started >= taggable_at(stamp) {
            match xattr::write_tag(open, stamp, &reading.digest, false) {
                Tagging::Done => return,
                Tagging::NotNow => {}
                Tagging::Impossible => note = Note::Untaggable,
            }
        }
        match slot {
            Some(slot) if reading.started >= recordable_at(stamp) => {
                store.put(&slot.key, Record { stamp, digest: reading.digest, note, used: 0 });
            }
            Some(_) => {}
            None => self.shared.volumes.warn_once(file.path, &file.stat),
        }
    }

    /// Sleeps until a reading of the file could be kept, if it was last changed before `horizon`.
    pub(crate) fn wait_until_settled(&self, stamp: Stamp, horizon: i64) {
        let settings = &self.shared.settings;
        if stamp.mtime.max(stamp.ctime) <= horizon {
            let tag = if settings.xattr { taggable_at(stamp) } else { i64::MIN };
            let wait =
                clock::duration(recordable_at(stamp).max(tag).saturating_sub(settings.clock.now()));
            // No stamp needs longer, but a clock that was set back would ask for it.
            thread::sleep(wait.min(Duration::from_secs(3)));
        }
    }
}

pub(crate) fn unstable(path: &Path) -> Error {
    Error::new(ErrorKind::Unstable, "unstable: the file kept changing while it was read").at(path)
}

#[cfg(test)]
mod tests;
