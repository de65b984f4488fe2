//! Making an older value go when the write that should have replaced it has failed.

use hashbrown::HashMap;

use super::{Known, Log};
use crate::store::format::names::Name;
use crate::store::format::record::{self, HEADER_LEN, Kind, Subject};
use crate::store::snag::{Attempt, Snag};

/// Past this many, all of the store is hidden instead, so that memory stays bounded.
const MAX_HIDDEN: usize = 100_000;

/// Removals that are not in the log yet. They hold in this process, and are written before all else.
#[derive(Default)]
pub(super) struct Hidden {
    removals: HashMap<u64, Subject>,
    is_everything: bool,
}

impl Hidden {
    #[inline]
    pub(super) fn hides(&self, hash: u64) -> bool {
        self.is_everything || (!self.removals.is_empty() && self.removals.contains_key(&hash))
    }
}

impl Log {
    /// Sees to it that what `removal` removes is gone, by whatever means are left.
    pub(in crate::store) fn forget(&mut self, removal: Subject) {
        if self.persist(|log| log.remove_by_force(&removal)).is_ok() || self.hidden.is_everything {
            return;
        }
        self.epoch += 1;
        self.hidden.removals.insert(removal.hash(), removal);
        if self.hidden.removals.len() > MAX_HIDDEN {
            self.hidden = Hidden { is_everything: true, ..Hidden::default() };
        }
    }

    /// False if there is no record that `removal` could remove.
    pub(in crate::store) fn may_have(&self, removal: &Subject) -> Attempt<bool> {
        Ok(self.known.index.find(&self.dir, removal.hash())?.is_some())
    }

    pub(in crate::store) fn append_removal(&mut self, removal: &Subject) -> Attempt<()> {
        self.make_room(HEADER_LEN as u64)?;
        self.append(|_, records| {
            removal.append_to(records, 0, &[]);
            Ok(())
        })
    }

    fn remove_by_force(&mut self, removal: &Subject) -> Attempt<()> {
        let last = match removal.kind {
            Kind::Clear => self.known.listing.data().next().map(|_| self.known.end),
            _ => self.find(removal)?.map(|found| found.address),
        };
        let Some(last) = last else { return Ok(()) };
        match self.append_removal(removal) {
            // Removing files takes no space, and makes some.
            Err(Snag::Io(cause)) => self.remove_oldest(record::file_of(last)).ok_or(cause)?,
            appended => return appended,
        }
        Err(Snag::Outdated)
    }

    /// Removes the oldest data file, which is not after number `last`.
    fn remove_oldest(&mut self, last: u32) -> Option<()> {
        let (oldest, _) = self.known.listing.data().next().filter(|(oldest, _)| *oldest <= last)?;
        self.remove(Name::Data(oldest)).then(|| self.known = Known::default())
    }

    #[inline]
    pub(in crate::store) fn write_hidden(&mut self) -> Attempt<()> {
        if self.hidden.is_everything {
            while self.known.listing.data().next().is_some() {
                let refused = std::io::Error::from(std::io::ErrorKind::PermissionDenied);
                self.remove_oldest(u32::MAX).ok_or(refused)?;
                self.look()?;
            }
        } else if !self.hidden.removals.is_empty() {
            self.append(|log, records| {
                log.hidden.removals.values().for_each(|removal| removal.append_to(records, 0, &[]));
                Ok(())
            })?;
        } else {
            return Ok(());
        }
        (self.hidden, self.epoch) = (Hidden::default(), self.epoch + 1);
        Ok(())
    }
}
