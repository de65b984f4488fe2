//! A ledger as it was when a scrub began, and the names that it knows files by.

use std::io::{self, BufRead};
use std::path::{Component, Path, PathBuf};

use super::format::{Baseline, Reader, name_of};
use crate::support::lock::Lock;
use crate::support::publish;
use crate::support::sys::{self, bytes_of, path_of};

pub(super) struct Book {
    /// The records as the file has them, which takes less memory than any structure.
    records: Vec<u8>,
    starts: Vec<usize>,
    /// The ledger's resolved path.
    file: Option<PathBuf>,
    is_portable: bool,
}

impl Book {
    pub(super) fn read(
        input: Option<Reader<impl BufRead>>,
        len: u64,
        file: Option<PathBuf>,
        is_portable: bool,
    ) -> io::Result<Self> {
        let mut book = Self { records: Vec::new(), starts: Vec::new(), file, is_portable };
        if let Some(mut input) = input {
            book.is_portable = input.is_portable;
            book.records.try_reserve_exact(len.try_into().unwrap_or(usize::MAX))?;
            while let Some(record) = input.next()? {
                book.starts.push(book.records.len());
                book.records.extend_from_slice(record);
            }
        }
        Ok(book)
    }

    pub(super) fn len(&self) -> usize {
        self.starts.len()
    }

    pub(super) fn name(&self, number: usize) -> &[u8] {
        name_of(&self.records[self.starts[number]..])
    }

    pub(super) fn baseline(&self, number: usize) -> Baseline {
        Baseline::decode(&self.records[self.starts[number]..])
            .expect("the reader has checked each record")
    }

    /// A walk comes in the order of the book, so the record after the last one found is `likely`.
    pub(super) fn find(&self, name: &[u8], likely: usize) -> Option<usize> {
        if likely < self.len() && self.name(likely) == name {
            return Some(likely);
        }
        self.starts.binary_search_by(|&start| name_of(&self.records[start..]).cmp(name)).ok()
    }

    fn base(&self) -> Option<&Path> {
        self.file.as_deref().filter(|_| self.is_portable)?.parent()
    }

    /// The name of the file at an absolute, resolved path.
    pub(super) fn name_for(&self, path: &Path) -> Vec<u8> {
        let name = |path: &Path| sys::with_slashes(bytes_of(path)).into_owned();
        let from = |(height, dir)| {
            Some([b"../".repeat(height), name(path.strip_prefix(dir).ok()?)].concat())
        };
        self.base()
            .and_then(|base| base.ancestors().enumerate().find_map(from))
            .unwrap_or_else(|| name(path))
    }

    pub(super) fn path(&self, number: usize) -> PathBuf {
        let mut path = self.base().unwrap_or(Path::new("")).to_owned();
        for component in path_of(self.name(number)).components() {
            match component {
                Component::ParentDir => _ = path.pop(),
                other => path.push(other),
            }
        }
        path
    }

    /// Whether a resolved path is that of the ledger, or of a file that a save makes beside it.
    pub(super) fn owns(&self, path: &Path) -> bool {
        let (Some(file), Some(name)) = (&self.file, path.file_name()) else { return false };
        bytes_of(name).starts_with(bytes_of(file.file_name().unwrap_or_default()))
            && (path == file || path == Lock::path_beside(file))
            || publish::is_draft_name(bytes_of(name)) && path.parent() == file.parent()
    }
}
