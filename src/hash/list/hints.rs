//! What a list most likely means where, taken literally, it does not fit the files.

use std::path::{Path, PathBuf};

use crate::escaped;
use crate::hash::{Algorithm, Digest, Hasher};
use crate::support::sys::{self, bytes_of, path_of};

/// The files that are read to confirm one hint.
const MAX_TRIED: usize = 3;

/// How many of a list's paths are tried with another prefix, and in how many directories.
const SAMPLE_LEN: usize = 16;
const MAX_DIRS: usize = 256;

/// The file in `dir` that a name written on Windows stands for, if there is none of that very name.
/// Of a path with a drive letter, the longest end that exists counts. No answer leads out of `dir`.
pub(crate) fn from_windows(dir: &Path, name: &Path) -> Option<PathBuf> {
    let exists = |name: &Path| sys::lstat(&dir.join(name)).is_ok();
    let names: Vec<&[u8]> =
        bytes_of(name).split(|byte| b"\\/".contains(byte)).filter(|name| *name != b".").collect();
    let is_plain = |name: &&[u8]| !matches!(*name, b"" | b"..");
    if !bytes_of(name).contains(&b'\\') || !names.iter().all(is_plain) || exists(name) {
        return None;
    }
    let from = |start: usize| path_of(&names[start..].join(&b'/')).into_owned();
    match names.first()? {
        [_, b':'] => (1..names.len()).map(from).find(|path| exists(path)),
        _ => Some(from(0)),
    }
}

/// Looks for the algorithm of a list in which no digest matches.
#[derive(Default)]
pub(crate) struct AlgorithmHint {
    has_matched: bool,
    mismatches: Vec<(PathBuf, Digest)>,
}

impl AlgorithmHint {
    pub(crate) fn note(&mut self, path: &Path, listed: Digest, matches: bool) {
        self.has_matched |= matches;
        if !matches && self.mismatches.len() < MAX_TRIED {
            self.mismatches.push((path.to_owned(), listed));
        }
    }

    pub(crate) fn hint(&self, hasher: &Hasher) -> Option<String> {
        let mut hint = None;
        for (path, listed) in self.mismatches.iter().filter(|_| !self.has_matched) {
            let (taken, bytes) = (listed.algorithm(), listed.as_bytes());
            let fits = |other: &&Algorithm| {
                let read = || hasher.with_algorithm(**other).read_stable(path);
                **other != taken
                    && other.digest_len() == bytes.len()
                    && read().is_ok_and(|(_, reading)| reading.digest.as_bytes() == bytes)
            };
            if let Some(other) = Algorithm::ALL.iter().find(fits) {
                return Some(format!("its digests are {other}, not {taken}; use -a {other}"));
            } else if taken == Algorithm::Sha512 {
                hint = Some(
                    "nothing matches as sha512; if it is from b2sum, mtac does not support BLAKE2",
                );
            }
        }
        hint.map(str::to_owned)
    }
}

/// Looks for the reason why none of a list's files was found: its paths may start differently.
#[derive(Default)]
pub(crate) struct PrefixHint {
    has_found_any: bool,
    absent: Vec<(PathBuf, Digest)>,
}

impl PrefixHint {
    pub(crate) fn note_found(&mut self) {
        self.has_found_any = true;
    }

    pub(crate) fn note_absent(&mut self, path: &Path, listed: Digest) {
        if self.absent.len() < SAMPLE_LEN {
            self.absent.push((path.to_owned(), listed));
        }
    }

    /// Tries the paths without each leading part that they share, in each of `dirs`. `locate` gives the
    /// file that such a path leads to. Most must be there, and one must have the listed digest.
    pub(crate) fn hint(
        &self,
        hasher: &Hasher,
        dirs: impl IntoIterator<Item = PathBuf>,
        locate: impl Fn(&Path) -> Option<PathBuf>,
    ) -> Option<String> {
        let (first, _) = self.absent.first().filter(|_| !self.has_found_any)?;
        let is_shared =
            |prefix: &&Path| self.absent.iter().all(|(path, _)| path.starts_with(prefix));
        let prefixes = Vec::from_iter(first.ancestors().skip(1).filter(is_shared));
        let try_swap = |prefix: &Path, dir: &Path| {
            let found = Vec::from_iter(self.absent.iter().filter_map(|(listed, digest)| {
                let moved = dir.join(listed.strip_prefix(prefix).ok()?);
                Some((listed, digest, locate(&moved)?, moved))
            }));
            let has_digest = |digest: &Digest, file: &Path| {
                hasher
                    .with_algorithm(digest.algorithm())
                    .hash(file)
                    .is_ok_and(|it| it.digest == *digest)
            };
            let tried = if 2 * found.len() > self.absent.len() { MAX_TRIED } else { 0 };
            let (listed, .., moved) =
                found.iter().take(tried).find(|(_, digest, file, _)| has_digest(digest, file))?;
            let [listed, moved] = [*listed, moved].map(escaped);
            Some(format!("its paths have another prefix: its '{listed}' is '{moved}' here"))
        };
        let mut dirs = [PathBuf::new()].into_iter().chain(dirs).take(MAX_DIRS);
        dirs.find_map(|dir| prefixes.iter().find_map(|prefix| try_swap(prefix, &dir)))
    }
}
