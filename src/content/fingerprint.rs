//! Turning inputs into a key.

use std::hash::{DefaultHasher, Hash, Hasher as _};
use std::path::Path;
use std::{env, fs};

use super::inputs::Part;
use super::key::Framed;
use super::{Inputs, ResultKey};
use crate::error::AtPath;
use crate::hash::{Hasher, Kind, Subject, Walk};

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
        let mut stamps = DefaultHasher::new();
        let mut parts = vec![("the caching program".to_owned(), digest_executable(hasher)?)];
        let mut key = Framed::default();
        key.add("mtac result key 1");
        key.add(parts[0].1.as_bytes());
        for (name, part) in &inputs.parts {
            let (kind, digest) = match part {
                Part::Bytes(digest) => ("bytes", *digest),
                Part::Files(walk) => ("files", digest_files(walk, hasher, &mut stamps)?),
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
    let path = sys::running_executable(&name);
    let examined = hasher.examine(Subject::aliased(&name, path, sys::stat(path).at(path)?))?;
    Ok(Framed::of([examined.hash.digest]))
}

fn digest_files(walk: &Walk, hasher: &Hasher, stamps: &mut DefaultHasher) -> Result<ResultKey> {
    let mut digest = Framed::default();
    hasher.examine_all(walk.entries(hasher), |entry| {
        let (is_root, path) = (entry.is_root(), &entry.path);
        let (found, examined) = entry.found?;
        let mut add = |kind: &[u8], content: &[u8]| {
            [kind, bytes_of(path), content].iter().for_each(|part| digest.add(part))
        };
        match (found.kind, examined) {
            (_, Some(file)) => {
                add(
                    if found.stat.mode & 0o111 != 0 { b"x" } else { b"f" },
                    file.hash.digest.as_bytes(),
                );
                file.stat.map(|stat| stat.stamp).hash(stamps);
            }
            (Kind::Dir, _) => add(b"d", b""),
            (Kind::Link | Kind::Loop, _) => add(
                b"l",
                bytes_of(&fs::canonicalize(path).or_else(|_| fs::read_link(path)).at(path)?),
            ),
            // Reading a pipe would take its content from the computation.
            _ if is_root => return Err(not_a_file(path)),
            _ => add(b"s", b""),
        }
        Ok(())
    })?;
    Ok(digest.finish())
}

fn not_a_file(path: &Path) -> Error {
    Error::invalid("not a regular file or a directory").at(path)
}
