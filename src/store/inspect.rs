//! Describing a store, and checking all of it.

use std::collections::BTreeMap;
use std::path::Path;

use super::Store;
use super::format::names::{Name, Slice};
use super::format::record::{self, Address, Kind, Subject, start_of};
use super::format::scan::{self, Next, Unfinished};
use super::index::node::{ENTRY_LEN, Label, Node};
use super::listing::{Listing, path_in};
use super::log::id_in;
use super::map::BytesMap;
use super::sequel;
use super::shared::Identity;
use super::snag::Snag;
use super::view::View;
use crate::engine::Header;
use crate::error::AtPath;
use crate::{Error, ErrorKind, Problem, ProblemKind, Result, Token};

/// A summary of a store. See [`Store::stats`].
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// The maps that have values, in the order of their names.
    pub maps: Vec<MapStats>,
    /// The size of the store's files.
    pub disk_bytes: u64,
    /// The number of values that a bound has evicted, in any process, since the store was made.
    pub evicted_values: u64,
    /// Their length.
    pub evicted_bytes: u64,
}

/// A summary of one map.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct MapStats {
    /// Its name.
    pub name: String,
    /// Its token.
    pub token: Token,
    /// A fingerprint of its value type, or zeros for bytes.
    pub shape: Token,
    /// The number of its values.
    pub values: u64,
    /// Their length.
    pub bytes: u64,
}

impl Store {
    /// Counts every value, in time in proportion to the whole store. After trouble it is empty.
    pub fn stats(&self) -> Stats {
        let mut totals = BTreeMap::<u64, (u64, u64)>::new();
        for slice in Slice::all_of(self.shared.read(|log| Ok(log.depth())).unwrap_or(0)) {
            let lens = self.shared.read(|log| {
                let mut lens = Vec::new();
                log.visit(slice, None, |found| lens.push((found.subject.map, found.value_len())))?;
                Ok(lens)
            });
            for (map, len) in lens.unwrap_or_default() {
                let (values, bytes) = totals.entry(map).or_default();
                (*values, *bytes) = (*values + 1, *bytes + len as u64);
            }
        }
        let stats = self.shared.read(|log| {
            let mut maps = Vec::new();
            for (&map, &(values, bytes)) in &totals {
                let label = log.last_record(&Subject::whole_map(Kind::Name, map))?;
                let label = label.as_ref().and_then(|found| Identity::parse(found.value()?));
                maps.extend(label.map(|(name, token, shape)| MapStats {
                    name,
                    token,
                    shape,
                    values,
                    bytes,
                }));
            }
            maps.sort_by(|a, b| a.name.cmp(&b.name));
            let super::log::Floor { evicted_values, evicted_bytes, .. } = log.floor();
            Ok(Stats { maps, disk_bytes: log.disk_len(), evicted_values, evicted_bytes })
        });
        stats.unwrap_or_default()
    }

    /// A map that [`stats`](Store::stats) has listed, with its values as they are encoded. For tools
    /// that inspect stores.
    pub fn encoded(&self, map: &MapStats) -> BytesMap {
        BytesMap::new(&self.shared, Identity::new(&map.name, map.token, map.shape))
    }

    /// Reads every file of the store in `dir`, and calls `report` with each problem. It changes nothing.
    ///
    /// # Errors
    /// If `dir` holds no store, or a file cannot be read.
    pub fn verify(dir: impl AsRef<Path>, mut report: impl FnMut(Problem)) -> Result<()> {
        let dir = dir.as_ref();
        let (listing, views) = map_data(dir)?;
        let mut report = |name, offset: usize, kind| {
            report(Problem { path: path_in(dir, name), offset: offset as u64, kind });
        };
        let (mut id, mut end) = (None, None::<Address>);
        for ((number, _), view) in listing.data().zip(views) {
            let name = Name::Data(number);
            if let Some(end) = end.filter(|end| *end != start_of(number)) {
                report(
                    Name::Data(record::file_of(end)),
                    record::offset_of(end),
                    ProblemKind::LostRecords,
                );
            }
            id = id_in(view.bytes()).or(id);
            end =
                Some(verify_data(view.bytes(), number, |offset, kind| report(name, offset, kind)));
        }
        let end = end.unwrap_or(0);
        if end < listing.durable() || sequel::is_lost(dir, record::file_of(end)) {
            report(
                Name::Data(record::file_of(end)),
                record::offset_of(end),
                ProblemKind::LostRecords,
            );
        }
        for name in listing.names() {
            let (Name::Index(slice, to), Some(id)) = (name, id) else { continue };
            match Node::open(dir, Label { id, slice, to }) {
                Ok(node) => (0..node.len()).filter(|at| node.entry(*at).is_err()).for_each(|at| {
                    report(name, Header::LEN + at * ENTRY_LEN, ProblemKind::DamagedIndex);
                }),
                Err(Snag::Outdated) => {}
                Err(Snag::Io(cause)) => return Err(Error::io(&path_in(dir, name), cause)),
                Err(_) => report(name, 0, ProblemKind::DamagedIndex),
            }
        }
        Ok(())
    }
}

pub(super) fn require_store(dir: &Path) -> Result<Listing> {
    std::fs::metadata(dir).at(dir)?;
    let listing = Listing::of(dir).at(dir)?;
    if listing.files.is_empty() {
        return Err(
            Error::new(ErrorKind::Incompatible, "Is a directory, and holds no store").at(dir)
        );
    }
    Ok(listing)
}

/// Maps all data files before any is read, since a clean-up may remove them meanwhile.
fn map_data(dir: &Path) -> Result<(Listing, Vec<View>)> {
    const ATTEMPTS: usize = 100;
    let map = |(number, listed_len)| {
        let path = path_in(dir, Name::Data(number));
        View::of_listed(&path, listed_len).at(&path)
    };
    for _ in 0..ATTEMPTS {
        let listing = require_store(dir)?;
        if let Some(views) = listing.data().map(map).collect::<Result<_>>()? {
            return Ok((listing, views));
        }
    }
    Err(Error::io(dir, Snag::Outdated.into()))
}

/// Returns the address at which the log goes on.
fn verify_data(file: &[u8], number: u32, mut report: impl FnMut(usize, ProblemKind)) -> Address {
    let mut offset = 0;
    loop {
        let (address, bytes) = (start_of(number) + offset as u64, &file[offset..]);
        offset += match scan::next(bytes, address) {
            Next::Seal => return start_of(number + 1),
            Next::Record(header) => header.len(),
            Next::Rotten(header) => {
                report(offset, ProblemKind::BadChecksum(header.subject.key));
                header.len()
            }
            Next::Void(len @ 1..) => len,
            Next::Unfinished(Unfinished::Suspect(subject)) => {
                report(offset, ProblemKind::BadChecksum(subject.key));
                return start_of(number) + file.len() as u64;
            }
            Next::End | Next::Unfinished(_) => return address,
            Next::Void(_) | Next::Damaged => {
                report(offset, ProblemKind::LostRecords);
                scan::skip_damage(bytes)
            }
        };
    }
}
