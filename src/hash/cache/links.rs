//! Reading a file that has several names only once.

use std::collections::HashSet;
use std::sync::{Condvar, Mutex, PoisonError};

use crate::Key;
use crate::support::stat::Stat;
use crate::support::sync::lock;

/// The key of the one record that all of a file's names share.
pub(super) fn key_of(volume: u64, stat: &Stat) -> Key {
    Key::from_name(
        [*b"inode\0\0\0", volume.to_be_bytes(), stat.data.inode.to_be_bytes()].as_flattened(),
    )
}

/// The files that are being read, by device and inode.
#[derive(Default)]
pub(crate) struct Turns {
    taken: Mutex<HashSet<(u64, u64)>>,
    ended: Condvar,
}

pub(crate) struct Turn<'a>(&'a Turns, (u64, u64));

impl Turns {
    /// Waits until no other thread is reading the file.
    pub(crate) fn take(&self, stat: &Stat) -> Option<Turn<'_>> {
        if stat.links < 2 {
            return None;
        }
        let file = (stat.device, stat.data.inode);
        let taken = self.ended.wait_while(lock(&self.taken), |taken| taken.contains(&file));
        taken.unwrap_or_else(PoisonError::into_inner).insert(file);
        Some(Turn(self, file))
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        lock(&self.0.taken).remove(&self.1);
        self.0.ended.notify_all();
    }
}
