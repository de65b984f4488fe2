//! Replacing and removing files that others have open.
//!
//! Recent versions of NTFS do that as Unix does. Other file systems, older systems and Wine refuse to
//! replace an open file, and keep a removed one's name until it is closed, but let it be renamed. A
//! virus scanner can refuse even that for a moment.

use std::path::Path;
use std::time::Duration;
use std::{fs, io};

use tempfile::NamedTempFile;

use super::errors::{is_in_use, patiently};
use crate::support::sys::make_temporary;

/// Whether a file can be replaced in one step while someone has it open or mapped.
pub(crate) const CAN_REPLACE_OPEN_FILES: bool = false;

const SCANNER_PATIENCE: Duration = Duration::from_secs(5);

/// Gives `from` the name `to`, in one step.
pub(crate) fn replace(from: &Path, to: &Path, patience: Duration) -> io::Result<()> {
    patiently(patience, || fs::rename(from, to))
}

/// As [`replace`], but if need be `to` is absent in between.
pub(crate) fn replace_even_if_open(from: &Path, to: &Path) -> io::Result<()> {
    patiently(SCANNER_PATIENCE, || match fs::rename(from, to) {
        Err(cause) if is_in_use(&cause) && to.is_file() => {
            let aside = move_aside(to);
            // A link, unlike a rename, cannot put the old file back over a newer one.
            fs::rename(from, to)
                .inspect_err(|_| _ = aside.as_ref().map(|aside| fs::hard_link(aside, to).is_ok()))
        }
        renamed => renamed,
    })
}

/// Removes a file that others may have open. Its name is free at once.
pub(crate) fn remove_file(path: &Path) -> io::Result<()> {
    patiently(SCANNER_PATIENCE, || move_aside(path)).map(drop)
}

/// If it cannot be removed on drop, it has the name of a dead writer's draft, which a later save clears.
fn move_aside(path: &Path) -> io::Result<NamedTempFile<()>> {
    make_temporary(path.parent().unwrap_or(path), |aside| fs::rename(path, aside))
}
