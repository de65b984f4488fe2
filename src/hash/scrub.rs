//! Reading files again to tell corruption from edits.

use std::path::Path;
use std::{fmt, fs};

use super::hasher::working_dir;
use super::store::{self, Note, Record};
use super::{Digest, Hasher, Walk, xattr};
use crate::error::AtPath;
use crate::support::stamp::Stamp;
use crate::{Key, Result};

/// How a file compares with what was remembered. Shown in lower case.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Condition {
    /// The same content.
    Ok,
    /// Nothing was remembered.
    New,
    /// Other content, under another stamp.
    Edited,
    /// Other content, under the same stamp.
    Corrupt,
}

impl fmt::Display for Condition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Ok => "ok",
            Self::New => "new",
            Self::Edited => "edited",
            Self::Corrupt => "corrupt",
        })
    }
}

/// One file's result from [`Hasher::scrub`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Scrubbed {
    /// How the two digests compare.
    pub condition: Condition,
    /// The digest of what was read just now.
    pub digest: Digest,
    /// The digest that was remembered.
    pub expected: Option<Digest>,
}

impl Hasher {
    /// Reads every file of `walk`, and calls `visit` with how it compares, as
    /// [`hash_all`](Hasher::hash_all) would.
    ///
    /// New and edited files are remembered. A corrupt file keeps its good digest, so it is reported
    /// until it is restored or rewritten.
    ///
    /// # Errors
    /// The first that `visit` returns, which ends the walk.
    pub fn scrub<E>(
        &self,
        walk: &Walk,
        mut visit: impl FnMut(&Path, Result<Scrubbed>) -> Result<(), E>,
    ) -> Result<(), E> {
        let (cwd, started) = (working_dir(), self.shared.settings.clock.now());
        let scrub = |path: &Path| self.scrub_file(&store::key_of(&cwd, path), path, started);
        self.each_file(walk, scrub, |entry, scrubbed| visit(&entry.path, scrubbed))
    }

    fn scrub_file(&self, key: &Key, path: &Path, started: i64) -> Result<Scrubbed> {
        let settings = &self.shared.settings;
        // Otherwise a fresh file would have no digest to be compared with next time.
        self.wait_until_settled(Stamp::of(&fs::metadata(path).at(path)?), started);
        let (file, reading) = self.read(path)?;
        let digest = reading.digest;
        let (Some(store), Some(stamp)) = (self.store(), reading.stamp) else {
            return Ok(Scrubbed { condition: Condition::New, digest, expected: None });
        };
        let record = store.get(key);
        let tag = settings
            .xattr
            .then(|| xattr::read_tag(path, self.algorithm, stamp).ok().flatten())
            .flatten();
        let from_tag = tag.map(|tag| (tag.digest, tag.is_current));
        let from_table =
            record.map(|record| (record.digest, settings.trust.accepts(record.stamp, stamp)));
        // Whichever is of the current stamp; of two, the tag.
        let baseline =
            from_table.into_iter().chain(from_tag).max_by_key(|(_, is_current)| *is_current);

        let condition = match baseline {
            None => Condition::New,
            Some((expected, _)) if expected == digest => Condition::Ok,
            Some((_, false)) => Condition::Edited,
            Some((_, true)) => Condition::Corrupt,
        };
        let is_up_to_date = |record: &Record| {
            record.stamp == stamp && record.digest == digest && record.note != Note::Corrupt
        };
        match (condition, record) {
            (Condition::Corrupt, Some(record)) if baseline == from_table => {
                store.put(key, Record { note: Note::Corrupt, ..record });
            }
            (Condition::Corrupt, _) => {}
            (_, Some(record)) if is_up_to_date(&record) && !settings.xattr => {
                store.keep_alive(key, record)
            }
            _ => self.remember(key, &file, &reading),
        }
        Ok(Scrubbed { condition, digest, expected: baseline.map(|(expected, _)| expected) })
    }
}
