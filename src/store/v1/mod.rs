//! Reading a store in version 1 of the format, to migrate it or where it cannot be written.
//!
//! Its log is replayed whole. Its index files are not read, but for the addresses in their names.

mod record;

use std::collections::HashMap;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use byteorder::{BigEndian, ByteOrder};
use memmap2::{MmapOptions, MmapRaw};

use self::record::{BEGIN, FLOOR, HEADER_LEN, Next, OldHeader, OldKind};
use super::blob::Bytes;
use super::format::record::{Address, Cleaned, Header, Kind, RecordKey};
use super::limits::LastUse;
use super::retry::{Attempt, Failure};
use crate::support::arithmetic::mix;
use crate::support::sys::{self, Links};
use crate::{Problem, ProblemKind};

/// A file's name.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Name {
    Data(u32),
    /// An index file, a mark of a flush or the lock. The log was on the disk up to this address.
    Other(Address, String),
}

impl Name {
    pub(super) fn parse(text: &str) -> Option<Self> {
        let (stem, kind) = text.split_once(".mtac-")?;
        let digits = stem.split('-').next()?;
        let number = u64::from_str_radix(digits, 16)
            .ok()
            .filter(|n| format!("{n:0len$x}", len = digits.len()) == digits);
        match (kind, digits.len()) {
            ("data", 8) if stem == digits => {
                Some(Self::Data(number.filter(|n| *n < 1 << 30)? as u32))
            }
            ("index" | "flushed", 16) => Some(Self::Other(Address(number?), text.into())),
            ("lock", _) if stem == "store" => Some(Self::Other(Address(0), text.into())),
            _ => None,
        }
    }

    pub(super) fn path_in(&self, dir: &Path) -> PathBuf {
        match self {
            Self::Data(number) => dir.join(format!("{number:08x}.mtac-data")),
            Self::Other(_, text) => dir.join(text),
        }
    }
}

pub(super) struct Value<'a> {
    /// It has no checksum.
    pub(super) header: Header,
    pub(super) last_use: LastUse,
    pub(super) body: Bytes<'a>,
}

#[derive(Default)]
pub(super) struct Log {
    files: Vec<(u32, Arc<MmapRaw>)>,
    first_path: PathBuf,
    /// The address of the last record of each hash that is not void.
    last: HashMap<u64, Address>,
    /// Values below this address are gone.
    floor: Address,
    evictions: Cleaned,
    id: Option<u64>,
    end: Address,
    pub(super) problems: Vec<Problem>,
}

impl Log {
    /// `names` are in order, and not empty.
    pub(super) fn load(dir: &Path, names: &[Name]) -> Attempt<Self> {
        let first_path = names.first().map(|name| name.path_in(dir)).unwrap_or_default();
        let (mut store, mut synced) = (Self { first_path, ..Self::default() }, Address(0));
        for name in names {
            match name {
                Name::Other(address, _) => synced = synced.max(*address),
                Name::Data(number) => {
                    let (file, stat) = sys::open_regular(&name.path_in(dir), Links::Refuse)
                        .map_err(Failure::unless_gone)?;
                    // A writer that was held up could make an empty file anew that had long been removed.
                    if stat.data.size > 0 || !store.files.is_empty() {
                        store.files.push((
                            *number,
                            Arc::new(MmapOptions::new().map_raw_read_only(&file)?),
                        ));
                    }
                }
            }
        }
        let mut announced = 0;
        for (number, map) in store.files.clone() {
            let (start, file) = (Address::new(number, 0), Bytes::Mapped(&map, 0..map.len()));
            let begin = OldHeader::parse(&file).filter(|first| first.is_control(BEGIN));
            let id = begin.map(|begin| begin.key.head());
            if store.end != Address(0)
                && (store.end != start
                    || id.is_some_and(|id| store.id.is_some_and(|own| own != id)))
            {
                store.lose_all_before(dir, store.end, start);
            }
            (store.id, store.end, announced) =
                (id.or(store.id), start, begin.map_or(0, |begin| begin.last_use));
            store.replay(dir, &file)?;
        }
        let lacks_last_file =
            store.end.offset() == 0 && announced == store.end.segment() && announced > 0;
        if store.end < synced || lacks_last_file {
            store.lose_all_before(dir, store.end, Address(u64::MAX));
        }
        Ok(store)
    }

    fn lose_all_before(&mut self, dir: &Path, damaged: Address, floor: Address) {
        self.floor = floor;
        self.report(dir, damaged, ProblemKind::LostRecords);
    }

    fn report(&mut self, dir: &Path, address: Address, kind: ProblemKind) {
        let path = Name::Data(address.segment()).path_in(dir);
        self.problems.push(Problem { path, offset: address.offset() as u64, kind });
    }

