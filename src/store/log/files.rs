//! Publishing index files, and removing the files that are no longer needed.

use std::io::{self, Write};

use super::Log;
use crate::engine::Header;
use crate::store::format::names::Name;
use crate::store::format::record::{self, SEAL, Subject};
use crate::store::index::Plan;
use crate::store::index::node::{ENTRY_LEN, Node};
use crate::store::snag::{Attempt, Snag};
use crate::support::faults::{self, Step};
use crate::support::{publish, sys};

impl Log {
    /// Puts the tail into a new root.
    pub(super) fn checkpoint(&mut self) -> Attempt<()> {
        let Some(id) = self.known.id else { return Ok(()) };
        // Reading starts where the index ends, which must be in a file that has begun.
        if record::offset_of(self.known.end) == 0 || self.known.index.tail_len() == 0 {
            return Ok(());
        }
        let plan = self.known.index.checkpoint(&self.dir, id, self.known.end)?;
        // An index file that outlived its records in a power cut would mean damage.
        self.sync()?;
        self.publish(plan)
    }

    pub(super) fn wants_relief(&self) -> Attempt<bool> {
        Ok(self.limits.has_room_for_a_tree() && self.known.index.needs_relief(&self.dir)?)
    }

    /// Takes a step of pushing the index down. False if none was due.
    pub(super) fn relieve_index(&mut self) -> Attempt<bool> {
        let plan = self.limits.has_room_for_a_tree().then(|| self.known.index.relief(&self.dir));
        plan.transpose()?.flatten().map_or(Ok(false), |plan| self.publish(plan).map(|()| true))
    }

    fn publish(&mut self, Plan { label, from, entries }: Plan) -> Attempt<()> {
        let like = self.known.head.as_ref().ok_or(Snag::Outdated)?.stat;
        let len = (Header::LEN + entries.len() * ENTRY_LEN) as u64;
        if self.disk_len() + len > self.limits.hard_size() {
            return Err(Snag::Io(io::Error::other("the bound leaves no room for an index file")));
        }
        Node::write(&self.dir, label, from, &entries, &like)?;
        self.known.index.forget(label.slice);
        self.known.listing.put(label.name(), len);
        self.take_up_listing();
        Ok(self.sweep()?)
    }

    /// Removes the files that others have made needless, oldest first.
    pub(super) fn sweep(&mut self) -> io::Result<()> {
        let (listing, base) = (&self.known.listing, self.known.index.base());
        let needless = Vec::from_iter(listing.names().filter(|name| match *name {
            Name::Data(number) => number < record::file_of(base),
            Name::Index(slice, to) => to <= base || listing.index_of(slice) != Some(to),
            Name::Flushed(_) => false,
        }));
        if needless.iter().any(|name| matches!(name, Name::Data(_))) {
            // The moved values must be safe before their first copies go.
            self.sync()?;
        }
        std::mem::take(&mut self.known.listing.litter)
            .iter()
            .for_each(|path| _ = publish::remove_if_orphan(path, false));
        if !needless.is_empty() {
            needless.iter().for_each(|name| _ = self.remove(*name));
            self.known.listing.files.retain(|(name, _)| !needless.contains(name));
            self.take_up_listing();
        }
        Ok(())
    }

    /// Returns whether the file is gone.
    pub(super) fn remove(&self, name: Name) -> bool {
        let path = self.path(name);
        if !self.may_write || faults::before(Step::Remove).is_err() {
            return false;
        }
        if matches!(name, Name::Data(number) if number >= self.head_number()) {
            // Another process may still be appending to it, and so learns to move on.
            let seal = Subject::control(SEAL, 0).to_bytes();
            let _ = sys::open_to_append(&path).and_then(|mut file| file.write(&seal));
        }
        sys::remove_file(&path).err().is_none_or(|cause| cause.kind() == io::ErrorKind::NotFound)
    }
}
