//! Leaving checkpoints for other processes, and deciding whether one can be resumed from.

use std::path::Path;
use std::time::Duration;

use super::History;
use super::checkpoints::{self, Table, Warrant};
use super::versions::Series;
use crate::hash::Algorithm;
use crate::hash::prefix::Checkpoint;
use crate::support::clock;
use crate::support::stamp::Stamp;
use crate::support::sync::lock;

/// A file as it is now: its identity and its stamp.
pub(crate) type Sighting = (u64, Stamp);

impl History {
    fn with_checkpoints<T>(
        &self,
        path: &Path,
        algorithm: Algorithm,
        work: impl FnOnce(&mut Table, Series) -> T,
    ) -> T {
        let table = &mut lock(&self.state).checkpoints;
        table.refresh();
        work(table, Series::of(path, algorithm))
    }

    /// Adds checkpoints, and keeps those before that suit a file of `end` bytes. None counts until
    /// the next [`History::warrant`].
    pub(crate) fn add_checkpoints(
        &self,
        path: &Path,
        algorithm: Algorithm,
        inode: u64,
        added: &[Checkpoint],
        end: u64,
    ) {
        self.with_checkpoints(path, algorithm, |table, series| {
            checkpoints::update(table, series, inode, added, end)
        });
    }

    /// Lets the checkpoints count until the file's older bytes have been trusted for `recheck`.
    pub(crate) fn warrant(
        &self,
        path: &Path,
        algorithm: Algorithm,
        (identity, stamp): Sighting,
        trusted_for: Duration,
        recheck: Duration,
    ) {
        let since = self.settings.clock.now().saturating_sub(clock::nanos(trusted_for));
        let warrant = Warrant { identity, stamp, since, lasts: clock::nanos(recheck) };
        self.with_checkpoints(path, algorithm, |table, series| warrant.put(table, series));
    }

    /// The last checkpoint before `end`, if its warrant holds for the file that `look` sees.
    ///
    /// What is seen is kept, since the watcher may have stopped. Otherwise growth, before or after,
    /// would hide a change without any.
    pub(crate) fn checkpoint_before(
        &self,
        path: &Path,
        algorithm: Algorithm,
        end: u64,
        recheck: Duration,
        look: impl FnOnce() -> Option<Sighting>,
    ) -> Option<Checkpoint> {
        // The look comes second, or a busy watcher's warrant could be of a longer file.
        let warrant =
            self.with_checkpoints(path, algorithm, |table, series| Warrant::get(table, series))?;
        let lasts = warrant.lasts.min(clock::nanos(recheck));
        let is_in_force =
            (0..lasts).contains(&self.settings.clock.now().saturating_sub(warrant.since));
        let (_, stamp) = look().filter(|(identity, _)| *identity == warrant.identity)?;
        let has_only_grown = stamp == warrant.stamp || stamp.size > warrant.stamp.size;
        let checkpoint = self.with_checkpoints(path, algorithm, |table, series| {
            // A watcher that has written meanwhile knows better.
            if stamp != warrant.stamp && Warrant::get(table, series) == Some(warrant) {
                if has_only_grown {
                    Warrant { stamp, ..warrant }.put(table, series);
                } else {
                    Warrant::remove(table, series);
                }
            }
            checkpoints::last_before(table, series, stamp.inode, end)
        });
        if let Err(error) = self.save() {
            log::warn!("{error}");
        }
        checkpoint.filter(|_| is_in_force && has_only_grown)
    }
}
