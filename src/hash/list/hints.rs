//! What a list most likely means where, taken literally, it does not fit the files.

use std::path::{Path, PathBuf};

use crate::hash::{Algorithm, Digest, Hasher};
use crate::support::sys::{self, bytes_of, path_of};

/// Mismatches that are tried under other algorithms. Each costs another reading.
const MAX_TRIED: usize = 3;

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
pub(crate) struct Suspicion {
    has_matched: bool,
    mismatches: Vec<(PathBuf, Digest)>,
}

impl Suspicion {
    pub(crate) fn note(&mut self, path: &Path, listed: Digest, matches: bool) {
        self.has_matched |= matches;
        if !matches && self.mismatches.len() < MAX_TRIED {
            self.mismatches.push((path.to_owned(), listed));
        }
    }

    pub(crate) fn hint(&self, hasher: &Hasher) -> Option<String> {
        let tried = self.mismatches.iter().filter(|_| !self.has_matched);
        let other = tried.clone().find_map(|(path, listed)| {
            let others = Algorithm::ALL.iter().filter(|other| {
                **other != listed.algorithm() && other.digest_len() == listed.as_bytes().len()
            });
            let fits = |other: &&Algorithm| {
                let found = hasher.with_algorithm(**other).read_stable(path);
                found.is_ok_and(|(_, reading)| reading.digest.as_bytes() == listed.as_bytes())
            };
            Some((others.into_iter().find(fits)?, listed.algorithm()))
        });
        match other {
            Some((other, taken)) => {
                Some(format!("its digests are {other}, not {taken}; use -a {other}"))
            }
            None => tried
                .into_iter()
                .any(|(_, listed)| listed.algorithm() == Algorithm::Sha512)
                .then(|| {
                    "nothing matches as sha512; if it is from b2sum, mtac does not support BLAKE2"
                        .to_owned()
                }),
        }
    }
}
