//! Reading files again to tell corruption from edits.

use std::fmt;
use std::path::Path;

use super::cache::examine::Subject;
use super::cache::record::{Note, Record, key_of};
use super::hasher::working_dir;
use super::parallel::Task;
use super::{Digest, Hasher, Walk, xattr};

use crate::Result;
use crate::support::stamp::Stamp;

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
        let tasks = self.files_of(walk).map(Task::Quick);
        self.workers.in_order(
            tasks,
            |entry| {
                entry.and_then(|path, found| self.scrub_file(&cwd, path, found.stat.stamp, started))
            },
            |entry| visit(&entry.path, entry.found),
        )
    }

    fn scrub_file(&self, cwd: &Path, path: &Path, stamp: Stamp, started: i64) -> Result<Scrubbed> {
        let (settings, key) = (&self.shared.settings, &key_of(cwd, path));
        // Otherwise a fresh file would have no digest to be compared with next time.
        self.wait_until_settled(stamp, started);
        let (file, reading) = self.read(path)?;
        let digest = reading.digest;
        let (Some(store), Some(stat)) = (self.store(), reading.stat) else {
            return Ok(Scrubbed { condition: Condition::New, digest, expected: None });
        };
        let (record, stamp) = (store.get(key), stat.stamp);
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
                if store.is_due(&record) {
                    store.put(key, record);
                }
            }
            _ => _ = self.remember(Subject::new(cwd, path, stat), &file, &reading),
        }
        Ok(Scrubbed { condition, digest, expected: baseline.map(|(expected, _)| expected) })
    }
}
