//! Checking all of an item.

use std::path::{Path, PathBuf};
use std::{fmt, io};

use super::find::token_of;
use super::{Item, Kind};
use crate::store::Store;
use crate::{Problem, RawCache, Result, Status, content, escaped, git, scrub};

/// Something wrong with an [`Item`]. Shown as one line.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Damage {
    /// The file.
    pub path: PathBuf,
    /// Where in it the trouble starts, if that is known.
    pub offset: Option<u64>,
    /// What is wrong, in words.
    pub what: String,
}

impl Damage {
    fn in_file(path: &Path, what: impl fmt::Display) -> Self {
        Self { path: path.to_owned(), offset: None, what: what.to_string() }
    }

    fn of(Problem { path, offset, kind }: Problem) -> Self {
        Self { path, offset: Some(offset), what: kind.to_string() }
    }
}

impl fmt::Display for Damage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let offset = self.offset.map(|offset| format!("offset {offset}: ")).unwrap_or_default();
        write!(f, "{}: {offset}{}", escaped(&self.path), self.what)
    }
}

impl Item {
    /// Reads all of it, checks every checksum that mtac has written, and calls `report` with each
    /// problem. `checked` says that the values of some other table are [`Checked`](crate::Checked) ones.
    ///
    /// # Errors
    /// If a file cannot be read.
    pub fn verify(&self, checked: bool, mut report: impl FnMut(Damage)) -> Result<()> {
        let path = &*self.path;
        match self.kind {
            Kind::Store => Store::verify(path, |problem| report(Damage::of(problem)))?,
            Kind::Results | Kind::LastRuns => {
                for entry in content::list_entries(path)? {
                    if entry.is_damaged()? {
                        report(Damage::in_file(&entry.path, "the entry fails its checksum"));
                    }
                }
            }
            Kind::Ledger => {
                if let Err(error) = scrub::count_files(path) {
                    match error.io_error().filter(|it| it.kind() == io::ErrorKind::InvalidData) {
                        Some(cause) => report(Damage::in_file(path, cause)),
                        None => return Err(error),
                    }
                }
            }
            kind => {
                let expected = token_of(kind);
                let checked = expected.is_some() || (checked && kind == Kind::Table);
                RawCache::verify(path, checked, |problem| report(Damage::of(problem)))?;
                let found = RawCache::open_existing(path).ok().and_then(|table| table.token());
                if let Some((expected, found)) = expected.zip(found).filter(|(a, b)| a != b) {
                    report(Damage::in_file(path, Status::Stale { expected, found }));
                }
                if kind == Kind::Generations
                    && git::generations_checksum_matches(path) == Some(false)
                {
                    report(Damage::in_file(
                        path,
                        "the table disagrees with the checksum beside it",
                    ));
                }
            }
        }
        Ok(())
    }
}
