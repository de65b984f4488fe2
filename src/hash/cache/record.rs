//! A remembered digest, and the table that holds those of one algorithm.

use std::path::{Path, PathBuf};

use crate::hash::{Algorithm, Digest};
use crate::support::stat::{NANOS_PER_SECOND, StatData};
use crate::support::sys::{self, bytes_of};
use crate::{Cache, Checked, Key, Options, SharedCache, Token, Value};

/// The stat data, the time of last use and the note.
const FIXED_LEN: usize = StatData::LEN + 4 + 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub(crate) enum Note {
    None,
    /// The file's attributes could not be written, so there is no point in looking at them.
    Untaggable,
    /// Only in older tables: a scrub found other content under this stat data. The digest is that of the
    /// good content, which the file no longer has.
    Corrupt,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Record {
    /// In a table, a [`FileId`](super::identity::FileId) stands in place of the inode number.
    pub(crate) stat_data: StatData,
    pub(crate) digest: Digest,
    pub(crate) note: Note,
    /// Seconds since the epoch.
    pub(crate) used: u32,
}

impl Record {
    pub(crate) fn decode(algorithm: Algorithm, value: &[u8]) -> Option<Self> {
        let (stat_data, rest) = value.split_first_chunk()?;
        let (used, rest) = rest.split_first_chunk()?;
        let (note, digest) = rest.split_first()?;
        Some(Self {
            stat_data: StatData::from_bytes(stat_data),
            digest: Digest::from_bytes(algorithm, digest).ok()?,
            note: *[Note::None, Note::Untaggable, Note::Corrupt].get(usize::from(*note))?,
            used: u32::from_be_bytes(*used),
        })
    }

    pub(super) fn encode<const WIDTH: usize>(&self) -> Checked<[u8; WIDTH]> {
        let mut value = [0; WIDTH];
        value[..StatData::LEN].copy_from_slice(&self.stat_data.to_bytes());
        value[StatData::LEN..][..4].copy_from_slice(&self.used.to_be_bytes());
        value[FIXED_LEN - 1] = self.note as u8;
        value[FIXED_LEN..].copy_from_slice(self.digest.as_bytes());
        Checked(value)
    }
}

/// A time as records keep it.
pub(super) fn seconds(time: i64) -> u32 {
    (time / NANOS_PER_SECOND).clamp(0, u32::MAX.into()) as u32
}

pub(super) fn unused_for(used: u32, now: i64) -> i64 {
    now.saturating_sub(i64::from(used) * NANOS_PER_SECOND)
}

/// `path`, which if relative starts from `cwd`, without empty and `.` components. Links and `..`
/// are left as they are: two spellings of a file get two records, each of them right.
pub(super) fn absolute_name(cwd: &Path, path: &Path) -> Vec<u8> {
    let start = if path.is_absolute() { &[] } else { bytes_of(cwd) };
    let mut absolute = Vec::with_capacity(start.len() + bytes_of(path).len() + 2);
    for part in [start, bytes_of(path)].map(sys::with_slashes) {
        let part = part.strip_prefix(b"./").or(part.strip_prefix(b"/")).unwrap_or(&part);
        // Nearly every path is plain, which a check without branches shows in a few instructions.
        let pairs = part.iter().zip(part.iter().skip(1));
        let has_doubtful_name = pairs.fold(false, |found, (before, here)| {
            found | (matches!(before, b'/' | b'.') & (*here == b'/'))
        });
        if has_doubtful_name || matches!(part, [] | [b'/', ..] | [.., b'/' | b'.']) {
            for name in part.split(|&byte| byte == b'/').filter(|name| !matches!(*name, [] | b"."))
            {
                absolute.push(b'/');
                absolute.extend_from_slice(name);
            }
        } else {
            absolute.push(b'/');
            absolute.extend_from_slice(part);
        }
    }
    absolute
}

pub(crate) fn key_of(cwd: &Path, path: &Path) -> Key {
    Key::from_name(absolute_name(cwd, path))
}

pub(crate) fn hashes_dir(cache_dir: &Path) -> PathBuf {
    cache_dir.join("hashes")
}

pub(crate) fn records_token(algorithm: Algorithm) -> Token {
    Token::builder().part("mtac file hashes 1").part(algorithm.name()).build()
}

/// The table `name` of the hashing layer. Without a directory it stays in memory.
pub(super) fn open_table<V: Value>(
    cache_dir: Option<&Path>,
    name: &str,
    token: Token,
) -> SharedCache<V> {
    let open = |dir| {
        Options::new().incremental(true).open(hashes_dir(dir).join(format!("{name}.mtac")), token)
    };
    cache_dir.map_or_else(Cache::in_memory, open).into()
}

type Table<const WIDTH: usize> = SharedCache<Checked<[u8; WIDTH]>>;

/// A table of records. A table's width is part of its type, so there is a variant for each length of digest.
pub(super) enum RecordTable {
    Digests16(Table<{ FIXED_LEN + 16 }>),
    Digests20(Table<{ FIXED_LEN + 20 }>),
    Digests32(Table<{ FIXED_LEN + 32 }>),
    Digests64(Table<{ FIXED_LEN + 64 }>),
}

impl RecordTable {
    pub(super) fn open(cache_dir: Option<&Path>, algorithm: Algorithm) -> Self {
        let (name, token) = (algorithm.name(), records_token(algorithm));
        match algorithm {
            Algorithm::Md5 => Self::Digests16(open_table(cache_dir, name, token)),
            Algorithm::Sha1 => Self::Digests20(open_table(cache_dir, name, token)),
            Algorithm::Sha256 | Algorithm::Blake3 => {
                Self::Digests32(open_table(cache_dir, name, token))
            }
            Algorithm::Sha512 => Self::Digests64(open_table(cache_dir, name, token)),
        }
    }
}

/// Evaluates an expression with the table inside [`RecordTable`], whatever its width.
macro_rules! with_table {
    ($records:expr, |$table:ident| $expression:expr) => {
        match &$records {
            RecordTable::Digests16($table) => $expression,
            RecordTable::Digests20($table) => $expression,
            RecordTable::Digests32($table) => $expression,
            RecordTable::Digests64($table) => $expression,
        }
    };
}
pub(super) use with_table;

#[cfg(all(test, unix))]
mod tests {
    use super::*;

    #[test]
    fn a_name_has_the_components_of_its_path() {
        let mut random = fastrand::Rng::with_seed(7);
        for _ in 0..20_000 {
            let path = String::from_iter(
                (0..random.usize(1..8)).map(|_| random.choice(['/', '.', 'a']).unwrap()),
            );
            let expected: PathBuf = Path::new("/cwd").join(&path).components().collect();
            let expected = bytes_of(&expected).strip_suffix(b"/").unwrap_or(bytes_of(&expected));
            assert_eq!(absolute_name(Path::new("/cwd"), Path::new(&path)), expected, "{path}");
        }
    }
}
