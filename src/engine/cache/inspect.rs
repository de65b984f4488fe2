//! Describing a table, and checking all of it.

use std::fmt;
use std::path::{Path, PathBuf};

use crate::engine::format::change::Action;
use crate::engine::format::header::{Header, MAX_WIDTH};
use crate::engine::format::value;
use crate::engine::read::delta;
use crate::engine::read::layer::Layer;
use crate::engine::read::snapshot::Snapshot;
use crate::{Error, Key, RawCache, Result, Status, Token};

/// A summary of a table on disk. See [`RawCache::info`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Info {
    /// The number of bytes in each value.
    pub width: usize,
    /// The token that the table was written under.
    pub token: Token,
    /// The number of keys in the main file and the delta together.
    pub records: u64,
    /// The size of the main file.
    pub bytes: u64,
    /// The number of records in the delta, removals included.
    pub delta_records: u64,
    /// The size of the delta, or 0 if none applies.
    pub delta_bytes: u64,
}

/// Something wrong with a table. See [`RawCache::verify`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Problem {
    /// The main file or its delta.
    pub path: PathBuf,
    /// Where in that file the trouble starts.
    pub offset: u64,
    /// What is wrong.
    pub kind: ProblemKind,
}

/// What is wrong at the offset of a [`Problem`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ProblemKind {
    /// The file cannot be used at all.
    Unusable(Status),
    /// The header claims a width past [`MAX_WIDTH`].
    ExcessiveWidth(usize),
    /// This key is below the one before it.
    OutOfOrder(Key),
    /// This key repeats the one before it.
    Duplicate(Key),
    /// The record with this key fails the check of a [`Checked`](crate::Checked) value.
    BadChecksum(Key),
    /// The file ends with this many bytes that are not a whole record.
    PartialRecord(usize),
    /// In a store: records are missing or unreadable from here, so all older ones may be outdated.
    LostRecords,
    /// In a store: the index fails its check here. It is made again when that is noticed.
    DamagedIndex,
}

impl fmt::Display for ProblemKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Unusable(status) => status.fmt(f),
            Self::ExcessiveWidth(width) => {
                write!(f, "width {width} is past the limit of {MAX_WIDTH}")
            }
            Self::OutOfOrder(key) => write!(f, "key {key} is out of order"),
            Self::Duplicate(key) => write!(f, "key {key} is a duplicate"),
            Self::BadChecksum(key) => write!(f, "the record of key {key} fails its checksum"),
            Self::LostRecords => f.write_str("records are missing or damaged"),
            Self::DamagedIndex => f.write_str("the index is damaged"),
            Self::PartialRecord(len) => write!(f, "a trailing partial record of {len} bytes"),
        }
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: offset {}: {}", crate::escaped(&self.path), self.offset, self.kind)
    }
}

impl RawCache {
    /// A summary of the saved table, if the [`status`](RawCache::status) is valid.
    pub fn info(&self) -> Option<Info> {
        let snapshot = self.snapshot();
        let main = snapshot.main.as_ref()?;
        let delta = snapshot.delta_records();
        main.expect_peeks(delta.records.len());
        let hidden = delta.changes().filter(|change| main.peek(&change.key()).is_some());
        let put = delta.changes().filter(|change| change.action == Action::Put);
        Some(Info {
            width: main.header.width,
            token: main.header.token,
            records: (main.records().len() + put.count()).saturating_sub(hidden.count()) as u64,
            bytes: main.stat.data.size,
            delta_records: delta.records.len() as u64,
            delta_bytes: snapshot.delta.as_ref().map_or(0, |delta| delta.layer.stat.data.size),
        })
    }

    /// Reads the whole table at `path` and its delta, and calls `report` with each problem.
    ///
    /// With `checked`, the values are taken to be [`Checked`](crate::Checked) ones and their
    /// checksums are verified too; the file does not say whether they are.
    ///
    /// # Errors
    /// If a file is missing or cannot be read.
    pub fn verify(
        path: impl AsRef<Path>,
        checked: bool,
        mut report: impl FnMut(Problem),
    ) -> Result<()> {
        let path = path.as_ref();
        let snapshot = Snapshot::load(path, None, true, None)?;
        let delta_path = delta::path_beside(&snapshot.path);
        let mut report_in = |path: &Path, offset: usize, kind| {
            report(Problem { path: path.to_owned(), offset: offset as u64, kind });
        };
        let unusable = ProblemKind::Unusable(snapshot.status);
        let len = snapshot.main_stat.as_ref().map_or(0, |stat| stat.data.size);
        match snapshot.status {
            Status::Valid => {}
            Status::Missing => return Err(Error::missing(path)),
            Status::Short => report_in(path, len.min(Header::LEN as u64) as usize, unusable),
            Status::WrongVersion { .. } => report_in(path, 4, unusable),
            Status::DamagedDelta => report_in(&delta_path, 0, unusable),
            _ => report_in(path, 0, unusable),
        }
        if let Some(main) = &snapshot.main {
            let mut report = |offset, kind| report_in(path, offset, kind);
            verify_layer(main, |_| checked, &mut report);
            if let len @ 1.. = main.trailer().len() {
                report(main.content.bytes().len() - len, ProblemKind::PartialRecord(len));
            }
        }
        if let Some(delta) = &snapshot.delta {
            let is_checked = |at| checked && delta.records().change(at).action == Action::Put;
            verify_layer(&delta.layer, is_checked, |at, kind| report_in(&delta_path, at, kind));
        }
        Ok(())
    }
}

fn verify_layer(
    layer: &Layer,
    is_checked: impl Fn(usize) -> bool,
    mut report: impl FnMut(usize, ProblemKind),
) {
    if layer.header.width > MAX_WIDTH {
        report(layer.start - Header::LEN + 8, ProblemKind::ExcessiveWidth(layer.header.width));
    }
    layer.expect_scan();
    let (mut offset, mut previous) = (layer.start, None);
    for (position, record) in layer.records().iter().enumerate() {
        let (key, value) = Key::split(record);
        match previous.replace(key) {
            Some(previous) if previous == key => report(offset, ProblemKind::Duplicate(key)),
            Some(previous) if previous.rank() > key.rank() => {
                report(offset, ProblemKind::OutOfOrder(key))
            }
            _ => {}
        }
        if is_checked(position) && value::without_checksum(&key, value).is_none() {
            report(offset, ProblemKind::BadChecksum(key));
        }
        offset += record.len();
    }
}
