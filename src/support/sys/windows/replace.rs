//! Replacing and removing files that others have open.
//!
//! Recent versions of NTFS do that as Unix does. Other file systems, older systems and Wine refuse to
//! replace an open file, and keep a removed one's name until it is closed, but let it be renamed. A
//! virus scanner can refuse even that for a moment.

use std::os::windows::fs::OpenOptionsExt;
use std::path::Path;
use std::time::Duration;
use std::{fs, io};

use tempfile::NamedTempFile;
use windows_sys::Win32::Storage::FileSystem::DELETE;

use super::errors::{is_in_use, retry_while_in_use};
use crate::support::sys::make_temporary;

/// Whether a file can be replaced in one step while someone has it open or mapped.
pub(crate) const CAN_REPLACE_OPEN_FILES: bool = false;

const SCANNER_TIMEOUT: Duration = Duration::from_secs(5);

/// Gives `from` the name `to`, in one step.
pub(crate) fn replace(from: &Path, to: &Path, timeout: Duration) -> io::Result<()> {
    retry_while_in_use(timeout, || fs::rename(from, to))
}

/// As [`replace`], but if need be `to` is absent in between.
pub(crate) fn replace_even_if_open(from: &Path, to: &Path) -> io::Result<()> {
    retry_while_in_use(SCANNER_TIMEOUT, || replace_once(from, to))
}

fn replace_once(from: &Path, to: &Path) -> io::Result<()> {
    match fs::rename(from, to) {
        Err(cause) if is_in_use(&cause) && to.is_file() => {
            // The error does not say which file is held. A rename needs this access to `from`.
            fs::File::options().access_mode(DELETE).open(from)?;
            let aside = move_aside(to);
            fs::rename(from, to)
                .inspect_err(|_| aside.into_iter().for_each(|old| put_back(old, to)))
        }
        renamed => renamed,
    }
}

/// By a rename that replaces nothing, so it cannot cover a newer file, and works where links do not.
fn put_back(aside: NamedTempFile<()>, path: &Path) {
    let mut aside = Some(aside);
    let _ = retry_while_in_use(SCANNER_TIMEOUT, || {
        aside.take().map_or(Ok(()), |old| old.persist_noclobber(path)).map_err(|failure| {
            aside = Some(failure.file);
            failure.error
        })
    });
}

/// Removes a file that others may have open. Its name is free at once.
pub(crate) fn remove_file(path: &Path) -> io::Result<()> {
    retry_while_in_use(SCANNER_TIMEOUT, || move_aside(path)).map(drop)
}

/// If it cannot be removed on drop, it has the name of a dead writer's temporary file, which a later save clears.
fn move_aside(path: &Path) -> io::Result<NamedTempFile<()>> {
    make_temporary(path.parent().unwrap_or(path), |aside| fs::rename(path, aside))
}

#[cfg(test)]
mod tests {
    use windows_sys::Win32::Storage::FileSystem::FILE_SHARE_READ;

    use super::*;
    use crate::support::sys::stat;

    #[test]
    fn a_temporary_file_that_is_held_leaves_the_table_where_it_is() {
        let dir = tempfile::tempdir().unwrap();
        let [temp_file, table] = ["temp_file", "table"].map(|name| dir.path().join(name));
        [&temp_file, &table].iter().for_each(|path| fs::write(path, "bytes").unwrap());
        let before = stat(&table).unwrap();
        // Any rename would move its change time.
        std::thread::sleep(Duration::from_millis(50));
        let scanner = fs::File::options().read(true).share_mode(FILE_SHARE_READ).open(&temp_file);
        assert!(is_in_use(&replace_once(&temp_file, &table).unwrap_err()));
        assert_eq!(stat(&table).unwrap(), before);
        drop(scanner);
        replace_once(&temp_file, &table).unwrap();
    }

    #[test]
    fn a_table_is_put_back_unless_a_newer_one_has_come() {
        let dir = tempfile::tempdir().unwrap();
        let table = dir.path().join("table");
        for newer in [None, Some("newer")] {
            fs::write(&table, "older").unwrap();
            let aside = move_aside(&table).unwrap();
            newer.inspect(|newer| fs::write(&table, newer).unwrap());
            put_back(aside, &table);
            assert_eq!(fs::read_to_string(&table).unwrap(), newer.unwrap_or("older"));
            assert_eq!(fs::read_dir(&dir).unwrap().count(), 1);
        }
    }
}
