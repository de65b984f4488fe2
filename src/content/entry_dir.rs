//! The directories that hold entries, each in a file that is named by its key.

use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use super::{MAX_ENTRY_LEN, ResultKey};
use crate::error::AtPath;
use crate::support::publish::{IfOpen, TempFile};
use crate::support::stat::FileKind;
use crate::support::sys::{self, Links};
use crate::support::{cache_dir, clock};
use crate::{Error, Result};

/// A directory of entries inside a cache directory: `<name>/<two hex digits>/<key><suffix>`.
#[derive(Clone, Copy)]
pub(crate) struct EntryDir {
    pub(crate) name: &'static str,
    pub(crate) suffix: &'static str,
}

pub(crate) const RESULTS: EntryDir = EntryDir { name: "v1", suffix: ".json" };

/// What each command's inputs were when it last ran.
pub(crate) const LAST_RUNS: EntryDir = EntryDir { name: "last-runs", suffix: ".run" };

impl EntryDir {
    pub(super) fn path(self, root: &Path, key: &ResultKey) -> PathBuf {
        root.join(format!("{}/{:02x}/{key}{}", self.name, key.as_bytes()[0], self.suffix))
    }

    /// Every failure is a miss. A hit renews the file's mtime, which eviction goes by.
    pub(super) fn read<T>(
        self,
        root: &Path,
        key: &ResultKey,
        decode: impl FnOnce(&ResultKey, &[u8]) -> Option<T>,
    ) -> Option<T> {
        let (file, stat) = sys::open_regular(&self.path(root, key), Links::Refuse).ok()?;
        let mut text =
            vec![0; usize::try_from(stat.data.size).ok().filter(|len| *len <= MAX_ENTRY_LEN)?];
        sys::read_exact_at(&file, &mut text, 0).ok()?;
        let value = decode(key, &text)?;
        let _ = sys::touch(&file);
        Some(value)
    }

    pub(super) fn remove(self, root: &Path, key: &ResultKey) {
        let path = self.path(root, key);
        if let Err(error) = fs::remove_file(&path).at(&path) {
            log::warn!("{error}");
        }
    }

    /// Not synced: an entry that a power cut damages fails its checksum.
    pub(super) fn write(self, root: &Path, key: &ResultKey, text: &[u8]) -> Result<()> {
        let path = self.path(root, key);
        let dir = path.parent().unwrap_or(root);
        // The directory is nearly always there, so looking for it first would only slow a store down.
        let temp_file = TempFile::create(dir, None).or_else(|cause| match cause.kind() {
            io::ErrorKind::NotFound => {
                cache_dir::create(root, dir).and_then(|()| TempFile::create(dir, None))
            }
            _ => Err(cause),
        });
        let mut temp_file = temp_file.at(dir)?;
        temp_file
            .write_all(text)
            .and_then(|()| temp_file.publish(&path, IfOpen::MoveAside))
            .at(&path)
    }
}

/// The file of one entry.
pub(crate) struct EntryFile {
    pub(crate) path: PathBuf,
    pub(crate) size: u64,
    pub(super) key: ResultKey,
    pub(super) last_used: i64,
}

impl EntryFile {
    /// `None` unless `path` is a regular file that is named by a key.
    fn named(path: PathBuf) -> Option<Self> {
        let key = path.file_stem()?.to_str()?.parse().ok()?;
        let stat = sys::lstat(&path).ok().filter(|stat| stat.kind == FileKind::File)?;
        Some(Self { path, size: stat.data.size, key, last_used: stat.data.mtime })
    }

    /// As [`EntryFile::named`], and `None` unless `path` is exactly where that key's entry belongs.
    pub(super) fn at(path: PathBuf) -> Option<Self> {
        let entry = Self::named(path)?;
        let root = entry.path.ancestors().nth(3)?;
        let belongs_in = |dir: &EntryDir| dir.path(root, &entry.key) == entry.path;
        [RESULTS, LAST_RUNS].iter().any(belongs_in).then_some(entry)
    }

    /// Checks it without counting that as a use. One that has been evicted meanwhile is not damaged.
    #[cfg(feature = "cli")]
    pub(crate) fn is_damaged(&self) -> Result<bool> {
        if self.size > MAX_ENTRY_LEN as u64 {
            return Ok(true);
        }
        match fs::read(&self.path) {
            Err(cause) if sys::is_absent(&cause) => Ok(false),
            text => Ok(super::entry::parse(&self.key, &text.at(&self.path)?).is_none()),
        }
    }
}

/// The entries in the directory of an [`EntryDir`], in the order of their keys. An entry's own path
/// gives that entry.
#[cfg(feature = "cli")]
pub(crate) fn list_entries(path: &Path) -> Result<Vec<EntryFile>> {
    let mut unread = None;
    let mut entries = Vec::from_iter(files_in(path, &mut unread).filter_map(EntryFile::at));
    entries.extend(EntryFile::named(path.to_owned()));
    entries.sort_unstable_by_key(|entry| entry.key);
    unread.map_or(Ok(entries), Err)
}

/// Everything in the subdirectories of `dir`. The first directory that cannot be read goes to `unread`.
pub(super) fn files_in(dir: &Path, unread: &mut Option<Error>) -> impl Iterator<Item = PathBuf> {
    let mut shards = Vec::from_iter(children(dir, unread));
    // A short program may end before its eviction does, so each one starts at another shard.
    let first = clock::now().unsigned_abs() as usize / 1000 % shards.len().max(1);
    shards.rotate_left(first);
    shards.into_iter().flat_map(|shard| children(&shard, unread))
}

/// The paths in `dir`. A link has none, so that eviction never leaves the cache directory.
fn children(dir: &Path, unread: &mut Option<Error>) -> impl Iterator<Item = PathBuf> + use<> {
    let is_dir = dir.symlink_metadata().is_ok_and(|metadata| metadata.is_dir());
    let note = |cause| _ = unread.get_or_insert(Error::io(dir, cause));
    let entries = is_dir.then(|| fs::read_dir(dir).map_err(note).ok()).flatten();
    entries.into_iter().flatten().flatten().map(|entry| entry.path())
}
