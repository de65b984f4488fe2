//! The store's files as they were at one moment.

use std::path::{Path, PathBuf};
use std::{fs, io};

use super::format::names::{Name, Slice};
use super::format::record::Address;
use crate::support::publish;
use crate::support::sys::bytes_of;

#[derive(Default)]
pub(super) struct Listing {
    /// With their lengths, in order.
    pub(super) files: Vec<(Name, u64)>,
    pub(super) drafts: Vec<PathBuf>,
}

impl Listing {
    /// A directory that is not there is an empty store.
    pub(super) fn of(dir: &Path) -> io::Result<Self> {
        let mut listing = Self::default();
        let entries = match fs::read_dir(dir) {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => return Ok(listing),
            entries => entries?,
        };
        for entry in entries {
            let entry = entry?;
            let text = entry.file_name();
            if let Some(name) = text.to_str().and_then(Name::parse) {
                let file = entry.metadata().ok().filter(fs::Metadata::is_file);
                listing.files.extend(file.map(|file| (name, file.len())));
            } else if publish::is_draft_name(bytes_of(&text)) {
                listing.drafts.push(entry.path());
            }
        }
        listing.files.sort_unstable();
        Ok(listing)
    }

    /// Notes a file that this process has made or seen grow.
    pub(super) fn put(&mut self, name: Name, len: u64) {
        match self.files.binary_search_by_key(&name, |file| file.0) {
            Ok(at) => self.files[at].1 = len,
            Err(at) => self.files.insert(at, (name, len)),
        }
    }

    pub(super) fn names(&self) -> impl DoubleEndedIterator<Item = Name> {
        self.files.iter().map(|(name, _)| *name)
    }

    /// The number and length of each data file.
    pub(super) fn data(&self) -> impl DoubleEndedIterator<Item = (u32, u64)> {
        self.files.iter().filter_map(|(name, len)| match name {
            Name::Data(number) => Some((*number, *len)),
            _ => None,
        })
    }

    /// How far the newest index file of `slice` reaches.
    pub(super) fn index_of(&self, slice: Slice) -> Option<Address> {
        let after = self.files.partition_point(|(name, _)| *name <= Name::Index(slice, u64::MAX));
        match self.files[..after].last()?.0 {
            Name::Index(found, address) if found == slice => Some(address),
            _ => None,
        }
    }

    /// The log was on the disk up to here, so one that ends earlier is damaged.
    pub(super) fn durable(&self) -> Address {
        let reach = |name| match name {
            Name::Data(_) => 0,
            Name::Index(_, address) | Name::Flushed(address) => address,
        };
        self.names().map(reach).max().unwrap_or(0)
    }
}

pub(super) fn path_in(dir: &Path, name: Name) -> PathBuf {
    dir.join(name.to_string())
}
