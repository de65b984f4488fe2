//! Finding the way again when files have gone or are damaged.

use std::io;

use super::Log;
use crate::store::format::names::{Name, Slice};
use crate::store::listing::Listing;
use crate::store::snag::{Attempt, Snag};
use crate::support::sys;

/// Other processes would have to get in the way this often in a row for a call to fail.
const MAX_SNAGS: usize = 100;

impl Log {
    /// Does `work` on a log that is up to date, and again after mending whatever snags it.
    #[inline]
    pub(in crate::store) fn persist<T>(
        &mut self,
        mut work: impl FnMut(&mut Self) -> Attempt<T>,
    ) -> io::Result<T> {
        let (mut snags, mut last) = (0, None);
        loop {
            let is_due = !self.known.is_loaded || sys::coarse_millis() >= self.next_look;
            let snag = match (if is_due { self.look() } else { Ok(()) }).and_then(|()| work(self)) {
                Ok(done) => return Ok(done),
                Err(snag) => snag,
            };
            snags += 1;
            self.mend(snag, &mut last, snags == MAX_SNAGS)?;
        }
    }

    /// A listing that another process's work runs through can look like damage, but only once. So
    /// damage is acted on if it was the `last` snag too.
    #[cold]
    fn mend(&mut self, snag: Snag, last: &mut Option<Snag>, gives_up: bool) -> io::Result<()> {
        self.next_look = 0;
        match (&snag, last.take()) {
            (Snag::Io(_), _) => return Err(snag.into()),
            _ if gives_up => {
                self.start_afresh();
                return Err(snag.into());
            }
            (Snag::Outdated, _) => {}
            (Snag::BadIndex, Some(Snag::BadIndex)) => self.discard_index(),
            (Snag::BadData(number), Some(Snag::BadData(before))) if *number == before => {
                self.condemn(before);
            }
            _ => {
                self.start_afresh();
                *last = Some(snag);
            }
        }
        Ok(())
    }

    fn discard_index(&mut self) {
        log::warn!("{}: the index is damaged, and is made again", crate::escaped(&self.dir));
        let listing = self.start_afresh();
        for name in listing.names().filter(|name| matches!(name, Name::Index(..))) {
            if !self.remove(name) {
                self.distrusted = listing.index_of(Slice::ALL).unwrap_or(0);
            }
        }
    }

    /// Gives up all that lies before the end of a data file.
    fn condemn(&mut self, number: u32) {
        let path = self.path(Name::Data(number));
        log::warn!("{}: damaged, so it and all before it are dropped", crate::escaped(&path));
        let listing = self.start_afresh();
        let after_all = || listing.names().map(Name::file).max().unwrap_or(0).max(number) + 1;
        let later = listing.data().map(|(later, _)| later).find(|later| *later > number);
        let next = later.unwrap_or_else(after_all);
        self.condemned = Some(next);
        if self.may_write {
            self.start_over_at(next, &listing);
        }
    }

    /// Removes all before the data file `next`. Returns whether the data among that is gone.
    pub(super) fn start_over_at(&self, next: u32, listing: &Listing) -> bool {
        // First, so that the numbers go on and no writer takes the store for a new one.
        let is_made = self.create_data(next, listing).is_ok();
        let mut is_gone = true;
        for name in listing.names().filter(|name| name.file() < next) {
            is_gone &= self.remove(name) || !matches!(name, Name::Data(_));
        }
        if is_gone && !is_made {
            // There may be room for it now.
            let _ = self.create_data(next, &Listing::default());
        }
        is_gone
    }
}
