//! The directories that hold entries, each in a file that is named by its key.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use super::{MAX_ENTRY_LEN, ResultKey};
use crate::Result;
use crate::error::AtPath;
use crate::support::cache_dir;
use crate::support::publish::{IfOpen, TempFile};
use crate::support::sys::{self, Links};

/// A directory of entries inside a cache directory: `<name>/<two hex digits>/<key><suffix>`.
#[derive(Clone, Copy)]
pub(super) struct EntryDir {
    pub(super) name: &'static str,
    suffix: &'static str,
}

pub(super) const RESULTS: EntryDir = EntryDir { name: "v1", suffix: ".json" };

/// What each command's inputs were when it last ran.
pub(super) const LAST_RUNS: EntryDir = EntryDir { name: "last-runs", suffix: ".run" };

impl EntryDir {
    pub(super) fn path(self, root: &Path, key: &ResultKey) -> PathBuf {
        root.join(format!("{}/{:02x}/{key}{}", self.name, key.as_bytes()[0], self.suffix))
    }

    /// Whether `path` is exactly where some key's entry belongs.
    pub(super) fn is_entry_path(self, root: &Path, path: &Path) -> bool {
        let digits = path.file_name().and_then(|name| name.to_str()?.strip_suffix(self.suffix));
        digits
            .and_then(|digits| digits.parse().ok())
            .is_some_and(|key| self.path(root, &key) == path)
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
        if let Err(error) = std::fs::remove_file(&path).at(&path) {
            log::warn!("{error}");
        }
    }

    /// Not synced: an entry that a power cut damages fails its checksum.
    pub(super) fn write(self, root: &Path, key: &ResultKey, text: &[u8]) -> Result<()> {
        let path = self.path(root, key);
        let dir = path.parent().unwrap_or(root);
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
