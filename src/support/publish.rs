//! Replacing a file atomically, and clearing away what dead writers left.

use std::fs::{self, File};
use std::hash::{BuildHasher, RandomState};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use tempfile::NamedTempFile;

use super::faults::{self, Step};
use super::stat::Stat;
use super::sys::{self, LockKind};

/// What to do where the system will not replace a file that is open, as on Windows.
#[derive(Clone, Copy)]
pub(crate) enum IfOpen {
    /// Rename the old file away first. The name is then absent for an instant, or after a crash.
    MoveAside,
    /// Wait this long for it to be closed, and then fail with an error that [`sys::is_in_use`].
    Wait(Duration),
}

/// A file being written. It is removed unless it is published.
///
/// Its writer holds a lock on it, which is how [`remove_orphans`] tells that the writer is alive.
pub(crate) struct TempFile(NamedTempFile);

impl TempFile {
    /// Starts a file in `dir` with the mode and owner of `like`, or else as the umask says.
    pub(crate) fn create(dir: &Path, like: Option<&Stat>) -> io::Result<Self> {
        let temp_file = Self::create_locked(dir, like.is_some())?;
        like.map_or(Ok(()), |like| sys::copy_access(temp_file.file(), like))?;
        Ok(temp_file)
    }

    /// Starts a file in `dir` that only its owner can read, from its first instant.
    #[cfg(feature = "hash")]
    pub(crate) fn create_private(dir: &Path) -> io::Result<Self> {
        Self::create_locked(dir, true)
    }

    fn create_locked(dir: &Path, is_private: bool) -> io::Result<Self> {
        faults::before(Step::Create)?;
        let temp_file = sys::make_temporary(dir, |path| {
            let file = sys::create_new(path, is_private)?;
            // A sweep can take the file in the instant before it is locked; "exists" picks a new name.
            let taken = matches!(sys::try_lock(&file, LockKind::Exclusive), Ok(false));
            if taken || sys::fstat(&file)?.links == 0 {
                return Err(io::ErrorKind::AlreadyExists.into());
            }
            Ok(file)
        })?;
        Ok(Self(temp_file))
    }

    pub(crate) fn file(&self) -> &File {
        self.0.as_file()
    }

    pub(crate) fn sync(&self) -> io::Result<()> {
        faults::before(Step::Sync)?;
        sys::sync_file(self.file())
    }

    pub(crate) fn publish(mut self, path: &Path, if_open: IfOpen) -> io::Result<()> {
        faults::before(Step::Rename)?;
        match if_open {
            IfOpen::MoveAside => sys::replace_even_if_open(self.0.path(), path)?,
            IfOpen::Wait(timeout) => sys::replace(self.0.path(), path, timeout)?,
        }
        self.0.disable_cleanup(true);
        // Closing is not enough if a child that was forked meanwhile shares the descriptor.
        sys::unlock(self.file());
        Ok(())
    }

    /// As [`TempFile::publish`], but it replaces no file. After an error the file is given back.
    #[cfg(feature = "store")]
    pub(crate) fn publish_if_absent(self, path: &Path) -> Result<(), (io::Error, Self)> {
        if let Err(cause) = faults::before(Step::Rename) {
            return Err((cause, self));
        }
        let published = self.0.persist_noclobber(path);
        published.map(|file| sys::unlock(&file)).map_err(|failed| (failed.error, Self(failed.file)))
    }
}

impl Write for TempFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        faults::before(Step::Write)?;
        self.file().write(&bytes[..faults::write_limit(bytes.len())])
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// The path of a file that belongs beside the one at `path`.
pub(crate) fn with_suffix(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

/// Makes the renames and removals in `dir` durable, where the file system can.
pub(crate) fn sync_dir(dir: &Path) -> io::Result<()> {
    use io::ErrorKind::{InvalidInput, PermissionDenied, ReadOnlyFilesystem, Unsupported};
    faults::before(Step::SyncDir)?;
    sys::sync_dir(dir).or_else(|cause| match cause.kind() {
        InvalidInput | PermissionDenied | ReadOnlyFilesystem | Unsupported => Ok(()),
        _ => Err(cause),
    })
}

/// Makes `dir` and those above it that are missing, durably if `syncs`.
pub(crate) fn create_dirs(dir: &Path, syncs: bool) -> io::Result<()> {
    let missing = dir.ancestors().take_while(|dir| !dir.exists()).count();
    if missing > 0 {
        fs::create_dir_all(dir)?;
    }
    dir.ancestors().skip(1).take(if syncs { missing } else { 0 }).try_for_each(sync_dir)
}

/// Removes the temporary files in `dir` whose writers are dead, and gives the size of each. Best effort.
pub(crate) fn remove_orphans(dir: &Path, dry_run: bool) -> Vec<u64> {
    remove_orphans_among(usize::MAX, dir, dry_run)
}

/// As [`remove_orphans`], for every save to call. A small directory is listed whole, and a large one
/// only now and then, so that filling it takes linear time.
pub(crate) fn remove_some_orphans(dir: &Path) {
    const ALWAYS_LISTED: usize = 128;
    // Each doubling of the limit is half as likely. A random choice needs no state, so it works for
    // short-lived processes too.
    let doublings = RandomState::new().hash_one(dir).trailing_zeros().min(20);
    remove_orphans_among(ALWAYS_LISTED << doublings, dir, false);
}

fn remove_orphans_among(first: usize, dir: &Path, dry_run: bool) -> Vec<u64> {
    let entries = fs::read_dir(dir).into_iter().flatten().flatten().take(first);
    let temp_files = entries.filter(|entry| is_temp_file_name(sys::bytes_of(&entry.file_name())));
    temp_files.filter_map(|entry| remove_if_orphan(&entry.path(), dry_run)).collect()
}

pub(crate) fn is_temp_file_name(name: &[u8]) -> bool {
    name.strip_prefix(sys::TEMPORARY_PREFIX.as_bytes()).is_some_and(|random| {
        random.len() == sys::TEMPORARY_RANDOM_LEN && random.iter().all(u8::is_ascii_alphanumeric)
    })
}

pub(crate) fn remove_if_orphan(path: &Path, dry_run: bool) -> Option<u64> {
    let (file, stat) = sys::open_regular(path, sys::Links::Refuse).ok()?;
    sys::try_lock(&file, LockKind::Shared).ok().filter(|is_free| *is_free)?;
    (dry_run || fs::remove_file(path).is_ok()).then_some(stat.data.size)
}
