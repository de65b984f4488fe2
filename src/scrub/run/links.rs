//! Reading a file once, however many of its names a scrub comes to.

use std::collections::HashMap;
use std::fs::File;
use std::path::Path;
use std::sync::Mutex;

use crate::Result;
use crate::hash::read::Reading;
use crate::hash::{Algorithm, Hasher};
use crate::support::stat::{Stat, Version};
use crate::support::sync::lock;

/// How many digests are kept. In a hard-linked backup every file has names that the scrub never sees.
const MAX_FILES: usize = 1 << 15;

/// What opening a file costs, in bytes read.
const OPENING: u64 = 4096;

struct Kept {
    reading: Reading,
    names_left: u32,
}

impl Kept {
    /// The work that keeping this digest can still save.
    fn worth(&self) -> u64 {
        self.reading.size.saturating_add(OPENING).saturating_mul(self.names_left.into())
    }
}

/// The readings that other names may still need, by the file's version and identity.
#[derive(Default)]
pub(super) struct Readings(Mutex<HashMap<(Version, u64, Algorithm), Kept>>);

impl Readings {
    /// As [`Hasher::write_back_and_read`], for a file that is open. If `is_settled`, its other names reuse the reading.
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
            return hasher.write_back_and_read(path);
        };
        // A second name of the file waits here, and then finds the first one's reading.
        let _turn = hasher.shared.turns.take(stat);
        let key = (stat.version(), identity, hasher.algorithm());
        let kept = lock(&self.0).remove(&key);
        let ((open, reading), names) = match kept {
            Some(Kept { reading, names_left }) => ((open, reading), names_left),
            None => (hasher.write_back_and_read(path)?, stat.links),
        };
        let is_same = reading.stat.is_some_and(|read| read.version() == stat.version());
        if names > 1 && is_same && is_settled(&reading) {
            let mut files = lock(&self.0);
            if files.len() >= MAX_FILES {
                let mut worths = Vec::from_iter(files.values().map(Kept::worth));
                let median = *worths.select_nth_unstable(MAX_FILES / 2).1;
                files.retain(|_, kept| kept.worth() > median);
            }
            files.insert(key, Kept { reading, names_left: names - 1 });
        }
        Ok((open, reading))
    }
}
