//! One file's way through the caches: recall its digest, or read it and remember.

use std::fs::{self, File};
use std::path::Path;
use std::sync::atomic::Ordering;
use std::thread;
use std::time::Duration;

use super::freshness::{recordable_at, taggable_at};
use super::outcome::Examined;
use super::read::Reading;
use super::store::{self, Note, Record};
use super::xattr::{self, Tagging};
use super::{Digest, FileHash, Hasher, Source};
use crate::error::AtPath;
use crate::support::clock;
use crate::support::stamp::Stamp;
use crate::support::sys::{self, Links};
use crate::{Error, ErrorKind, Key, Result};

impl Hasher {
    /// As [`Hasher::hash`], but `None` for anything except a regular file.
    pub(crate) fn examine(&self, cwd: &Path, path: &Path) -> Result<Option<Examined>> {
        self.examine_as(store::key_of(cwd, path), path)
    }

    /// Examines the file at `path` under the record of the absolute path `name`.
    #[cfg(feature = "content")]
    pub(crate) fn examine_alias(&self, name: &Path, path: &Path) -> Result<Option<Examined>> {
        self.examine_as(store::key_of(Path::new(""), name), path)
    }

    fn examine_as(&self, key: Key, path: &Path) -> Result<Option<Examined>> {
        self.check_cancelled()?;
        let metadata = fs::metadata(path).at(path)?;
        if !metadata.is_file() {
            return Ok(None);
        }
        let (settings, stamp) = (&self.shared.settings, Stamp::of(&metadata));
        let is_executable = sys::is_executable(&metadata);
        let record = self.store().and_then(|store| store.get(&key));
        if let Some(hash) = self.recall(&key, record, path, stamp) {
            return Ok(Some(Examined { hash, stamp: Some(stamp), is_executable }));
        }
        if settings.cache && settings.xattr && settings.wait_to_tag {
            self.wait_until_settled(stamp, self.shared.built_at);
        }
        let (file, reading) = self.read(path)?;
        let is_known_corrupt = record.is_some_and(|record| {
            record.note == Note::Corrupt
                && reading.stamp.is_some_and(|stamp| settings.trust.accepts(record.stamp, stamp))
        });
        if !is_known_corrupt {
            self.remember(&key, &file, &reading);
        }
        let hash = FileHash { digest: reading.digest, size: reading.size, source: Source::Read };
        Ok(Some(Examined { hash, stamp: reading.stamp, is_executable }))
    }

    /// The digest of a regular file with this stamp, if it is known without reading.
    #[cfg(feature = "monitor")]
    pub(crate) fn recall_path(&self, cwd: &Path, path: &Path, stamp: Stamp) -> Option<FileHash> {
        let key = store::key_of(cwd, path);
        self.recall(&key, self.store()?.get(&key), path, stamp)
    }

    fn recall(
        &self,
        key: &Key,
        record: Option<Record>,
        path: &Path,
        stamp: Stamp,
    ) -> Option<FileHash> {
        let (digest, source) = self.trusted_digest(key, record, path, stamp)?;
        self.shared.cached.fetch_add(1, Ordering::Relaxed);
        Some(FileHash { digest, size: stamp.size, source })
    }

    fn trusted_digest(
        &self,
        key: &Key,
        record: Option<Record>,
        path: &Path,
        stamp: Stamp,
    ) -> Option<(Digest, Source)> {
        let (store, settings) = (self.store()?, &self.shared.settings);
        let record = record.filter(|record| settings.trust.accepts(record.stamp, stamp));
        match record {
            Some(record) if record.note == Note::Corrupt => None,
            Some(record) if !settings.xattr || record.note == Note::Untaggable => {
                // The record keeps its own stamp, so what a lenient match accepts stays lenient.
                store.keep_alive(key, record);
                Some((record.digest, Source::Table))
            }
            _ if settings.xattr => {
                let tag = xattr::read_tag(path, self.algorithm, stamp).ok()??;
                let is_contradicted = record.is_some_and(|record| record.digest != tag.digest);
                (tag.is_current && !is_contradicted).then_some((tag.digest, Source::Xattr))
            }
            _ => None,
        }
    }

    /// Reads one version of a regular file.
    pub(super) fn read(&self, path: &Path) -> Result<(File, Reading)> {
        for attempt in 0..self.attempts {
            if attempt > 0 {
                thread::sleep(Duration::from_millis(5) * attempt);
            }
            let (file, metadata) = sys::open_regular(path, Links::Follow).at(path)?;
            if let Some(reading) =
                self.reader().regular(&file, &metadata).map_err(|error| error.at(path))?
            {
                self.shared.hashed.fetch_add(1, Ordering::Relaxed);
                return Ok((file, reading));
            }
        }
        Err(Error::new(ErrorKind::Unstable, "unstable: the file kept changing while it was read")
            .at(path))
    }

    /// Keeps a digest wherever the file was old enough for it to be trusted later.
    pub(super) fn remember(&self, key: &Key, file: &File, reading: &Reading) {
        let (Some(store), Some(stamp)) = (self.store(), reading.stamp) else { return };
        let mut note = Note::None;
        if self.shared.settings.xattr && reading.started >= taggable_at(stamp) {
            match xattr::write_tag(file, stamp, &reading.digest) {
                Tagging::Done => return,
                Tagging::NotNow => {}
                Tagging::Impossible => note = Note::Untaggable,
            }
        }
        if reading.started >= recordable_at(stamp) {
            store.put(key, Record { stamp, digest: reading.digest, note, used: 0 });
        }
    }

    /// Sleeps until a reading of the file could be kept, if it was last changed before `horizon`.
    pub(super) fn wait_until_settled(&self, stamp: Stamp, horizon: i64) {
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

#[cfg(test)]
mod tests;
