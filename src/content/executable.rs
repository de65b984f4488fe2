//! The running program, which is part of every key.

use std::env;
use std::sync::{Arc, OnceLock};

use super::ResultKey;
use super::key::KeyHasher;
use crate::error::AtPath;
use crate::hash::{Hasher, NamedFile};
use crate::support::sys;
use crate::{Error, Result};

/// The digest is taken only once, because an upgrade replaces the file while the old program runs on.
#[derive(Clone, Debug, Default)]
pub(super) struct Executable(Arc<OnceLock<ResultKey>>);

impl Executable {
    pub(super) fn digest(&self, hasher: &Hasher) -> Result<ResultKey> {
        if let Some(digest) = self.0.get() {
            return Ok(*digest);
        }
        let name = env::current_exe()
            .map_err(|cause| Error::from(cause).context("cannot find the running executable"))?;
        let path = sys::running_executable(&name);
        let file = hasher.examine(NamedFile::aliased(&name, path, sys::stat(path).at(path)?))?;
        // Outside Linux the file may already be a later version. Adding the header that is in memory
        // keeps this version's results from being stored under that version's keys.
        let digest = KeyHasher::of([file.hash.digest.as_bytes(), &sys::loaded_header()]);
        Ok(*self.0.get_or_init(|| digest))
    }
}
