//! Making an older value go when the write that should have replaced it has failed.

use hashbrown::HashMap;

use super::Log;
use crate::store::format::names::{Name, Slice};
use crate::store::format::record::{HEADER_LEN, Kind, Subject};
use crate::store::snag::{Attempt, Snag};
use crate::support::sys;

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

    /// Files have gone without a record. Until there is one, a stopped process may still bring values
    /// back from them, so no key is certainly absent.
    fn has_unrecorded_loss(&self) -> bool {
        self.known.recorded_floor < self.known.index.base()
    }

    fn record_loss(&mut self) -> Attempt<()> {
        while self.has_unrecorded_loss() {
            self.append(|log, records| {
                log.add_floor(log.known.floor, records);
                Ok(())
            })?;
        }
        Ok(())
    }

    fn remove_by_force(&mut self, removal: &Subject) -> Attempt<()> {
        self.catch_up()?;
        let is_needed = match removal.kind {
            Kind::Clear => !matches!(self.has_values(removal.map), Ok(false)),
            _ => !matches!(self.find(removal), Ok(None)),
        };
        if !self.has_begun() || !is_needed && !self.has_unrecorded_loss() {
            return Ok(());
        }
        match self.record_loss().and_then(|()| self.append_removal(removal)) {
            // Removing files takes no space, and makes some. Descriptors come back by themselves.
            Err(Snag::Io(cause)) if !sys::lacks_descriptors(&cause) => {
                self.remove_oldest().ok_or(cause)?
            }
            appended => return appended,
        }
        Err(Snag::Outdated)
    }

    /// It may go through the whole index, which costs less than giving up other maps' values in vain.
    fn has_values(&self, map: u64) -> Attempt<bool> {
        let (mut slices, mut is_found) = (Slice::all_of(self.depth()), false);
        while let Some(slice) = slices.next().filter(|_| !is_found) {
            self.visit_any_age(slice, Some(map), |_| is_found = true)?;
        }
        Ok(is_found)
    }

    fn has_begun(&self) -> bool {
        self.known.id.is_some()
    }

    fn remove_oldest(&mut self) -> Option<()> {
        let listing = &self.known.listing;
        let (oldest, _) = listing.data().next()?;
        let is_gone = match listing.data().nth(1) {
            Some(_) => self.remove(Name::Data(oldest)),
            None => self.start_over_at(oldest + 1, listing),
        };
        is_gone.then(|| drop(self.start_afresh()))
    }

    pub(in crate::store) fn has_hidden(&self) -> bool {
        self.hidden.is_everything || !self.hidden.removals.is_empty()
    }

    /// What must be in the log before any other change.
    #[inline]
    pub(in crate::store) fn write_hidden(&mut self) -> Attempt<()> {
        self.record_loss()?;
        if self.hidden.is_everything {
            while self.has_begun() {
                let refused = std::io::Error::from(std::io::ErrorKind::PermissionDenied);
                self.remove_oldest().ok_or(refused)?;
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
