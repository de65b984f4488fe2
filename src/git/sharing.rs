//! Giving our files in the git directory the access that git gives its own.

use std::fs;
use std::path::Path;

use crate::support::sys;

/// What `core.sharedRepository` asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Sharing {
    Umask,
    AtLeast(u16),
    Exactly(u16),
}

impl Sharing {
    pub(super) fn parse(value: &[u8]) -> Self {
        let value = String::from_utf8_lossy(value).to_ascii_lowercase();
        match (value.as_str(), u16::from_str_radix(&value, 8)) {
            ("group" | "true" | "yes" | "on", _) | (_, Ok(1)) => Self::AtLeast(0o660),
            ("all" | "world" | "everybody", _) | (_, Ok(2)) => Self::AtLeast(0o664),
            (_, Ok(mode)) if mode & 0o600 == 0o600 => Self::Exactly(mode & 0o666),
            _ => Self::Umask,
        }
    }

    fn mode(self, mode: u16, is_dir: bool) -> u16 {
        let mode = match self {
            Self::Umask => return mode,
            Self::AtLeast(bits) => mode | bits,
            Self::Exactly(bits) => mode & !0o777 | bits,
        };
        // Whoever may read a directory may enter it, and its group passes to new files.
        let inherits_group = if mode & 0o060 != 0 { 0o2000 } else { 0 };
        if is_dir { mode | (mode & 0o444) >> 2 | inherits_group } else { mode }
    }

    /// Unless the default access will do, makes `dir` and its `subdirectory`, and sets the access of
    /// `dir` and its entries. Best effort.
    pub(super) fn apply(self, git_dir: &Path, dir: &Path, subdirectory: Option<&str>) {
        let Ok(like) = sys::stat(git_dir) else { return };
        if self == Self::Umask && sys::is_ours(&like) {
            return;
        }
        let _ = fs::create_dir_all(dir.join(subdirectory.unwrap_or_default()));
        sys::set_access_in(dir, &like, |mode, is_dir| self.mode(mode, is_dir));
    }
}