    fn replay(&mut self, dir: &Path, file: &[u8]) -> Attempt<()> {
        let next_file = Address::new(self.end.segment() + 1, 0);
        while self.end.offset() < 1 << 31 {
            let (address, bytes) = (self.end, &file[self.end.offset()..]);
            self.last.try_reserve(1).map_err(std::io::Error::from)?;
            self.end.0 += match record::next(bytes, address) {
                Next::Record(header, body) => {
                    self.apply(
                        &header,
                        body.last_chunk().map(|seen| Address(u64::from_be_bytes(*seen))),
                    );
                    header.len()
                }
                Next::BadBody(header, is_last) => {
                    self.report(dir, address, ProblemKind::BadChecksum(header.key));
                    self.apply(&header, None);
                    if is_last {
                        self.end.0 += header.len() as u64;
                        return Ok(());
                    }
                    header.len()
                }
                Next::Void(len) => len,
                Next::End => return Ok(()),
                Next::Seal => break,
                Next::Damaged => {
                    self.lose_all_before(dir, address, next_file);
                    break;
                }
            } as u64;
        }
        self.end = next_file;
        Ok(())
    }

    /// Takes in the record at the end. A moved value and a floor end in the address that their writer
    /// had `seen`, and are void if their key, their map or the floor has changed from there on.
    fn apply(&mut self, header: &OldHeader, seen: Option<Address>) {
        let record_key = header.record_key();
        let keys = [record_key, RecordKey::of_map(Kind::Clear, header.map), RecordKey::CLEANED];
        let changed = keys.iter().filter_map(|key| self.last.get(&key.hash())).max().copied();
        let counts = match header.kind {
            OldKind::Moved => seen.is_some() && changed < seen,
            OldKind::Control => header.is_control(FLOOR) && seen.is_some() && changed < seen,
            _ => true,
        };
        if counts {
            self.last.insert(record_key.hash(), self.end);
        }
        if counts && header.is_control(FLOOR) {
            let count_at = |offset: usize| BigEndian::read_u48(&header.key.as_bytes()[offset..]);
            self.floor = Address(header.key.head()).min(self.end).max(self.floor);
            self.evictions = Cleaned {
                oldest_segment: 0,
                evicted_values: count_at(8),
                evicted_bytes: count_at(14),
            };
        }
    }

    /// The id of the log that is made from these files. Migrations that run at once agree on it.
    pub(super) fn id(&self) -> u64 {
        mix(self.id.unwrap_or(0) ^ mix(self.end.0))
    }

    /// Whether no file has been removed yet. The first goes first.
    pub(super) fn is_whole(&self) -> bool {
        self.first_path.exists()
    }

    pub(super) fn evictions(&self) -> Cleaned {
        self.evictions
    }

    fn record_at(&self, address: Address) -> Option<(OldHeader, Bytes<'_>)> {
        let (_, map) =
            &self.files[self.files.binary_search_by_key(&address.segment(), |file| file.0).ok()?];
        let bytes = Bytes::Mapped(map, address.offset()..map.len());
        let header = OldHeader::parse(&bytes).filter(|header| header.body(&bytes).is_some())?;
        let start = address.offset() + HEADER_LEN;
        Some((header, Bytes::Mapped(map, start..start + header.value_len())))
    }

    fn value_at(&self, address: Address) -> Option<Value<'_>> {
        let (old, body) = self.record_at(address)?;
        let cleared = self.last.get(&RecordKey::of_map(Kind::Clear, old.map).hash());
        let (record_key, last_use) = (old.record_key(), LastUse(old.last_use));
        // Only the last use was recorded. For a value that was read, the time of writing is lost.
        let written =
            if old.kind == OldKind::Put && !last_use.was_read() { last_use.to_millis() } else { 0 };
        let header =
            Header { written, body_len: body.len() as u32, ..Header::new(record_key, &[]) };
        (record_key.kind == Kind::Value && address >= self.floor && cleared < Some(&address))
            .then_some(Value { header, last_use, body })
    }

    pub(super) fn value(&self, record_key: &RecordKey) -> Option<Value<'_>> {
        self.value_at(*self.last.get(&record_key.hash())?)
            .filter(|value| value.header.record_key == *record_key)
    }

    /// The live values with these hashes, oldest first.
    pub(super) fn values(
        &self,
        hashes: &RangeInclusive<u64>,
    ) -> impl Iterator<Item = Value<'_>> + use<'_> {
        let found = self.last.iter().filter(|(hash, _)| hashes.contains(hash));
        let mut addresses = Vec::from_iter(found.map(|(_, address)| *address));
        addresses.sort_unstable();
        addresses.into_iter().filter_map(|address| self.value_at(address))
    }

    pub(super) fn label(&self, map: u64) -> Option<Vec<u8>> {
        Some(
            self.record_at(*self.last.get(&RecordKey::of_map(Kind::Label, map).hash())?)?
                .1
                .to_vec(),
        )
    }
}
