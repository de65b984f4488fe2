//! Reaching files whose names Windows would rewrite.
//!
//! A path is normalised before it is opened: `a.` becomes `a`, and `nul` a device. A disk can hold
//! such names all the same, and a path that starts with `\\?\` is taken as it is.

use std::borrow::Cow;
use std::ffi::OsString;
use std::path::{Component, Path, PathBuf, Prefix};

use crate::support::sys::bytes_of;

/// The path to the file of exactly this name if there is one, and else as Windows reads it.
pub(crate) fn exact(path: &Path) -> Cow<'_, Path> {
    verbatim(path).filter(|path| path.symlink_metadata().is_ok()).map_or(path.into(), Cow::Owned)
}

/// `None` if the path needs no such form.
pub(super) fn verbatim(path: &Path) -> Option<PathBuf> {
    let is_odd = |part| matches!(part, Component::Normal(name) if is_rewritten(bytes_of(name)));
    let plain = path.components().position(is_odd)?;
    let start = Path::new(".").join(PathBuf::from_iter(path.components().take(plain)));
    let start = std::path::absolute(start).ok()?;
    let Component::Prefix(prefix) = start.components().next()? else { return None };
    let mut verbatim = OsString::from(r"\\?\");
    match prefix.kind() {
        Prefix::Disk(_) => verbatim.push(prefix.as_os_str()),
        Prefix::UNC(server, share) => {
            verbatim.extend([r"UNC\".as_ref(), server, r"\".as_ref(), share]);
        }
        _ => return None,
    }
    verbatim.push(r"\");
    let parts = start.components().skip(2).chain(path.components().skip(plain));
    Some(parts.fold(verbatim.into(), |path: PathBuf, part| path.join(part)))
}

/// It errs towards `true`, which costs only one more stat.
fn is_rewritten(name: &[u8]) -> bool {
    let stem = name.split(|&byte| byte == b'.').next().unwrap_or(name).trim_ascii_end();
    let is_any = |stem: &[u8], names: &[&str]| {
        names.iter().any(|name| name.as_bytes().eq_ignore_ascii_case(stem))
    };
    // A port's number is a digit or a superscript.
    let is_port = matches!(stem.len(), 4 | 5) && is_any(&stem[..3], &["com", "lpt"]);
    matches!(name, [.., b'.' | b' '])
        || is_port
        || is_any(stem, &["con", "prn", "aux", "nul", "conin$", "conout$"])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_path_with_an_odd_name_is_made_verbatim() {
        for (path, expected) in [
            (r"C:\d/a.", Some(r"\\?\C:\d\a.")),
            (r"C:\d\..\a /./b", Some(r"\\?\C:\a \b")),
            (r"C:\NUL.tar.gz", Some(r"\\?\C:\NUL.tar.gz")),
            ("C:/d/com\u{b9}", Some("\\\\?\\C:\\d\\com\u{b9}")),
            ("//server/share/d/aux", Some(r"\\?\UNC\server\share\d\aux")),
            (r"C:\.d\..\null\console", None),
            (r"\\.\pipe\a.", None),
            (r"\\?\C:\a.", None),
        ] {
            let found = verbatim(Path::new(path));
            assert_eq!(found.as_ref().and_then(|path| path.to_str()), expected, "{path}");
        }
    }
}
