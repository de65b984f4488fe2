//! The paths that git tracks, under any spelling that a disk may give them.

use std::hash::BuildHasher;
use std::ops::Range;
use std::path::Path;

use gix_ignore::glob::pattern::Case;
use hashbrown::DefaultHashBuilder;
use unicode_normalization::UnicodeNormalization;

use crate::support::sys::{self, Dir, path_of};

pub(super) struct Tracked {
    /// The tracked paths, each followed by a NUL.
    paths: Vec<u8>,
    /// The files and the directories above them, sorted by the hash of their folded paths.
    places: Vec<(u64, Range<usize>)>,
    hasher: DefaultHashBuilder,
    /// The directories whose tracked `.gitignore` is not on the disk, each with a slash.
    unruled: Vec<Range<usize>>,
}

impl Tracked {
    /// `others` are tracked by another index than the checkout's.
    pub(super) fn new(top: &Path, mut paths: Vec<u8>, others: &[u8]) -> Self {
        let own_len = paths.len();
        paths.extend(others);
        let (hasher, mut folded) = (DefaultHashBuilder::default(), Vec::new());
        let (mut places, mut start, mut before) = (Vec::new(), 0, &[][..]);
        let mut unruled = Vec::new();
        for path in paths.split(|&byte| byte == 0) {
            if let Some(dir @ ([] | [.., b'/'])) = path.strip_suffix(b".gitignore")
                && start < own_len
                && sys::lstat(&top.join(path_of(path))).is_err()
            {
                unruled.push(start..start + dir.len());
            }
            let shared = path.iter().zip(before).take_while(|(a, b)| a == b).count();
            let new_dirs = (shared..path.len()).filter(|&at| path[at] == b'/');
            for len in new_dirs.chain([path.len()]) {
                places.push((hasher.hash_one(fold(&path[..len], &mut folded)), start..start + len));
            }
            (start, before) = (start + path.len() + 1, path);
        }
        places.sort_unstable_by_key(|(hash, _)| *hash);
        Self { paths, places, hasher, unruled }
    }

    /// Whether git may read patterns for `path` from its index, as in a sparse checkout.
    pub(super) fn hides_patterns_for(&self, path: &[u8]) -> bool {
        self.unruled.iter().any(|dir| path.starts_with(&self.paths[dir.clone()]))
    }

    /// Whether what the checkout at `top` lists as `path` is tracked, or has anything tracked in it.
    pub(super) fn has(&self, top: &Path, path: &[u8], case: Case) -> bool {
        let hash = self.hasher.hash_one(fold(path, &mut Vec::new()));
        let rest = &self.places[self.places.partition_point(|(other, _)| *other < hash)..];
        let alike = rest.iter().take_while(|(other, _)| *other == hash);
        alike.map(|(_, place)| &self.paths[place.clone()]).any(|tracked| {
            tracked == path || case == Case::Fold || is_respelled(top, tracked, path)
        })
    }
}

/// A value that is equal for two paths that differ only in ways that some disk ignores, such as case.
fn fold<'a>(path: &[u8], folded: &'a mut Vec<u8>) -> &'a [u8] {
    folded.clear();
    if path.is_ascii() {
        folded.extend(path.iter().map(u8::to_ascii_lowercase));
    } else {
        let text = String::from_utf8_lossy(path);
        let letters = text.nfd().flat_map(char::to_uppercase).flat_map(char::to_lowercase);
        folded.extend(String::from_iter(letters).bytes());
    }
    folded
}

/// Whether `tracked` opens a file that the disk lists under another spelling. The disk is asked, because
/// `core.ignoreCase` may have been set on another one.
fn is_respelled(top: &Path, tracked: &[u8], listed: &[u8]) -> bool {
    let names = |path| <[u8]>::split(path, |&byte| byte == b'/');
    let mut dir = top.to_owned();
    for (name, listed) in names(tracked).zip(names(listed)) {
        let next = dir.join(path_of(name));
        if name != listed {
            let mut is_listed = false;
            let listing =
                Dir::open(&dir).and_then(|dir| dir.for_each(|other, _| is_listed |= other == name));
            return (listing.is_err() || !is_listed) && sys::lstat(&next).is_ok();
        }
        dir = next;
    }
    false
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn case_and_normal_form_are_folded_only_where_git_or_the_disk_does() {
        let tracked = Tracked::new(
            Path::new("nowhere"),
            "Caf\u{e9}/a.o\0Caf\u{e9}/b/c\0Caf\u{e9}s\0".into(),
            b"",
        );
        let has = |path: &str, case| tracked.has(Path::new("/absent"), path.as_bytes(), case);
        for path in ["Caf\u{e9}", "Caf\u{e9}/a.o", "Caf\u{e9}/b", "Caf\u{e9}/b/c", "Caf\u{e9}s"] {
            assert!(has(path, Case::Sensitive), "{path}");
        }
        for path in ["caf\u{e9}", "CAF\u{c9}/a.o", "Cafe\u{301}/B"] {
            assert!(has(path, Case::Fold) && !has(path, Case::Sensitive), "{path}");
        }
        for path in ["Caf", "Cafe", "Caf\u{e9}/a", "b"] {
            assert!(!has(path, Case::Fold), "{path}");
        }
    }
}
