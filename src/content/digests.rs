//! Where a key gets the digests of files, and that of the running program.

use std::env;
use std::sync::{Arc, OnceLock};

use super::ResultKey;
use super::key::KeyHasher;
use crate::error::AtPath;
use crate::hash::{Hasher, NamedFile};
use crate::support::sys;
use crate::{Error, Result};

#[derive(Clone, Debug)]
pub(super) struct DigestSource {
    pub(super) hasher: Hasher,
    /// Taken only once, because an upgrade replaces the file while the old program runs on.
    pub(super) executable: Arc<OnceLock<ResultKey>>,
}

impl DigestSource {
    pub(super) fn of_running_executable(&self) -> Result<ResultKey> {
        let Self { hasher, executable } = self;
        if let Some(digest) = executable.get() {
            return Ok(*digest);
        }
        let name = env::current_exe()
            .map_err(|cause| Error::from(cause).context("cannot find the running executable"))?;
        let path = sys::running_executable(&name);
        let file = hasher.examine(NamedFile::aliased(&name, path, sys::stat(path).at(path)?))?;
        // Outside Linux the file may already be a later version. Adding the header that is in memory
        // keeps this version's results from being stored under that version's keys.
        let digest = KeyHasher::of([file.hash.digest.as_bytes(), &sys::loaded_header()]);
        Ok(*executable.get_or_init(|| digest))
    }
}
