//! States of the hash inside append-only files, from which any process can finish a digest.
//!
//! A checkpoint takes the bytes before it on trust. So it may be used only while its file has a
//! [`Lease`], which the watcher grants, and which ends after the recheck time or when the file does
//! anything but grow.

use std::path::Path;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::versions::Series;
use crate::hash::prefix::{BLOCK_LEN, Checkpoint, HashedPrefix};
use crate::hash::{Algorithm, CacheMap};
use crate::support::clock::{self, Clock};
use crate::support::stat::StatData;
use crate::{Key, Token, TokenBuilder};

/// The gap between checkpoints is at most a block, or twice this fraction of the way to the end.
const DENSITY: u64 = 16;

/// A file as it is now: its identity and its stat data.
pub(crate) type FileState = (u64, StatData);

/// Both maps are keyed as the file's current version is. A lease is renewed at every append, so it is
/// kept apart from the checkpoints, which are much longer.
#[derive(Debug)]
pub(crate) struct Checkpoints {
    /// The file's inode number, and its checkpoints in order.
    lists: CacheMap<(u64, Vec<Checkpoint>)>,
    leases: CacheMap<Lease>,
    clock: Clock,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
struct Lease {
    identity: u64,
    /// The file's stat data when it was last seen.
    stat_data: [u8; StatData::LEN],
    /// Since when its older bytes have been taken on trust, in nanoseconds since the epoch.
    since: i64,
    /// The recheck time of the watcher.
    lasts: i64,
}

impl Checkpoints {
    pub(super) fn open(cache_dir: Option<&Path>, clock: Clock) -> Self {
        let token = HashedPrefix::state_samples()
            .fold(Token::builder().part("mtac checkpoints 2"), TokenBuilder::part)
            .build();
        Self {
            lists: CacheMap::open(cache_dir, "checkpoints", token),
            leases: CacheMap::open(cache_dir, "checkpoint leases", token),
            clock,
        }
    }

    pub(crate) fn remove(&self, key: &Key) {
        self.leases.remove(key);
        self.lists.remove(key);
    }

    /// The file's lease, brought up to date with its `present_state`. It is removed, and `None` is
    /// returned, if the file has changed without growing.
    fn check_lease(
        &self,
        key: Key,
        present_state: impl FnOnce() -> Option<FileState>,
    ) -> Option<Lease> {
        // The file is asked second, or a busy watcher's lease could be of a longer file than was seen.
        let lease = self.leases.get(&key)?;
        let (_, now) = present_state().filter(|(identity, _)| *identity == lease.identity)?;
        let before = StatData::from_bytes(&lease.stat_data);
        if now == before {
            return Some(lease);
        }
        let renewed =
            (now.size > before.size).then_some(Lease { stat_data: now.to_bytes(), ..lease });
        match renewed {
            // A watcher that has written meanwhile has seen a later state.
            _ if self.leases.get(&key) != Some(lease) => {}
            Some(renewed) => self.leases.insert(key, renewed),
            None => self.leases.remove(&key),
        }
        renewed
    }

    /// Adds checkpoints, and keeps the earlier ones that suit a file with this stat data.
    pub(crate) fn add(
        &self,
        path: &Path,
        algorithm: Algorithm,
        StatData { inode, size, .. }: StatData,
        added: Vec<Checkpoint>,
    ) {
        let Some(first_added) = added.first().map(|added| added.offset) else { return };
        let key = key_of(path, algorithm);
        let (_, mut list) = self.lists.get(&key).filter(|(of, _)| *of == inode).unwrap_or_default();
        list.retain(|kept| kept.offset < first_added && is_worth_keeping(kept.offset, size));
        list.extend(added);
        self.lists.insert(key, (inode, list));
    }

    /// Lets the checkpoints be used until the file's older bytes have been trusted for `recheck`.
    pub(crate) fn grant_lease(
        &self,
        path: &Path,
        algorithm: Algorithm,
        (identity, stat_data): FileState,
        trusted_for: Duration,
        recheck: Duration,
    ) {
        let since = self.clock.now().saturating_sub(clock::nanos(trusted_for));
        let (stat_data, lasts) = (stat_data.to_bytes(), clock::nanos(recheck));
        let lease = Lease { identity, stat_data, since, lasts };
        self.leases.insert(key_of(path, algorithm), lease);
    }

    /// The last checkpoint before `end`, if the lease holds for the file's `present_state`.
    pub(crate) fn last_before(
        &self,
        path: &Path,
        algorithm: Algorithm,
        end: u64,
        recheck: Duration,
        present_state: impl FnOnce() -> Option<FileState>,
    ) -> Option<Checkpoint> {
        let key = key_of(path, algorithm);
        let lease = self.check_lease(key, present_state)?;
        let age = self.clock.now().saturating_sub(lease.since);
        let (inode, list) = self.lists.get(&key)?;
        let holds = (0..lease.lasts.min(clock::nanos(recheck))).contains(&age)
            && inode == StatData::from_bytes(&lease.stat_data).inode;
        list.into_iter().rfind(|checkpoint| holds && checkpoint.offset < end)
    }

    /// Updates or ends the file's leases, since the watcher may have stopped. Otherwise later growth
    /// would hide a change that came without any.
    pub(crate) fn check_leases(&self, path: &Path, present_state: impl Fn() -> Option<FileState>) {
        for &algorithm in Algorithm::ALL {
            self.check_lease(key_of(path, algorithm), &present_state);
        }
    }
}

/// Checkpoints thin out with their distance from the end, so a file of any size has few.
pub(crate) fn is_worth_keeping(offset: u64, end: u64) -> bool {
    let spacing = (offset & offset.wrapping_neg()).max(BLOCK_LEN);
    offset < end && (end - offset) / DENSITY < spacing
}

pub(crate) fn key_of(path: &Path, algorithm: Algorithm) -> Key {
    Series::of(path, algorithm).current
}
