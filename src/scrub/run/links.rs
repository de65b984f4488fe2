//! Reading a file once, however many of its names a scrub comes to.

use std::collections::HashMap;
use std::fs::File;
use std::path::Path;
use std::sync::{Arc, Mutex};

use crate::Result;
use crate::hash::read::Reading;
use crate::hash::{Algorithm, Hasher};
use crate::support::stat::{Stat, Version};
use crate::support::sync::lock;

/// How many digests are kept. In a hard-linked backup every file has names that the scrub never sees.
const MAX_FILES: usize = 1 << 15;

/// What opening a file costs, in bytes read.
const OPENING: u64 = 4096;

struct Shared {
    reading: Arc<Mutex<Option<Reading>>>,
    names_left: u32,
    size: u64,
}

impl Shared {
    /// The work that keeping this digest can still save.
    fn worth(&self) -> u64 {
        self.size.saturating_add(OPENING).saturating_mul(self.names_left.into())
    }
}

/// The readings that other names may still need, by the file's version and identity.
#[derive(Default)]
pub(super) struct Readings(Mutex<HashMap<(Version, u64, Algorithm), Shared>>);

impl Readings {
    /// As [`Hasher::read`], for a file that is open. If `is_settled`, its other names reuse the reading.
    pub(super) fn read_once(
        &self,
        hasher: &Hasher,
        path: &Path,
        open: File,
        stat: &Stat,
        is_settled: impl Fn(&Reading) -> bool,
    ) -> Result<(File, Reading)> {
        // Where the file system makes stat data up, equal inode numbers do not mean one file.
        let volume = hasher.shared.volumes.vouching(path, stat);
        let Some(identity) = volume.and_then(|_| hasher.identity(path, Some(&open), stat)) else {
            return hasher.read(path);
        };
        let shared = self.visit((stat.version(), identity, hasher.algorithm()), stat);
        let mut shared = lock(&shared);
        if let Some(reading) = *shared {
            return Ok((open, reading));
        }
        let (open, reading) = hasher.read(path)?;
        let is_same = reading.stat.is_some_and(|read| read.version() == stat.version());
        *shared = (is_same && is_settled(&reading)).then_some(reading);
        Ok((open, reading))
    }

    fn visit(&self, key: (Version, u64, Algorithm), stat: &Stat) -> Arc<Mutex<Option<Reading>>> {
        let mut files = lock(&self.0);
        if files.len() >= MAX_FILES {
            let mut worths = Vec::from_iter(files.values().map(Shared::worth));
            let median = *worths.select_nth_unstable(MAX_FILES / 2).1;
            files.retain(|_, shared| shared.worth() > median);
        }
        let new =
            || Shared { reading: Arc::default(), names_left: stat.links, size: stat.data.size };
        let shared = files.entry(key).or_insert_with(new);
        let reading = Arc::clone(&shared.reading);
        shared.names_left = shared.names_left.saturating_sub(1);
        if shared.names_left == 0 {
            files.remove(&key);
        }
        reading
    }
}
