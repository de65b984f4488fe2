//! Handing a directory's files to another owner, or to a group.

use std::fs::File;
use std::path::Path;

use rustix::fs::{Dir, Mode, OFlags};

use super::{copy_access, fstat};
use crate::support::stat::{FileKind, Stat};

pub(crate) fn is_ours(stat: &Stat) -> bool {
    stat.owner.0 == rustix::process::geteuid().as_raw()
}

/// Gives `dir` and those of its entries that we own the owner of `like`, and the mode that
/// `mode(old mode, is a directory)` returns. No link is followed: root may be in another user's tree.
pub(crate) fn set_access_in(dir: &Path, like: &Stat, mode: impl Fn(u16, bool) -> u16) {
    let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
    let set_access = |file: &File| {
        let Some(stat) = fstat(file).ok().filter(is_ours) else { return };
        let is_dir = stat.kind == FileKind::Dir;
        if is_dir || (stat.kind == FileKind::File && stat.links == 1) {
            let wanted = Stat { mode: mode(stat.mode, is_dir), owner: like.owner, ..stat };
            // A needless change would move the ctime that ties a delta to its table.
            if (wanted.mode, wanted.owner) != (stat.mode, stat.owner) {
                let _ = copy_access(file, &wanted);
            }
        }
    };
    let Ok(dir) = rustix::fs::open(dir, flags | OFlags::DIRECTORY, Mode::empty()).map(File::from)
    else {
        return;
    };
    set_access(&dir);
    let entries = Dir::read_from(&dir).into_iter().flatten().map_while(Result::ok);
    for entry in entries.filter(|entry| entry.file_name() != c"..") {
        if let Ok(file) = rustix::fs::openat(&dir, entry.file_name(), flags, Mode::empty()) {
            set_access(&file.into());
        }
    }
}
