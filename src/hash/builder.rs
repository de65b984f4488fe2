//! The settings of a hasher.

use std::path::{Path, PathBuf};

use super::{Algorithm, Trust};
use crate::support::clock::Clock;
use crate::support::paths::make_absolute;

const MAX_JOBS: usize = 1024;

/// Builds a [`Hasher`](super::Hasher).
#[derive(Clone, Debug)]
#[must_use]
pub struct HasherBuilder {
    pub(crate) algorithm: Algorithm,
    pub(crate) cache_dir: Option<PathBuf>,
    pub(crate) cache: bool,
    pub(crate) trust: Trust,
    pub(crate) xattr: bool,
    pub(crate) wait_to_tag: bool,
    pub(crate) jobs: usize,
    pub(crate) clock: Clock,
}

impl Default for HasherBuilder {
    fn default() -> Self {
        Self {
            algorithm: Algorithm::default(),
            cache_dir: None,
            cache: true,
            trust: Trust::default(),
            xattr: false,
            wait_to_tag: false,
            jobs: 0,
            clock: Clock::default(),
        }
    }
}

impl HasherBuilder {
    /// The hash function. SHA-256 by default.
    pub fn algorithm(self, algorithm: Algorithm) -> Self {
        Self { algorithm, ..self }
    }

    /// Keeps digests between runs, in `hashes/` under `dir`. By default they stay in memory.
    /// [`cache_dir`](crate::cache_dir) gives the usual place.
    pub fn cache_dir(self, dir: impl AsRef<Path>) -> Self {
        Self { cache_dir: Some(make_absolute(dir.as_ref())), ..self }
    }

    /// Whether to use any cache. On by default. Off, every file is read, and neither the table nor
    /// attributes are touched.
    pub fn cache(self, cache: bool) -> Self {
        Self { cache, ..self }
    }

    /// What must be unchanged for a digest in the table to be used. [`Trust::Strict`] by default.
    pub fn trust(self, trust: Trust) -> Self {
        Self { trust, ..self }
    }

    /// Whether to keep digests in each file's [attributes](super::xattr), and in the table only
    /// where that fails. Off by default, because attributes miss an edit that restores the mtime.
    pub fn xattr(self, xattr: bool) -> Self {
        Self { xattr, ..self }
    }

    /// Whether to wait for a fresh file's second to pass and for its bytes to reach the disk, so that it
    /// can be tagged. Off by default.
    ///
    /// Only files written before the hasher was built are waited for, so the waiting for the clock is
    /// over about a second after that.
    pub fn wait_to_tag(self, wait_to_tag: bool) -> Self {
        Self { wait_to_tag, ..self }
    }

    pub(crate) fn waits_to_tag(&self) -> bool {
        self.cache && self.xattr && self.wait_to_tag
    }

    /// The number of threads that read files, at most 1024. The default, 0, means one a processor.
    pub fn jobs(self, jobs: usize) -> Self {
        Self { jobs: jobs.min(MAX_JOBS), ..self }
    }

    pub(super) fn write_back(&self) -> WriteBack {
        if !self.cache {
            WriteBack::Never
        } else if self.waits_to_tag() || self.trust == Trust::SizeAndMtime {
            // A workspace that is restored before each run is always dirty, so it would never be cached.
            WriteBack::Always
        } else {
            WriteBack::IfQuick
        }
    }
}

/// When a reading waits for a file's dirty pages to be written back.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum WriteBack {
    /// The digest will not be remembered.
    Never,
    /// For a few small files. For the others the digest is not remembered, which costs a later miss.
    IfQuick,
    /// Remembering the digest is the purpose of the reading.
    Always,
}
