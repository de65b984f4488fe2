//! Finding and making cache directories.

use std::ffi::OsString;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::{env, fs};

use super::publish::{IfOpen, TempFile};
use super::{cache_tag, sys};
use crate::{Error, Result, escaped};

/// The cache directory of the application `app`: `$XDG_CACHE_HOME/<app>`, else `~/.cache/<app>`, or on
/// Windows `%LOCALAPPDATA%\<app>`.
///
/// An empty or relative `XDG_CACHE_HOME` is ignored, as the XDG rules say. Nothing is created.
///
/// # Errors
/// If `app` is not a plain file name, or no home directory is known.
pub fn cache_dir(app: &str) -> Result<PathBuf> {
    locate(app, "XDG_CACHE_HOME", env::var_os("XDG_CACHE_HOME"), sys::usual_cache_dir())
}

/// The directory for what the application `app` must not lose: `$XDG_STATE_HOME/<app>`, else
/// `~/.local/state/<app>`, or on Windows `%LOCALAPPDATA%\State\<app>`. Otherwise as [`cache_dir`].
///
/// # Errors
/// If `app` is not a plain file name, or no home directory is known.
pub fn state_dir(app: &str) -> Result<PathBuf> {
    locate(app, "XDG_STATE_HOME", env::var_os("XDG_STATE_HOME"), sys::usual_state_dir())
}

fn locate(
    app: &str,
    variable: &str,
    value: Option<OsString>,
    usual: Option<PathBuf>,
) -> Result<PathBuf> {
    if matches!(app, "" | "." | "..")
        || app.contains(['/', '\\', '\0'])
        || Path::new(app).file_name() != Some(app.as_ref())
    {
        return Err(Error::invalid(format!(
            "the application name '{}' is not a plain file name",
            escaped(app)
        )));
    }
    let candidates = [value.map(PathBuf::from), usual];
    let base = candidates.into_iter().flatten().find(|base| base.is_absolute());
    Ok(base
        .ok_or_else(|| {
            Error::invalid(format!("no directory to keep files in: set {variable} or HOME"))
        })?
        .join(app))
}

/// Makes `dir` inside the cache directory `root`, both private to the user.
pub(crate) fn create(root: &Path, dir: &Path) -> io::Result<()> {
    if dir.is_dir() {
        return Ok(());
    }
    sys::create_private_dirs(root)?;
    // The tag makes backups skip a directory, so one that holds other things does not get it.
    if fs::read_dir(root)?.next().is_none() {
        let mut temp_file = TempFile::create(root, None)?;
        temp_file.write_all(our_tag().as_bytes())?;
        temp_file.publish(&root.join(cache_tag::NAME), IfOpen::MoveAside)?;
    }
    sys::create_private_dirs(dir)
}

/// Whether `root` held other files when it became a cache directory, and so did not get our tag.
pub(crate) fn is_shared(root: &Path) -> bool {
    // Another program's tag, such as that of cargo's `target`, does not make the directory ours.
    let tag = root.join(cache_tag::NAME);
    let is_ours = tag.is_file() && fs::read(tag).is_ok_and(|text| text == our_tag().as_bytes());
    !is_ours && fs::read_dir(root).is_ok_and(|mut names| names.next().is_some())
}

fn our_tag() -> String {
    format!(
        "{}\n# This directory is a cache. Everything in it can be deleted.\n",
        cache_tag::SIGNATURE
    )
}

#[cfg(all(test, unix))]
mod tests {
    use super::*;

    #[test]
    fn empty_and_relative_xdg_values_are_ignored() {
        let with = |xdg: Option<&str>| {
            locate("app", "X", xdg.map(Into::into), Some("/home/u/.cache".into())).unwrap()
        };
        assert_eq!(with(Some("/fast")), Path::new("/fast/app"));
        for ignored in [None, Some(""), Some("relative")] {
            assert_eq!(with(ignored), Path::new("/home/u/.cache/app"));
        }
        assert!(locate("app", "X", None, Some("relative".into())).is_err());
    }
}
