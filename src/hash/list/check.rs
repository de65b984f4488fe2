//! Checking files against a checksum list.

use std::path::{Path, PathBuf};
use std::{fs, io};

use super::hints::{AlgorithmHint, PrefixHint, from_windows};
use super::lookalikes::{DiskSearch, Misspellings};
use super::{Line, List};
use crate::hash::hasher::working_dir;
use crate::hash::parallel::Task;
use crate::hash::{FileHash, Hasher};
use crate::support::sys;
use crate::{Error, Result};

/// What [`Hasher::check`] found for one line.
#[derive(Debug)]
#[non_exhaustive]
pub enum Verdict {
    /// The file has the listed digest.
    Match(PathBuf),
    /// The file has another.
    Mismatch(PathBuf),
    /// The file could not be hashed.
    Unreadable(PathBuf, Error),
    /// The line with this number is not a checksum line.
    Malformed(u64),
    /// After the last line: why some failed, in words, if the list is of another algorithm, has
    /// another prefix on its paths, or spells names otherwise than the disk does.
    Hint(String),
}

impl Hasher {
    /// Checks each line of `list` with the line's own algorithm, in parallel, and calls `visit` in
    /// the order of the list. The path `-` means standard input. A name with backslashes that does
    /// not exist is taken as one from Windows.
    ///
    /// To verify the bytes and not the cache, build the hasher with
    /// [`cache(false)`](crate::hash::HasherBuilder::cache).
    ///
    /// # Errors
    /// If the list cannot be read, or the first that `visit` returns.
    pub fn check<E: From<Error>>(
        &self,
        mut list: List<'_>,
        mut visit: impl FnMut(Verdict) -> Result<(), E>,
    ) -> Result<(), E> {
        let (cwd, stdin) = (working_dir(), Path::new("-"));
        let examine = |line: Result<Line>| {
            let examined = match &line {
                Ok(Line::Entry(digest, path)) if path != stdin => {
                    self.with_algorithm(digest.algorithm()).examine_path(&cwd, path)
                }
                _ => Ok(None),
            };
            (line, examined)
        };
        let tasks = list.by_ref().map(|line| match line {
            Ok(Line::Entry(digest, path)) => {
                let path = from_windows(Path::new(""), &path).unwrap_or(path);
                Task::reading(
                    sys::stat(&path).map_or(0, |stat| stat.data.size),
                    Ok(Line::Entry(digest, path)),
                )
            }
            _ => Task::Quick(line),
        });
        let (mut algorithm_hint, mut prefix_hint) =
            (AlgorithmHint::default(), PrefixHint::default());
        let (mut search, mut misspellings) = (DiskSearch::default(), Misspellings::default());
        self.workers.in_order(tasks, examine, |(line, examined)| {
            let (expected, path) = match line? {
                Line::Entry(expected, path) => (expected, path),
                Line::Malformed(number) => return visit(Verdict::Malformed(number)),
            };
            let hasher = self.with_algorithm(expected.algorithm());
            let found: Result<FileHash> = examined.and_then(|examined| match examined {
                Some(examined) => Ok(examined.hash),
                None if path == stdin => {
                    hasher.hash_reader(io::stdin()).map_err(|error| error.at(stdin))
                }
                None => hasher.hash_stream(&path),
            });
            match &found {
                Ok(found) => {
                    algorithm_hint.note(&path, expected, found.digest == expected);
                    prefix_hint.note_found();
                }
                Err(error) if error.io_error().is_some_and(sys::is_absent) => {
                    search.explain(&path, &mut misspellings);
                    prefix_hint.note_absent(&path, expected);
                }
                Err(_) => {}
            }
            visit(match found {
                Ok(found) if found.digest == expected => Verdict::Match(path),
                Ok(_) => Verdict::Mismatch(path),
                Err(error) => Verdict::Unreadable(path, error),
            })
        })?;
        // The files may be beside the list, or in a directory that has been renamed.
        let subdirs = std::iter::once(".").flat_map(fs::read_dir).flatten().flatten();
        let subdirs =
            subdirs.map(|entry| PathBuf::from(entry.file_name())).filter(|it| it.is_dir());
        let dirs = list.name.parent().map(Path::to_owned).into_iter().chain(subdirs);
        list.lacking_algorithm()
            .into_iter()
            .chain(algorithm_hint.hint(self))
            .chain(prefix_hint.hint(self, dirs, |path| path.is_file().then(|| path.to_owned())))
            .chain(misspellings.hints())
            .map(Verdict::Hint)
            .try_for_each(visit)
    }
}
