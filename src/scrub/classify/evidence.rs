//! The evidence that a file is the one that a record was made from, strongest first.

use Among::{All, Outside, Own, Vacated};
use Clue::{BadContent, BaseName, Content, Inode, Size};
use Mtime::{Any, Exact, Rounded, Shifted, Unique};

/// Each file is paired with a record by the first row that fits. All files try one row before any
/// tries the next, so weak evidence never takes a record for which another file has stronger.
///
/// A row with [`Content`] pairs a healthy file. Every other row pairs a damaged one.
pub(super) const RANKING: &[Evidence] = &[
    // A file that was renamed or hard-linked.
    row(&[Content, Inode], Exact, All),
    // Damage in place, even if the file now has the content of another, as when both are zeros.
    row(&[Inode], Any, Own),
    // A file that was moved by copying.
    row(&[Content, BaseName], Shifted, Vacated),
    row(&[Content], Shifted, Vacated),
    // Damage in a file that was renamed or hard-linked.
    row(&[Inode], Shifted, All),
    // A file that was damaged already, and has moved.
    row(&[BadContent, Inode], Any, Vacated),
    row(&[BadContent], Shifted, Vacated),
    row(&[BadContent], Any, Vacated),
    // Any other copy of a healthy file. No file with good content gets further than this.
    row(&[Content], Any, All),
    // A damaged file under another name of its inode, while its record's path is not known to be vacated.
    row(&[BadContent, Inode], Any, All),
    // Damage in a copy, which has neither the inode nor the content of its record.
    row(&[Size], Any, Own),
    row(&[BadContent], Any, All),
    row(&[Size, BaseName], Shifted, Vacated),
    row(&[Size], Rounded, Vacated),
    // The same, in a copy that was also cut short.
    row(&[], Any, Own),
    row(&[BaseName], Shifted, Vacated),
    row(&[], Unique, Vacated),
    // Damage in a copy that has come from outside the scrubbed paths.
    row(&[Size], Unique, Outside),
    row(&[Size, BaseName], Rounded, Outside),
];

#[derive(Clone, Copy)]
pub(super) struct Evidence {
    pub(super) clues: &'static [Clue],
    pub(super) mtime: Mtime,
    pub(super) among: Among,
}

const fn row(clues: &'static [Clue], mtime: Mtime, among: Among) -> Evidence {
    Evidence { clues, mtime, among }
}

impl Evidence {
    pub(super) fn has(&self, clue: Clue) -> bool {
        self.clues.contains(&clue)
    }
}

/// Something that a file and a record have in common.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Clue {
    Content,
    /// The content with which the record's file was last found damaged.
    BadContent,
    Inode,
    Size,
    /// The last component of the path.
    BaseName,
}

/// How close the file's mtime is to the record's.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Mtime {
    /// Equal, with a fraction of a second, and no other record with these clues has it.
    Unique,
    Exact,
    /// Equal but for rounding. Shifts do not count, since files of one size are often written hourly.
    Rounded,
    /// Equal but for rounding and time zones.
    Shifted,
    Any,
}

/// Which records are tried.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Among {
    /// The record of the file's own path. The file takes it.
    Own,
    /// Records whose paths no longer have their files. The file takes one, and then no other file can.
    Vacated,
    /// Vacated records first. Failing those any record, which the file shares as a copy or a link does.
    All,
    /// Records outside the scrubbed paths whose files have left. They are shared too.
    Outside,
}
