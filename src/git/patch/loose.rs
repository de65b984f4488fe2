//! The equality that `git cherry` goes by, in which whitespace does not count.
//!
//! It is never cached: attributes, tracked or not, decide which files are binary.

use sha1::{Digest, Sha1};

use super::change::Change;
use super::diff::{File, Patches, is_space};
use crate::Result;
use crate::git::objects::Objects;

/// A digest for each file, sorted.
pub(in crate::git) type LooseId = Vec<[u8; 20]>;

/// `None` if git compares something of this change that its patch does not show.
fn loose_id(files: &[File], patches: Patches<'_>) -> Option<LooseId> {
    let digests =
        patches.skip(1).enumerate().map(|(at, patch)| Some(digest(files.get(at)?, &patch)));
    // Every patch has to be read, even after a `None`.
    let mut id = Vec::from_iter(digests).into_iter().collect::<Option<LooseId>>()?;
    id.sort_unstable();
    // A change of type is printed as a removal and an addition, so it has a patch too many. One of
    // mode alone does not say whether the file is binary.
    let keeps_content = |file: &File| {
        file.change.before.zip(file.change.after).is_some_and(|(old, new)| old.id == new.id)
    };
    let needs_git = files.iter().any(|file| file.is_submodule() || keeps_content(file));
    (!needs_git && id.len() == files.len()).then_some(id)
}

fn digest(file: &File, patch: &[Vec<u8>]) -> [u8; 20] {
    let mut hash = Sha1::new_with_prefix([&file.heading()[..], b"\0"].concat());
    if patch.iter().any(|line| line.starts_with(b"Binary files ")) {
        hash.update(" ");
        file.change.blobs().for_each(|blob| hash.update(blob));
    }
    for line in patch.iter().skip_while(|line| !line.starts_with(b"@")) {
        if let [b' ' | b'+' | b'-', ..] = line[..] {
            line.split(|byte| is_space(*byte)).for_each(|word| hash.update(word));
        }
    }
    hash.finalize().into()
}

impl Objects<'_> {
    /// `None` if only git itself can compare one of them.
    pub(in crate::git) fn loose_ids(&self, changes: &[Change]) -> Result<Option<Vec<LooseId>>> {
        Ok(self.summarise(changes, &["--patch", "--unified=3"], loose_id)?.into_iter().collect())
    }
}
