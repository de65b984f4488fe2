//! Making sure that a file has no dirty pages before its digest is taken.
//!
//! Stat data does not vouch for a dirty page. A program that has the page mapped can write to it again
//! without moving a timestamp, and a power cut can lose the page and keep the timestamps. Once it has
//! been written back, the next write through a mapping faults, which moves them.

use std::fs::File;
use std::path::Path;
use std::sync::atomic::Ordering;

use super::freshness::vouches_from;
use crate::hash::Hasher;
use crate::hash::builder::WriteBack;
use crate::support::stat::Stat;
use crate::support::sys;

/// Writing a small file back takes as long as hashing 10 to 25 of them, so a hasher does it only for
/// this many files, with this much waiting in each. That covers what a person has edited since the last
/// run, and leaves a tree that was just unpacked to the kernel.
const MAX_QUICK_FILES: u64 = 16;
const MAX_QUICK_LEN: u64 = 1 << 20;

/// What was true just before the first byte of a file was read.
#[derive(Clone, Copy)]
pub(crate) struct ReadStart {
    pub(crate) time: i64,
    /// The file is known to have had no dirty pages.
    pub(crate) is_clean: bool,
}

impl Hasher {
    /// The first step of every reading whose digest may be remembered. `stat` is of the open `file`.
    pub(crate) fn start_reading(&self, path: &Path, file: &File, stat: &Stat) -> ReadStart {
        // The time comes first, so that a page that gets dirty after the test has a later timestamp.
        let time = self.shared.settings.clock.now();
        sys::wait_for_writes(file);
        let is_clean = match self.write_back {
            WriteBack::Never => false,
            WriteBack::IfQuick if time < vouches_from(stat.data) => false,
            _ => stat.data.size == 0 || self.make_clean(path, file, stat),
        };
        ReadStart { time, is_clean }
    }

    fn make_clean(&self, path: &Path, file: &File, stat: &Stat) -> bool {
        let is_overlay = self.shared.volumes.of(path, stat).is_none_or(|volume| volume.is_overlay);
        let count_one = || self.shared.quick_write_backs.fetch_add(1, Ordering::Relaxed);
        let may_wait_for = |len| {
            self.write_back == WriteBack::Always
                || (len <= MAX_QUICK_LEN && count_one() < MAX_QUICK_FILES)
        };
        // Where the system cannot tell, the file is most likely clean, and writing it back costs little.
        let dirty_len = sys::dirty_len(file, stat, is_overlay);
        dirty_len == Some(0)
            || (dirty_len.is_none_or(may_wait_for) && sys::write_back(file, is_overlay).is_ok())
    }
}
