//! Which file systems' stat data can vouch for content.

use std::collections::HashSet;
use std::path::Path;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use crate::escaped;
use crate::support::stat::{Ctime, NANOS_PER_SECOND, Stat, StatData, Volume};
use crate::support::sync::lock;
use crate::support::sys;

/// The `log` target of the warning, given once for each file system, that its files are read every
/// time because their stat data vouch for nothing.
pub const UNCACHED_LOG_TARGET: &str = "mtac::hash::uncached";

/// Device numbers, and on older kernels mount ids, are reused, so an answer is not kept for good.
const MAX_AGE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(crate) struct Volumes {
    by_device_and_mount: Mutex<hashbrown::HashMap<(u64, u64), (Volume, Instant)>>,
    warned: Mutex<HashSet<u64>>,
}

impl Volumes {
    pub(super) fn of(&self, path: &Path, stat: &Stat) -> Option<Volume> {
        let is_recent = |(_, asked): &(Volume, Instant)| asked.elapsed() < MAX_AGE;
        let place = (stat.device, stat.mount);
        let known = lock(&self.by_device_and_mount).get(&place).copied();
        if let Some((volume, _)) = known.filter(is_recent) {
            return Some(volume);
        }
        let volume = sys::volume_of(path, stat).ok()?;
        // The path may lead to another disk by now, and the answer would then be about that one.
        sys::stat(path).ok().filter(|now| (now.device, now.mount) == place)?;
        let mut volumes = lock(&self.by_device_and_mount);
        if volumes.len() == volumes.capacity() {
            volumes.retain(|_, known| is_recent(known));
        }
        volumes.insert(place, (volume, Instant::now()));
        Some(volume)
    }

    /// The file's volume, if its stat data there can vouch for its content.
    pub(crate) fn vouching(&self, path: &Path, stat: &Stat) -> Option<Volume> {
        // What Windows gives where a file system has no ids.
        let has_id = !matches!(stat.data.inode, 0 | u64::MAX);
        self.of(path, stat).filter(|volume| has_id && vouches(volume.ctime, stat.data))
    }

    pub(super) fn warn_once(&self, path: &Path, stat: &Stat) {
        if lock(&self.warned).insert(stat.device) {
            log::warn!(
                target: UNCACHED_LOG_TARGET,
                "{}: timestamps on this mount cannot vouch for content, so its files are read every time",
                escaped(path)
            );
        }
    }
}

fn vouches(ctime: Ctime, stat_data: StatData) -> bool {
    // A ctime from the kernel is almost never a whole second, and one from an image's builder always is.
    let is_fine = stat_data.ctime % NANOS_PER_SECOND != 0;
    match ctime {
        Ctime::Real { allows_whole_seconds } => is_fine || allows_whole_seconds,
        Ctime::Unproven => is_fine && stat_data.ctime > stat_data.mtime,
        Ctime::MadeUp => false,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_server_must_show_a_ctime_of_its_own() {
        let second = NANOS_PER_SECOND;
        for (mtime, ctime, expected) in
            [(5, 5, false), (5, 0, false), (7, 5, false), (5, second, false), (5, second + 1, true)]
        {
            let stat_data = StatData { mtime, ctime, ..StatData::default() };
            assert_eq!(vouches(Ctime::Unproven, stat_data), expected, "{stat_data:?}");
        }
    }
}
