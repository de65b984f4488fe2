//! The history's records, and which of them are worth keeping.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::time::{SystemTime, UNIX_EPOCH};

use byteorder::{BigEndian, ByteOrder};

use crate::hash::{Algorithm, Digest};
use crate::support::clock::{self, DAY};
use crate::support::paths::make_absolute;
use crate::support::sys::{self, bytes_of};
use crate::{Cache, Checked, Key, Options, Token};

/// Superseded digests kept for one file: 13 a second for five minutes. Older ones become misses.
const MAX_SUPERSEDED: usize = 4096;

/// A current digest that nobody has recorded for this long is of a file that nobody watches.
const MAX_UNCONFIRMED: i64 = 100 * DAY;

const SERIES_LEN: usize = 12;
const NUMBERS_LEN: usize = 32;

type Stored = Checked<[u8; NUMBERS_LEN + 64]>;
pub(super) type Table = Cache<Stored>;

/// One recent state of a file. See [`History::versions`](super::History::versions).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Version {
    /// The digest of the content.
    pub digest: Digest,
    /// The number of bytes in the content.
    pub size: u64,
    /// When it was recorded.
    pub recorded: SystemTime,
    /// When it stopped being current, if it has.
    pub superseded: Option<SystemTime>,
}

/// The records of one file under one algorithm, which share the start of their keys.
#[derive(Clone, Copy)]
pub(super) struct Series {
    pub(super) current: Key,
    pub(super) algorithm: Algorithm,
}

impl Series {
    /// The directory is resolved, so that processes agree however they spell it.
    pub(super) fn of(path: &Path, algorithm: Algorithm) -> Self {
        let absolute = make_absolute(path);
        let resolve =
            |dir: &Path| Some(sys::resolve(dir).ok()?.join(absolute.strip_prefix(dir).ok()?));
        let resolved = absolute.ancestors().skip(1).find_map(resolve).unwrap_or_default();
        let mut key =
            *Key::from_name([algorithm.name().as_bytes(), b" ", bytes_of(&resolved)].concat())
                .as_bytes();
        key[SERIES_LEN..].fill(0);
        Self { current: Key::new(key), algorithm }
    }

    pub(super) fn superseded(self, digest: &Digest) -> Key {
        let mut key = *self.current.as_bytes();
        key[SERIES_LEN..].copy_from_slice(&Key::from_name(digest).as_bytes()[SERIES_LEN..]);
        key[Key::LEN - 1] |= 1;
        Key::new(key)
    }

    pub(super) fn get(self, table: &Table, key: &Key) -> Option<Record> {
        Record::decode(self.algorithm, key, &table.get(key)?)
    }

    pub(super) fn all(self, table: &Table) -> impl Iterator<Item = Record> {
        let own = table
            .iter_from(self.current)
            .take_while(move |(key, _)| same_series(key, &self.current));
        own.filter_map(move |(key, value)| Record::decode(self.algorithm, &key, &value))
    }
}

fn same_series(a: &Key, b: &Key) -> bool {
    a.as_bytes()[..SERIES_LEN] == b.as_bytes()[..SERIES_LEN]
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Record {
    pub(super) digest: Digest,
    pub(super) size: u64,
    pub(super) times: Times,
}

/// Nanoseconds since the epoch.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Times {
    pub(super) recorded: i64,
    /// When it was superseded, and the window of the process that saw that.
    pub(super) superseded: Option<(i64, i64)>,
}

impl Times {
    pub(super) fn decode(key: &Key, Checked(payload): &Stored) -> Self {
        let [recorded, superseded, window] =
            [8, 16, 24].map(|offset| BigEndian::read_i64(&payload[offset..]));
        Self {
            recorded,
            superseded: (key.as_bytes()[Key::LEN - 1] != 0).then_some((superseded, window)),
        }
    }

    /// A time in the future means that the clock was set back, and vouches for nothing.
    pub(super) fn is_accepted(self, now: i64, window: i64) -> bool {
        self.superseded
            .is_none_or(|(superseded, _)| (0..window).contains(&now.saturating_sub(superseded)))
    }

    pub(super) fn is_worth_keeping(self, now: i64, max_unconfirmed: i64) -> bool {
        match self.superseded {
            Some((_, window)) => self.is_accepted(now, window),
            None => now.saturating_sub(self.recorded) < max_unconfirmed,
        }
    }
}

impl Record {
    fn decode(algorithm: Algorithm, key: &Key, stored: &Stored) -> Option<Self> {
        let (times, value) = (Times::decode(key, stored), &stored.0);
        let digest =
            Digest::from_bytes(algorithm, &value[NUMBERS_LEN..][..algorithm.digest_len()]).ok()?;
        Some(Self { digest, size: BigEndian::read_u64(value), times })
    }

    pub(super) fn put(&self, table: &mut Table, key: &Key) {
        let mut value = [0; NUMBERS_LEN + 64];
        let (superseded, window) = self.times.superseded.unwrap_or_default();
        BigEndian::write_i64_into(
            &[self.size as i64, self.times.recorded, superseded, window],
            &mut value[..NUMBERS_LEN],
        );
        value[NUMBERS_LEN..][..self.digest.as_bytes().len()]
            .copy_from_slice(self.digest.as_bytes());
        table.insert(*key, Checked(value));
    }

    pub(super) fn to_version(self) -> Version {
        let time = |nanos| UNIX_EPOCH + clock::duration(nanos);
        let superseded = self.times.superseded.map(|(superseded, _)| time(superseded));
        Version {
            digest: self.digest,
            size: self.size,
            recorded: time(self.times.recorded),
            superseded,
        }
    }
}

pub(crate) fn history_dir(cache_dir: &Path) -> PathBuf {
    cache_dir.join("history")
}

pub(crate) fn history_token() -> Token {
    Token::builder().part("mtac hash history 1").build()
}

/// The version in a record's value, which comes without its checksum.
#[cfg(feature = "cli")]
pub(crate) fn decode_version(algorithm: Algorithm, key: &Key, payload: &[u8]) -> Option<Version> {
    Record::decode(algorithm, key, &Checked(payload.try_into().ok()?)).map(Record::to_version)
}

/// Not synced: it changes often, and after a power cut a damaged record is a miss.
pub(super) fn open_table(cache_dir: Option<&Path>) -> Table {
    let path = cache_dir.map(|dir| history_dir(dir).join("versions.mtac"));
    let options = Options::new().incremental(true).fsync(false);
    path.map_or_else(Cache::in_memory, |path| options.open(path, history_token()))
}

/// Removes what has expired or is past a file's limit. Returns how many records are left.
pub(super) fn prune(table: &mut Table, now: i64) -> usize {
    let times = table.iter().map(|(key, value)| (key, Times::decode(&key, &value)));
    let mut live: Vec<_> =
        times.filter(|(_, times)| times.is_worth_keeping(now, MAX_UNCONFIRMED)).collect();
    let mut kept = HashSet::new();
    for series in live.chunk_by_mut(|a, b| same_series(&a.0, &b.0)) {
        series.sort_unstable_by_key(|(_, times)| times.superseded.map(std::cmp::Reverse));
        kept.extend(series.iter().take(1 + MAX_SUPERSEDED).map(|(key, _)| *key));
    }
    table.retain(|key, _| kept.contains(key));
    kept.len()
}
