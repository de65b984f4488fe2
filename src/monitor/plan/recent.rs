//! Whether a replica's copy of a volatile file is recent enough.

use std::fs::File;
use std::path::Path;
use std::time::Duration;

use super::replica::ReplicaFile;
use crate::Result;
use crate::error::AtPath;
use crate::hash::prefix::HashedPrefix;
use crate::hash::{Algorithm, Digest, Hasher, NamedFile};
use crate::monitor::history::checkpoints::FileState;
use crate::monitor::volatile::Volatility;
use crate::monitor::{History, Version};
use crate::support::clock;
use crate::support::stat::Stat;
use crate::support::sys::{self, Links};

pub(super) enum Comparison {
    InSync,
    /// With the reason, if the history could not be of use.
    Changed(Option<String>),
}

pub(super) struct VolatileFile<'a> {
    /// It has the algorithm of the replica's digest.
    pub(super) hasher: Hasher,
    pub(super) history: &'a History,
    pub(super) volatility: Volatility,
    pub(super) recheck: Duration,
    pub(super) cwd: &'a Path,
    pub(super) path: &'a Path,
    pub(super) stat: Stat,
}

impl VolatileFile<'_> {
    pub(super) fn compare(&self, held: ReplicaFile) -> Result<Comparison> {
        let size = self.stat.data.size;
        // A current version that was recorded long ago may only show that its recorder has stopped.
        let is_kept_up = |version: &Version| {
            version.superseded.is_some() || self.history.is_recent(version.recorded)
        };
        let is_accepted = |versions: &[Version]| {
            versions.iter().any(|version| version.digest == held.digest && is_kept_up(version))
        };
        // The history comes first, because it spares reading a large file that has just changed.
        let mut versions = self.versions(self.hasher.algorithm());
        let is_whole = held.size.is_none_or(|held| held == size);
        if is_accepted(&versions) || (is_whole && self.starts_with(held.digest, size)?) {
            return Ok(Comparison::InSync);
        }
        let is_outdated = |version: &&Version| {
            !is_kept_up(version) && (version.size != size || version.digest == held.digest)
        };
        if let Some(outdated) = versions.iter().find(is_outdated) {
            versions = self.supersede(outdated.digest);
        }
        let shortest = versions.iter().map(|version| version.size).min().unwrap_or(size);
        let prefix_len = held.size.filter(|held| (shortest..size).contains(held));
        if is_accepted(&versions)
            || prefix_len.map_or(Ok(false), |len| self.starts_with(held.digest, len))?
        {
            return Ok(Comparison::InSync);
        }
        Ok(Comparison::Changed(self.why_history_cannot_help(held, &versions)))
    }

    fn versions(&self, algorithm: Algorithm) -> Vec<Version> {
        self.history.versions(self.path, algorithm)
    }

    /// The recorder is behind, or dead. Starting the window now keeps it from lasting for good.
    fn supersede(&self, outdated: Digest) -> Vec<Version> {
        let (algorithm, ago) =
            (outdated.algorithm(), clock::now().saturating_sub(self.stat.data.ctime));
        self.history.update(self.path, algorithm, None, ago, |current| current == Some(outdated));
        let saved = self.history.save().inspect_err(|error| log::warn!("{error}"));
        saved.map_or(Vec::new(), |()| self.versions(algorithm))
    }

    /// Whether the file's first `len` bytes have this digest.
    fn starts_with(&self, digest: Digest, len: u64) -> Result<bool> {
        let (file, stat) = sys::open_regular(self.path, Links::Follow).at(self.path)?;
        let (named, algorithm) = (NamedFile::new(self.cwd, self.path, stat), digest.algorithm());
        if let Some(cached) = (len == stat.data.size).then(|| self.hasher.lookup(named)).flatten() {
            return Ok(cached.hash.digest == digest);
        }
        let state = || state_of(&self.hasher, self.path, &file);
        let checkpoints = &self.history.checkpoints;
        let checkpoint = (self.volatility == Volatility::AppendOnly)
            .then(|| checkpoints.last_before(self.path, algorithm, len, self.recheck, state))
            .flatten();
        let resumed =
            checkpoint.and_then(|checkpoint| HashedPrefix::resume(algorithm, &checkpoint, &file));
        let mut prefix = resumed.unwrap_or_else(|| HashedPrefix::new(algorithm));
        // Only the digest of a whole file can be remembered.
        let start =
            (prefix.len() == 0 && len == stat.data.size && !sys::is_synthetic(&file, &stat))
                .then(|| self.hasher.start_reading(self.path, &file, &stat));
        if !prefix.extend(&self.hasher, &file, len, drop).map_err(|error| error.at(self.path))? {
            return Ok(false);
        }
        if let Some(start) = start {
            prefix
                .remember_if_unchanged(&self.hasher, named, &file, start)
                .map_err(|error| error.at(self.path))?;
        }
        Ok(prefix.digest() == digest)
    }

    fn why_history_cannot_help(&self, held: ReplicaFile, versions: &[Version]) -> Option<String> {
        if let Some(status) = self.history.trouble() {
            return Some(format!("the history is unusable: {status}"));
        }
        if !versions.is_empty() {
            let why = "the list has no sizes, so a copy counts only if it ends where a recorded version does; `mtac hash --json` gives them";
            return held.size.is_none().then(|| why.to_owned());
        }
        Some(match Algorithm::ALL.iter().find(|other| !self.versions(**other).is_empty()) {
            Some(other) => format!("the history has {other} digests, but the list has {}", held.digest.algorithm()),
            None => "the history has no recent version; no watcher seems to record it in this cache directory".to_owned(),
        })
    }
}

/// Compares an append-only file with its leases, whatever the replica holds of it.
pub(super) fn check_leases(hasher: &Hasher, history: &History, path: &Path) {
    let state = || state_of(hasher, path, &sys::open_regular(path, Links::Follow).ok()?.0);
    history.checkpoints.check_leases(path, state);
}

fn state_of(hasher: &Hasher, path: &Path, file: &File) -> Option<FileState> {
    // A write moves the timestamps before the size, which would look like a change without growth.
    sys::wait_for_writes(file);
    let now = sys::fstat(file).ok()?;
    Some((hasher.identity(path, Some(file), &now)?, now.data))
}
