//! Leaving checkpoints for other processes, and deciding whether one can be resumed from.

use std::path::Path;
use std::time::Duration;

use super::History;
use super::checkpoints::{self, Table, Warrant};
use super::versions::Series;
use crate::hash::Algorithm;
use crate::hash::prefix::Checkpoint;
use crate::support::clock;
use crate::support::stat::StatData;
use crate::support::sync::lock;

/// A file as it is now: its identity and its stat data.
pub(crate) type Sighting = (u64, StatData);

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
        (identity, stat_data): Sighting,
        trusted_for: Duration,
        recheck: Duration,
    ) {
        let since = self.settings.clock.now().saturating_sub(clock::nanos(trusted_for));
        let warrant = Warrant { identity, stat_data, since, lasts: clock::nanos(recheck) };
        self.with_checkpoints(path, algorithm, |table, series| warrant.put(table, series));
    }

    /// The last checkpoint before `end`, if its warrant holds for the file that `look` sees.
    pub(crate) fn checkpoint_before(
        &self,
        path: &Path,
        algorithm: Algorithm,
        end: u64,
        recheck: Duration,
        look: impl FnOnce() -> Option<Sighting>,
    ) -> Option<Checkpoint> {
        let warrant = self.review(path, algorithm, look)?;
        let age = self.settings.clock.now().saturating_sub(warrant.since);
        let checkpoint = self.with_checkpoints(path, algorithm, |table, series| {
            checkpoints::last_before(table, series, warrant.stat_data.inode, end)
        });
        checkpoint.filter(|_| (0..warrant.lasts.min(clock::nanos(recheck))).contains(&age))
    }

    /// Keeps what `look` sees of a file, since the watcher may have stopped. Otherwise growth, before
    /// or after, would hide a change without any.
    pub(crate) fn note_sighting(&self, path: &Path, look: impl Fn() -> Option<Sighting>) {
        Algorithm::ALL.iter().for_each(|algorithm| _ = self.review(path, *algorithm, &look));
    }

    /// Brings the warrant up to what `look` sees, and gives it if the file has only grown.
    fn review(
        &self,
        path: &Path,
        algorithm: Algorithm,
        look: impl FnOnce() -> Option<Sighting>,
    ) -> Option<Warrant> {
        // The look comes second, or a busy watcher's warrant could be of a longer file.
        let warrant =
            self.with_checkpoints(path, algorithm, |table, series| Warrant::get(table, series))?;
        let (_, stat_data) = look().filter(|(identity, _)| *identity == warrant.identity)?;
        if stat_data == warrant.stat_data {
            return Some(warrant);
        }
        let renewed =
            (stat_data.size > warrant.stat_data.size).then_some(Warrant { stat_data, ..warrant });
        self.with_checkpoints(path, algorithm, |table, series| match renewed {
            // A watcher that has written meanwhile knows better.
            _ if Warrant::get(table, series) != Some(warrant) => {}
            Some(renewed) => renewed.put(table, series),
            None => Warrant::remove(table, series),
        });
        if let Err(error) = self.save() {
            log::warn!("{error}");
        }
        renewed
    }
}
