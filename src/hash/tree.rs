//! Hashing every file of a walk.

use std::fs;
use std::path::Path;

use super::algorithm::State;
use super::cache::file::NamedFile;
use super::hasher::working_dir;
use super::outcome::Examined;
use super::parallel::Task;
use super::walk::{Entry, Found, Kind};
use super::{Digest, FileHash, Hasher, Walk};
use crate::error::AtPath;
use crate::support::hex;
use crate::support::sys::{self, bytes_of};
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
        self.examine_all(self.files_of(walk), |Entry { path, found, .. }| match found {
            Ok((_, Some(examined))) => visit(&path, Ok(examined.hash)),
            // Pipes are read here, one at a time, in the order in which their writers expect it.
            Ok((_, None)) => visit(&path, self.hash_stream(&path)),
            Err(error) => visit(&path, Err(error)),
        })
    }

    /// The regular files of `walk`, its roots that are pipes or devices, and its errors.
    pub(crate) fn files_of<'a>(&self, walk: &'a Walk) -> impl Iterator<Item = Entry> + use<'a> {
        walk.entries(self).filter_map(|entry| match entry.found.as_ref().map(|found| found.kind) {
            Ok(Kind::Dir | Kind::Link) => None,
            Ok(Kind::Special) => entry.is_root().then_some(entry),
            Ok(Kind::Loop) => {
                Some(entry.and_then(|path, _| Err(Error::invalid("symbolic link loop").at(path))))
            }
            Ok(Kind::File) | Err(_) => Some(entry),
        })
    }

    /// Gives `deliver` each entry in order, with its digest if it is a regular file.
    pub(crate) fn examine_all<E>(
        &self,
        entries: impl Iterator<Item = Entry>,
        deliver: impl FnMut(Entry<(Found, Option<Examined>)>) -> Result<(), E>,
    ) -> Result<(), E> {
        let cwd = working_dir();
        let tasks = entries.map(|entry| {
            let cached = match entry.found {
                Ok(Found { kind: Kind::File, stat, .. }) => {
                    match self.quick_lookup(NamedFile::new(&cwd, &entry.path, stat)) {
                        None => return Task::reading(stat.data.size, entry),
                        cached => cached,
                    }
                }
                _ => None,
            };
            Task::Done(entry.and_then(|_, found| Ok((found, cached))))
        });
        let examine = |path: &Path, found: Found| {
            Ok((found, Some(self.examine(NamedFile::new(&cwd, path, found.stat))?)))
        };
        self.workers.in_order(tasks, |entry| entry.and_then(examine), deliver)
    }

    /// One digest for the regular files and symbolic links of `walk`, by their paths below the root,
    /// so it does not depend on where the tree is. Modes, times and empty directories do not count.
    /// FORMAT.md defines it.
    ///
    /// # Errors
    /// If anything in the tree cannot be read: there is no digest of part of a tree.
    pub fn hash_tree(&self, walk: &Walk) -> Result<Digest> {
        let describe = |path: &Path, (found, examined): (Found, Option<Examined>)| match found.kind
        {
            Kind::Link | Kind::Loop => {
                let target = fs::read_link(sys::exact(path)).at(path)?;
                Ok(Some((b"l ", self.algorithm.digest(sys::with_slashes(bytes_of(&target))))))
            }
            _ => Ok(examined.map(|file| (b"f ", file.hash.digest))),
        };
        let (mut state, mut line) = (State::new(self.algorithm), Vec::new());
        self.examine_all(walk.entries(self), |entry| {
            let entry = entry.and_then(describe);
            if let Ok(Some((letter, digest))) = entry.found {
                line.clear();
                line.extend(letter);
                hex::push(&mut line, digest.as_bytes());
                line.push(b' ');
                line.extend(bytes_of(&*entry.relative()));
                line.push(0);
                state.update(&line);
            }
            entry.found.map(drop)
        })?;
        Ok(state.finish())
    }
}
