//! The store's files, listed while other processes make and remove them.
//!
//! Reading a directory takes time, and may pass over a file that comes or goes meanwhile. And a writer
//! that was held up may make a data file anew that has long been removed: a *ghost*, which stays empty.

use std::path::{Path, PathBuf};
use std::{fs, io};

use super::format::names::{Name, Slice};
use super::format::record::Address;
use crate::support::faults::{self, Step};
use crate::support::publish;
use crate::support::stat::FileKind;
use crate::support::sys::{self, bytes_of};

/// Other processes would have to remove a file amid this many passes in a row for a listing to fail.
const MAX_PASSES: usize = 100;

/// A directory that other files keep changing is taken to have no data after this many.
const MAX_EMPTY_PASSES: usize = 8;

#[derive(Default)]
pub(super) struct Listing {
    /// With their lengths, in order.
    pub(super) files: Vec<(Name, u64)>,
    /// Temporary files and ghosts.
    pub(super) litter: Vec<PathBuf>,
}

/// What a pass over the directory says of the data files.
enum Data {
    /// None is lacking that was there from the pass until now.
    Complete,
    /// None with any content was seen.
    Unseen,
    /// A file that was seen has gone.
    Gone,
}

impl Listing {
    /// A directory that is not there is an empty store.
    pub(super) fn of(dir: &Path) -> io::Result<Self> {
        let mut stat_data_before = None;
        for pass in 1..=MAX_PASSES {
            let (mut listing, mut names) = (Self::default(), Vec::new());
            let entries = match fs::read_dir(dir) {
                Err(cause) if cause.kind() == io::ErrorKind::NotFound => return Ok(listing),
                entries => entries?,
            };
            for entry in entries {
                let text = entry?.file_name();
                if let Some(name) = text.to_str().and_then(Name::parse) {
                    names.push(name);
                } else if publish::is_temp_file_name(bytes_of(&text)) {
                    listing.litter.push(dir.join(text));
                }
            }
            match listing.fill(dir, names)? {
                Data::Complete => return Ok(listing),
                Data::Unseen => {
                    let stat_data = Some(sys::stat(dir)?.data);
                    if stat_data == stat_data_before || pass >= MAX_EMPTY_PASSES {
                        return Ok(listing);
                    }
                    stat_data_before = stat_data;
                }
                Data::Gone => {}
            }
        }
        Err(super::snag::Snag::Outdated.into())
    }

    /// Takes in the files of these `names`, and the data files that belong between and beside them.
    fn fill(&mut self, dir: &Path, mut names: Vec<Name>) -> io::Result<Data> {
        // Newest first: a file that is found empty after a later one was seen is no new one.
        names.sort_unstable_by(|a, b| b.cmp(a));
        for name in names {
            // What has taken its place may not be among the names. Or it is no file, and not ours.
            if !self.add(dir, name)? && sys::lstat(&path_in(dir, name)).is_err() {
                return Ok(Data::Gone);
            }
        }
        let Some((newest, _)) = self.data().rfind(|(_, len)| *len > 0) else {
            return Ok(Data::Unseen);
        };
        self.add_run(dir, (0..newest).rev())?;
        self.add_run(dir, newest + 1..u32::MAX)?;
        // Files go oldest first, so while this one is there, none after it has gone.
        if len_of(dir, Name::Data(newest))?.is_none_or(|len| len == 0) {
            return Ok(Data::Gone);
        }
        let ghosts = self.data().take_while(|(_, len)| *len == 0).count();
        self.litter.extend(self.files.drain(..ghosts).map(|(name, _)| path_in(dir, name)));
        Ok(Data::Complete)
    }

    /// Takes in the data files of these numbers, up to the first that is not there.
    fn add_run(&mut self, dir: &Path, numbers: impl Iterator<Item = u32>) -> io::Result<()> {
        for name in numbers.map(Name::Data) {
            if self.files.binary_search_by_key(&name, |file| file.0).is_err()
                && !self.add(dir, name)?
            {
                break;
            }
        }
        Ok(())
    }

    /// Returns whether the file is there.
    fn add(&mut self, dir: &Path, name: Name) -> io::Result<bool> {
        Ok(len_of(dir, name)?.inspect(|len| self.put(name, *len)).is_some())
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

/// `None` if there is no such regular file.
fn len_of(dir: &Path, name: Name) -> io::Result<Option<u64>> {
    faults::before(Step::Read)?;
    match sys::lstat(&path_in(dir, name)) {
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(None),
        stat => stat.map(|stat| (stat.kind == FileKind::File).then_some(stat.data.size)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_data_file_leads_to_all_and_a_ghost_to_none() {
        let dir = tempfile::tempdir().unwrap();
        for (number, bytes) in [(2, ""), (4, ""), (5, "a"), (6, "b"), (7, "c"), (8, "")] {
            fs::write(path_in(dir.path(), Name::Data(number)), bytes).unwrap();
        }
        let filled = |seen: &[u32]| {
            let mut listing = Listing::default();
            let data = listing.fill(dir.path(), seen.iter().copied().map(Name::Data).collect());
            matches!(data.unwrap(), Data::Complete).then(|| Vec::from_iter(listing.data()))
        };
        for seen in [&[5][..], &[7], &[2, 6], &[4, 5, 8]] {
            assert_eq!(filled(seen).unwrap(), [(5, 1), (6, 1), (7, 1), (8, 0)], "{seen:?}");
        }
        assert_eq!([filled(&[]), filled(&[3, 5]), filled(&[2, 4])], [None, None, None]);
    }
}
