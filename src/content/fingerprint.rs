//! Turning inputs into a key.

use std::hash::{DefaultHasher, Hash, Hasher as _};
use std::path::Path;
use std::{env, fs};

use super::inputs::Part;
use super::key::Framed;
use super::{Inputs, ResultKey};
use crate::error::AtPath;
use crate::hash::{Entry, Hasher, Kind, Walk, working_dir};
use crate::support::stamp::Stamp;
use crate::support::sys::{self, bytes_of};
use crate::{Error, Result};

/// The state of some inputs at one moment.
#[derive(PartialEq, Eq)]
pub(super) struct Fingerprint {
    pub(super) key: ResultKey,
    pub(super) parts: Vec<(String, ResultKey)>,
    /// Not part of the key. It shows a file that was changed and changed back meanwhile.
    stamps: u64,
}

impl Fingerprint {
    pub(super) fn take(inputs: &Inputs, hasher: &Hasher) -> Result<Self> {
        let (cwd, mut stamps) = (working_dir(), DefaultHasher::new());
        let mut parts = vec![("the caching program".to_owned(), digest_executable(hasher)?)];
        let mut key = Framed::default();
        key.add("mtac result key 1");
        key.add(parts[0].1.as_bytes());
        for (name, part) in &inputs.parts {
            let (kind, digest) = match part {
                Part::Bytes(digest) => ("bytes", *digest),
                Part::Files(walk) => ("files", digest_files(walk, hasher, &cwd, &mut stamps)?),
            };
            [kind.as_bytes(), name.as_bytes(), digest.as_bytes()]
                .iter()
                .for_each(|piece| key.add(piece));
            parts.push((name.clone(), digest));
        }
        Ok(Self { key: key.finish(), parts, stamps: stamps.finish() })
    }

    /// Whether the inputs are still as they were.
    pub(super) fn holds(&self, inputs: &Inputs, hasher: &Hasher) -> bool {
        Self::take(inputs, hasher).is_ok_and(|now| now == *self)
    }
}

fn digest_executable(hasher: &Hasher) -> Result<ResultKey> {
    let name = env::current_exe()
        .map_err(|cause| Error::from(cause).context("cannot find the running executable"))?;
    let examined = hasher.examine_alias(&name, sys::running_executable(&name))?;
    Ok(Framed::of([examined.ok_or_else(|| not_a_file(&name))?.hash.digest]))
}

fn digest_files(
    walk: &Walk,
    hasher: &Hasher,
    cwd: &Path,
    stamps: &mut DefaultHasher,
) -> Result<ResultKey> {
    let describe = |entry: &Entry, kind| -> Result<(ResultKey, Option<Stamp>)> {
        let path = &entry.path;
        let framed = |kind: &[u8], content: &[u8]| Framed::of([kind, bytes_of(path), content]);
        Ok(match kind {
            Kind::File => {
                let file = hasher.examine(cwd, path)?.ok_or_else(|| not_a_file(path))?;
                (
                    framed(
                        if file.is_executable { b"x" } else { b"f" },
                        file.hash.digest.as_bytes(),
                    ),
                    file.stamp,
                )
            }
            Kind::Dir => (framed(b"d", b""), None),
            Kind::Link | Kind::Loop => (
                framed(
                    b"l",
                    bytes_of(&fs::canonicalize(path).or_else(|_| fs::read_link(path)).at(path)?),
                ),
                None,
            ),
            // Reading a pipe would take its content from the computation.
            Kind::Special if entry.is_root() => return Err(not_a_file(path)),
            Kind::Special => (framed(b"s", b""), None),
        })
    };
    let mut digest = Framed::default();
    hasher.each_entry(walk.entries(hasher.cache_dir()), describe, |_, described| {
        described.map(|(entry, stamp)| {
            digest.add(entry.as_bytes());
            stamp.hash(stamps);
        })
    })?;
    Ok(digest.finish())
}

fn not_a_file(path: &Path) -> Error {
    Error::invalid("not a regular file or a directory").at(path)
}
