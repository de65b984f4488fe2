//! The patch id that tells a rebase or a squash. Two changes have the same one if they differ only
//! in their line numbers and in lines that are not near an edit.

use std::ops::Range;

use sha1::{Digest, Sha1};

use super::change::Change;
use super::diff::{File, Patches};
use crate::git::objects::Objects;
use crate::{Result, Token};

pub(in crate::git) type StrictId = [u8; 20];

/// The id of a change of nothing.
pub(in crate::git) const NO_CHANGE: StrictId = [0; 20];

const CONTEXT: usize = 3;

/// Past this many comparisons to tell a file's identical passages apart, its whole content counts instead.
const MAX_COMPARISONS: usize = 50_000_000;

/// Whole files, and all as text, so that no attribute changes the result.
const OPTIONS: [&str; 3] = ["--patch", "--text", "--unified=100000000"];

fn strict_id(files: &[File], patches: Patches<'_>) -> StrictId {
    let mut hash = Sha1::new();
    for patch in patches {
        // `blobs` is the file's `index` line, and each of `lines` starts with its sign.
        let (mut blobs, mut lines, mut is_in_hunks) = (Vec::new(), Vec::<Vec<u8>>::new(), false);
        for line in patch {
            match line.first() {
                Some(b'@') => is_in_hunks = true,
                // The note that a line has no newline, in whatever language, becomes part of that line.
                Some(b'\\') => lines.last_mut().into_iter().for_each(|last| last.push(b'\n')),
                Some(b' ' | b'+' | b'-') if is_in_hunks => lines.push(line),
                _ if line.starts_with(b"index ") => blobs = line,
                _ => add(&mut hash, &line),
            }
        }
        add_hunks(&mut hash, &lines, &blobs);
    }
    if files.is_empty() { NO_CHANGE } else { hash.finalize().into() }
}

fn add(hash: &mut Sha1, part: &[u8]) {
    hash.update((part.len() as u64).to_be_bytes());
    hash.update(part);
}

fn add_hunks(hash: &mut Sha1, lines: &[Vec<u8>], blobs: &[u8]) {
    let (hunks, is_binary) = (hunks_of(lines), lines.iter().any(|line| line.contains(&0)));
    if is_binary || hunks.len().saturating_mul(lines.len()) > MAX_COMPARISONS {
        return add(hash, blobs);
    }
    let is_old = |line: &&Vec<u8>| line[0] != b'+';
    let old: Vec<&[u8]> = lines.iter().filter(is_old).map(|line| &line[1..]).collect();
    for hunk in hunks {
        lines[hunk.clone()].iter().for_each(|line| add(hash, line));
        // The same edit to another of several identical passages is another change.
        let [start, len] =
            [0..hunk.start, hunk].map(|range| lines[range].iter().filter(is_old).count());
        let is_like = |at: &usize| len > 0 && old[*at..].starts_with(&old[start..start + len]);
        let counts = [0..start, start..old.len()]
            .map(|range| (range.filter(is_like).count() as u64).to_be_bytes());
        add(hash, &[b"@", counts.as_flattened()].concat());
    }
}

/// The changed lines with their context, joined where they touch.
fn hunks_of(lines: &[Vec<u8>]) -> Vec<Range<usize>> {
    let mut hunks: Vec<Range<usize>> = Vec::new();
    for at in (0..lines.len()).filter(|at| lines[*at][0] != b' ') {
        let (start, end) = (at.saturating_sub(CONTEXT), (at + 1 + CONTEXT).min(lines.len()));
        match hunks.last_mut() {
            Some(last) if start <= last.end => last.end = end,
            _ => hunks.push(start..end),
        }
    }
    hunks
}

impl Objects<'_> {
    /// `version` is git's, whose diff may align lines differently from another's.
    pub(in crate::git) fn strict_ids(
        &self,
        version: &[u8],
        changes: &[Change],
    ) -> Result<Vec<StrictId>> {
        let map = ("patch-ids", Token::builder().part("mtac patch ids 1").part(version));
        self.cached_or_computed(map, changes, |unknown| {
            self.summarise(unknown, &OPTIONS, strict_id)
        })
    }
}
