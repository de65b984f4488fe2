//! A ledger as it was when a scrub began, and the names that it knows files by.

use std::io;
use std::path::{Component, Path, PathBuf};

use super::format::{Reader, without_suffix};
use super::records::Records;
use crate::support::lock::Lock;
use crate::support::publish;
use crate::support::sys::{self, bytes_of, path_of};

pub(crate) struct Snapshot {
    /// In the order of their names.
    pub(crate) records: Records,
    /// The ledger's resolved path.
    pub(crate) file: PathBuf,
    pub(crate) is_portable: bool,
    /// Nothing has been saved yet.
    pub(crate) is_new: bool,
}

impl Snapshot {
    pub(super) fn read(
        input: Option<Reader>,
        file: PathBuf,
        starts_portable: bool,
    ) -> io::Result<Self> {
        let is_portable = input.as_ref().map_or(starts_portable, |input| input.is_portable);
        let is_new = input.is_none();
        let records = input.map(Records::read).transpose()?.unwrap_or_default();
        Ok(Self { records, file, is_portable, is_new })
    }

    /// The record of `name`. A walk has the same order as the records, so `likely`, the one after the
    /// last that was found, is tried first.
    pub(crate) fn find(&self, name: &[u8], likely: usize) -> Option<usize> {
        let is_it =
            |number: &usize| *number < self.records.len() && self.records.name(*number) == name;
        Some(likely).filter(is_it).or_else(|| Some(self.records.count_before(name)).filter(is_it))
    }

    /// The directory that names are relative to, if they are.
    fn base(&self) -> Option<&Path> {
        self.file.parent().filter(|_| self.is_portable)
    }

    /// The name of the file at an absolute, resolved path.
    pub(crate) fn name_for(&self, path: &Path) -> Vec<u8> {
        let name = |path: &Path| sys::with_slashes(bytes_of(path)).into_owned();
        let from = |(height, dir)| {
            Some([b"../".repeat(height), name(path.strip_prefix(dir).ok()?)].concat())
        };
        self.base()
            .and_then(|base| base.ancestors().enumerate().find_map(from))
            .unwrap_or_else(|| name(path))
    }

    /// What the name of everything in a resolved directory starts with. Above the directory of a
    /// portable ledger, names have nothing in common.
    pub(crate) fn prefix_for(&self, dir: &Path) -> Option<Vec<u8>> {
        let mut name = self.name_for(dir);
        name.extend(name.last().is_some_and(|last| *last != b'/').then_some(b'/'));
        self.base().is_none_or(|base| base == dir || !base.starts_with(dir)).then_some(name)
    }

    /// The records at and under a resolved path.
    pub(crate) fn under(&self, path: &Path) -> Vec<usize> {
        let records = &self.records;
        if let Some([name @ .., b'/']) = self.prefix_for(path).as_deref() {
            let at = |next: &[u8]| records.count_before(&[name, next].concat());
            // Those of the path itself, displaced or not, and those inside. `0` comes after `/`.
            return (at(b"")..at(b"\x01")).chain(at(b"/")..at(b"0")).collect();
        }
        let is_inside = |number: &usize| {
            let name = records.name(*number);
            !name.starts_with(b"../") && path_of(name).is_relative()
                || self.path_for(name).starts_with(path)
        };
        (0..records.len()).filter(is_inside).collect()
    }

    /// The absolute path at which a record's file is or was.
    pub(crate) fn path(&self, number: usize) -> PathBuf {
        self.path_for(self.records.name(number))
    }

    pub(crate) fn path_for(&self, name: &[u8]) -> PathBuf {
        let name = path_of(without_suffix(name));
        let Some(mut path) = self.base().map(Path::to_owned) else { return name.into_owned() };
        for component in name.components() {
            match component {
                Component::ParentDir => _ = path.pop(),
                other => path.push(other),
            }
        }
        path
    }

    /// Whether a name is that of the ledger, or of a file that a save makes beside it.
    pub(crate) fn is_ledger_file(&self, name: &[u8]) -> bool {
        let file = &self.file;
        let last = name.rsplit(|byte| *byte == b'/').next().unwrap_or(name);
        if publish::is_temp_file_name(last) {
            return self.path_for(name).parent() == file.parent();
        }
        last.starts_with(bytes_of(file.file_name().unwrap_or_default()))
            && [file, &Lock::path_beside(file)].contains(&&self.path_for(name))
    }
}
