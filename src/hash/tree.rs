//! Hashing every file of a walk.

use std::fs;
use std::path::Path;

use super::algorithm::State;
use super::hasher::working_dir;
use super::walk::{Entry, Kind};
use super::{Digest, FileHash, Hasher, Walk};
use crate::error::AtPath;
use crate::support::hex;
use crate::support::sys::bytes_of;
use crate::{Error, Result};

impl Hasher {
    /// Hashes the files of `walk` in parallel, and calls `visit` with each, in order and on this
    /// thread. A file or directory that cannot be read is passed as an error, and the walk goes on.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # std::fs::write(dir.path().join("a"), "four")?;
    /// use mtac::hash::{Hasher, Walk};
    ///
    /// let mut total = 0;
    /// Hasher::new().hash_all(&Walk::new(&dir), |_path, file| {
    ///     total += file?.size;
    ///     Ok::<(), mtac::Error>(())
    /// })?;
    /// assert_eq!(total, 4);
    /// # Ok::<(), mtac::Error>(())
    /// ```
    ///
    /// # Errors
    /// The first that `visit` returns, which ends the walk.
    pub fn hash_all<E>(
        &self,
        walk: &Walk,
        mut visit: impl FnMut(&Path, Result<FileHash>) -> Result<(), E>,
    ) -> Result<(), E> {
        let cwd = working_dir();
        let examine = |path: &Path| self.examine(&cwd, path);
        self.each_file(walk, examine, |entry, examined| match examined {
            Ok(Some(examined)) => visit(&entry.path, Ok(examined.hash)),
            // Pipes are read here, one at a time, in the order in which their writers expect it.
            Ok(None) if entry.is_root() => visit(&entry.path, self.hash_stream(&entry.path)),
            Ok(None) => Ok(()),
            Err(error) => visit(&entry.path, Err(error)),
        })
    }

    /// Runs `work` in parallel on each root and regular file of `walk`.
    pub(super) fn each_file<T: Send, E>(
        &self,
        walk: &Walk,
        work: impl Fn(&Path) -> Result<T> + Sync,
        deliver: impl FnMut(Entry, Result<T>) -> Result<(), E>,
    ) -> Result<(), E> {
        let is_wanted = |entry: &Entry| match entry.kind {
            Ok(Kind::Dir | Kind::Link) => false,
            Ok(Kind::Special) => entry.is_root(),
            Ok(Kind::File | Kind::Loop) | Err(_) => true,
        };
        let work = |entry: &Entry, kind| match kind {
            Kind::Loop => Err(Error::invalid("symbolic link loop").at(&entry.path)),
            _ => work(&entry.path),
        };
        self.each_entry(walk.entries(self.cache_dir()).filter(is_wanted), work, deliver)
    }

    /// Runs `work` in parallel on each entry, and gives `deliver` the entry with its outcome, in
    /// order. The outcome of an entry that is an error is that error.
    pub(crate) fn each_entry<T: Send, E>(
        &self,
        entries: impl Iterator<Item = Entry>,
        work: impl Fn(&Entry, Kind) -> Result<T> + Sync,
        mut deliver: impl FnMut(Entry, Result<T>) -> Result<(), E>,
    ) -> Result<(), E> {
        let work =
            |mut entry: Entry| (entry.take_kind().and_then(|kind| work(&entry, kind)), entry);
        self.workers.in_order(entries, work, |(outcome, entry)| deliver(entry, outcome))
    }

    /// One digest for the regular files and symbolic links of `walk`, by their paths below the root,
    /// so it does not depend on where the tree is. Modes, times and empty directories do not count.
    /// FORMAT.md defines it.
    ///
    /// # Errors
    /// If anything in the tree cannot be read: there is no digest of part of a tree.
    pub fn hash_tree(&self, walk: &Walk) -> Result<Digest> {
        let cwd = working_dir();
        let describe = |Entry { path, .. }: &Entry, kind| match kind {
            Kind::Dir | Kind::Special => Ok(None),
            Kind::Link | Kind::Loop => {
                let target = fs::read_link(path).at(path)?;
                Ok(Some((b"l ", self.algorithm.digest(bytes_of(&target)))))
            }
            Kind::File => Ok(self.examine(&cwd, path)?.map(|file| (b"f ", file.hash.digest))),
        };
        let (mut state, mut line) = (State::new(self.algorithm), Vec::new());
        self.each_entry(walk.entries(self.cache_dir()), describe, |entry, described| {
            if let Some((letter, digest)) = described? {
                line.clear();
                line.extend(letter);
                hex::push(&mut line, digest.as_bytes());
                line.push(b' ');
                line.extend(bytes_of(entry.relative()));
                line.push(0);
                state.update(&line);
            }
            Ok::<(), Error>(())
        })?;
        Ok(state.finish())
    }
}
