//! Giving our files in the git directory the access that git gives its own.

use std::fs;
use std::path::Path;

use super::Repository;
use crate::support::sys;

/// The permission bits that a value of `core.sharedRepository` clears, and those that it then sets.
/// `None` if it leaves them to the umask.
fn shared_bits(value: &[u8]) -> Option<(u16, u16)> {
    let value = String::from_utf8_lossy(value).to_ascii_lowercase();
    match (value.as_str(), u16::from_str_radix(&value, 8)) {
        ("group" | "true" | "yes" | "on", _) | (_, Ok(1)) => Some((0, 0o660)),
        ("all" | "world" | "everybody", _) | (_, Ok(2)) => Some((0, 0o664)),
        (_, Ok(mode)) if mode & 0o600 == 0o600 => Some((0o777, mode & 0o666)),
        _ => None,
    }
}

impl Repository {
    /// Gives `dir` and what is in it the access that git gives its own files, as far as it can. If
    /// that is not the default access, `dir` and its `subdirectory` are made now.
    pub(super) fn share(&self, dir: &Path, subdirectory: Option<&str>) {
        let (Ok(settings), Ok(like)) = (self.settings(), sys::stat(&self.common_dir)) else {
            return;
        };
        let bits = settings.get("core.sharedrepository").and_then(shared_bits);
        if bits.is_none() && sys::is_ours(&like) {
            return;
        }
        let _ = fs::create_dir_all(dir.join(subdirectory.unwrap_or_default()));
        sys::set_access_in(dir, &like, |mode, is_dir| {
            let Some(mode) = bits.map(|(cleared, set)| mode & !cleared | set) else { return mode };
            // Whoever may read a directory may enter it, and its group passes to new files.
            let inherits_group = if mode & 0o060 != 0 { 0o2000 } else { 0 };
            if is_dir { mode | (mode & 0o444) >> 2 | inherits_group } else { mode }
        });
    }
}
