//! The equality that `git cherry` goes by, in which whitespace does not count.
//!
//! It is never cached: attributes, tracked or not, decide which files are binary.

use sha1::{Digest, Sha1};

use super::change::Change;
use super::diff::{File, Summary, is_space};
use crate::Result;
use crate::git::objects::Objects;

/// A digest for each file, sorted.
pub(in crate::git) type LooseId = Vec<[u8; 20]>;

#[derive(Default)]
struct Loose {
    /// For each file its hash so far, and its two blobs.
    files: Vec<(Sha1, Vec<u8>)>,
    /// How many files' patches have started, and whether the last has come to its lines.
    started: usize,
    is_in_hunks: bool,
    /// Git compares something of this change that its patch does not show.
    needs_git: bool,
}

impl Summary for Loose {
    type Value = Option<LooseId>;

    const OPTIONS: &[&str] = &["--patch", "--unified=3"];

    fn file(&mut self, file: File<'_>) {
        // A change of type is printed as a removal and an addition, and one of mode alone does not
        // say whether the file is binary.
        let [before, after] = file.modes.map(|mode| mode.get(..2).filter(|kind| *kind != b"00"));
        let changes_type = before.zip(after).is_some_and(|(before, after)| before != after);
        self.needs_git |= changes_type || file.blobs[0] == file.blobs[1] || file.is_submodule();
        self.files.push((
            Sha1::new_with_prefix([&file.heading()[..], b"\0"].concat()),
            file.blobs.concat(),
        ));
    }

    fn patch_line(&mut self, line: &[u8]) {
        if line.starts_with(b"diff --git ") {
            (self.started, self.is_in_hunks) = (self.started + 1, false);
        }
        let Some((hash, blobs)) = self.files.get_mut(self.started.wrapping_sub(1)) else { return };
        match line {
            [b'@', ..] => self.is_in_hunks = true,
            [b' ' | b'+' | b'-', ..] if self.is_in_hunks => {
                line.split(|byte| is_space(*byte)).for_each(|word| hash.update(word))
            }
            _ if line.starts_with(b"Binary files ") => hash.update([b" ", &blobs[..]].concat()),
            _ => {}
        }
    }

    fn finish(self) -> Option<LooseId> {
        let mut id: LooseId =
            self.files.into_iter().map(|(hash, _)| hash.finalize().into()).collect();
        id.sort_unstable();
        (!self.needs_git && self.started == id.len()).then_some(id)
    }
}

impl Objects<'_> {
    /// `None` if only git itself can compare one of them.
    pub(in crate::git) fn loose_ids(&self, changes: &[Change]) -> Result<Option<Vec<LooseId>>> {
        Ok(self.summarise::<Loose>(changes)?.into_iter().collect())
    }
}
