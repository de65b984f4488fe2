//! Describing a store, and checking all of it.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use super::Store;
use super::directory::{Directory, Listing};
use super::format::names::Name;
use super::format::record::{Address, CONTROL_LEN, Cleaned};
use super::index::table::IndexTable;
use super::limits::Limits;
use super::map::{BytesMap, parse_label};
use super::read::load::{Loaded, ViewLoader};
use super::read::view::View;
use super::retry::{Attempt, Failure};
use super::shared::{Lookup, Shared};
use super::snapshots::{Access, Content};
use super::v1;
use crate::error::AtPath;
use crate::support::cache_tag;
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
    /// The store in `dir`, for tools that inspect stores. Reading it changes nothing, even if it is
    /// damaged. It is not read-only: inserts and `compact` work.
    ///
    /// # Errors
    /// If `dir` cannot be read, or holds no store.
    pub fn open_existing(dir: impl AsRef<Path>) -> Result<Self> {
        require_store(dir.as_ref())?;
        Ok(Self::new(dir.as_ref(), Limits::default(), Access::Inspect))
    }

    /// Counts every value, in time in proportion to the whole store. After trouble it is empty.
    pub fn stats(&self) -> Stats {
        let mut totals = BTreeMap::<u64, (u64, u64)>::new();
        for header in Shared::headers(&self.shared, Lookup::default()) {
            let (values, bytes) = totals.entry(header.record_key.map).or_default();
            (*values, *bytes) = (*values + 1, *bytes + u64::from(header.body_len));
        }
        let stats = self.shared.read(|snapshot| {
            let mut maps = Vec::new();
            for (&map, &(values, bytes)) in &totals {
                let label = match &snapshot.content {
                    Content::Empty(_) => None,
                    Content::V1(old) => old.label(map),
                    Content::Log(view) => view.label(map)?,
                };
                let label = label.and_then(|label| parse_label(&label));
                maps.extend(label.map(|(name, token, shape)| MapStats {
                    name,
                    token,
                    shape,
                    values,
                    bytes,
                }));
            }
            maps.sort_by(|a, b| a.name.cmp(&b.name));
            let Cleaned { evicted_values, evicted_bytes, .. } = match &snapshot.content {
                Content::Empty(_) => Cleaned::default(),
                Content::V1(old) => old.evictions(),
                Content::Log(view) => view.last_cleaning()?,
            };
            Ok(Stats {
                maps,
                disk_bytes: disk_bytes(&snapshot.directory.path)?,
                evicted_values,
                evicted_bytes,
            })
        });
        stats.unwrap_or_default()
    }

    /// A map that [`stats`](Store::stats) has listed, with its values as they are encoded. For tools
    /// that inspect stores.
    pub fn encoded(&self, map: &MapStats) -> BytesMap {
        BytesMap::new(&self.shared, &map.name, map.token, map.shape)
    }

    /// Reads every file of the store in `dir`, and calls `report` with each problem. It changes nothing.
    ///
    /// # Errors
    /// If `dir` holds no store, or a file cannot be read.
    pub fn verify(dir: impl AsRef<Path>, report: impl FnMut(Problem)) -> Result<()> {
        const ATTEMPTS: usize = 100;
        let (dir, mut problems) = (dir.as_ref(), Err(Failure::Retry));
        // A cleaner may remove files meanwhile.
        for _ in 0..ATTEMPTS {
            let (directory, listing) = require_store(dir)?;
            problems = find_problems(&directory, &listing);
            if !matches!(problems, Err(Failure::Retry)) {
                break;
            }
        }
        problems
            .map(|problems| problems.into_iter().for_each(report))
            .map_err(|failure| Error::io(dir, failure.into()))
    }
}

fn require_store(dir: &Path) -> Result<(Directory, Listing)> {
    std::fs::metadata(dir).at(dir)?;
    let (directory, listing) = Directory::open(&dir.into()).at(dir)?;
    if listing.names.is_empty() && listing.other_routes.is_empty() && listing.v1.is_empty() {
        return Err(
            Error::new(ErrorKind::Incompatible, "Is a directory, and holds no store").at(dir)
        );
    }
    Ok((directory, listing))
}

fn disk_bytes(dir: &Arc<Path>) -> std::io::Result<u64> {
    let (directory, listing) = Directory::open(dir)?;
    let own = listing.names.iter().map(|name| directory.path_of(*name));
    let others = listing.other_routes.iter().map(|(route, name)| dir.join(name.on_route(*route)));
    let paths = own
        .chain(others)
        .chain(listing.v1.iter().map(|name| name.path_in(dir)))
        .chain(listing.temporary.iter().cloned())
        .chain([dir.join(cache_tag::NAME)]);
    Ok(paths.filter_map(|path| path.metadata().ok()).map(|file| file.len()).sum())
}

fn find_problems(directory: &Directory, listing: &Listing) -> Attempt<Vec<Problem>> {
    if listing.is_v1() {
        return Ok(v1::Log::load(&directory.path, &listing.v1)?.problems);
    }
    let (mut problems, mut damaged_tables) = (Vec::new(), Vec::new());
    let mut report = |name, offset: usize, kind| {
        problems.push(Problem { path: directory.path_of(name), offset: offset as u64, kind });
    };
    for name in &listing.names {
        let Name::Index(span) = *name else { continue };
        let offsets = match IndexTable::open(directory, span) {
            Err(Failure::DamagedIndex(_)) => vec![0],
            table => table?.damaged_offsets().collect(),
        };
        damaged_tables.extend(offsets.first().map(|_| span));
        offsets.into_iter().for_each(|offset| report(*name, offset, ProblemKind::DamagedIndex));
    }
    let damaged_tables = &damaged_tables;
    let loader = ViewLoader {
        directory,
        listing,
        previous: None,
        reached: None,
        damaged_tables,
        may_write: false,
    };
    let mut report =
        |address: Address, kind| report(Name::Segment(address.segment()), address.offset(), kind);
    match loader.load()? {
        Loaded::View(view) => check_records(&view, &mut report)?,
        Loaded::Damaged(address) => report(address, ProblemKind::LostRecords),
        Loaded::NoLog => {
            let lost = listing.names.iter().filter_map(|name| name.synced()).max();
            lost.into_iter().for_each(|(_, end)| report(end, ProblemKind::LostRecords));
        }
    }
    Ok(problems)
}

fn check_records(view: &View, report: &mut impl FnMut(Address, ProblemKind)) -> Attempt<()> {
    let (segments, mut expected) = (&view.segments, view.segments.oldest());
    view.lost.into_iter().for_each(|address| report(address, ProblemKind::LostRecords));
    for number in segments.numbers() {
        if number != expected {
            report(Address::new(expected, 0), ProblemKind::LostRecords);
        } else if segments.begin_of(number)?.is_none() {
            report(Address::new(number, CONTROL_LEN), ProblemKind::LostRecords);
        }
        let damage =
            segments.scan_past_damage(number, view.end().offset, |reader, address, header| {
                let offset = address.offset();
                if reader.exact_header(offset)?.is_none() || reader.body(offset, header)?.is_none()
                {
                    report(address, ProblemKind::BadChecksum(header.record_key.key));
                }
                Ok(())
            })?;
        damage.into_iter().for_each(|address| report(address, ProblemKind::LostRecords));
        expected = number + 1;
    }
    Ok(())
}
