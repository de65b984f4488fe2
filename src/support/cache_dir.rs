//! Finding and making cache directories.

use std::ffi::OsString;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::{env, fs};

use super::publish::Draft;
use super::sys;
use crate::{Error, Result, escaped};

const TAG_NAME: &str = "CACHEDIR.TAG";
const TAG: &str = "Signature: 8a477f597d28d172789f06886806bc55\n\
                   # This directory is a cache. Everything in it can be deleted.\n";

/// The cache directory of the application `app`: `$XDG_CACHE_HOME/<app>`, else `~/.cache/<app>`.
///
/// An empty or relative `XDG_CACHE_HOME` is ignored, as the XDG rules say. Nothing is created.
///
/// # Errors
/// If `app` is not a plain file name, or no home directory is known.
pub fn cache_dir(app: &str) -> Result<PathBuf> {
    locate(app, env::var_os("XDG_CACHE_HOME"), env::home_dir())
}

fn locate(app: &str, xdg_cache_home: Option<OsString>, home: Option<PathBuf>) -> Result<PathBuf> {
    if matches!(app, "" | "." | "..") || app.contains(['/', '\\', '\0']) {
        return Err(Error::invalid(format!(
            "the application name '{}' is not a plain file name",
            escaped(app)
        )));
    }
    let candidates = [xdg_cache_home.map(PathBuf::from), home.map(|home| home.join(".cache"))];
    let base = candidates.into_iter().flatten().find(|base| base.is_absolute());
    Ok(base
        .ok_or_else(|| Error::invalid("no cache directory: set XDG_CACHE_HOME or HOME"))?
        .join(app))
}

/// Fixes a directory in place, so that a later change of working directory does not move it.
pub(crate) fn anchored(dir: &Path) -> PathBuf {
    std::path::absolute(dir).unwrap_or_else(|_| dir.to_owned())
}

/// Makes `dir` inside the cache directory `root`, both private to the user.
pub(crate) fn create(root: &Path, dir: &Path) -> io::Result<()> {
    if dir.is_dir() {
        return Ok(());
    }
    sys::create_private_dirs(root)?;
    // The tag makes backups skip a directory, so one that holds other things does not get it.
    if fs::read_dir(root)?.next().is_none() {
        let mut draft = Draft::create(root, None)?;
        draft.write_all(TAG.as_bytes())?;
        draft.publish(&root.join(TAG_NAME))?;
    }
    sys::create_private_dirs(dir)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn empty_and_relative_xdg_values_are_ignored() {
        let with =
            |xdg: Option<&str>| locate("app", xdg.map(Into::into), Some("/home/u".into())).unwrap();
        assert_eq!(with(Some("/fast")), Path::new("/fast/app"));
        for ignored in [None, Some(""), Some("relative")] {
            assert_eq!(with(ignored), Path::new("/home/u/.cache/app"));
        }
        assert!(locate("app", None, Some("relative".into())).is_err());
    }
}
