//! The patch id that tells a rebase or a squash. Two changes have the same one if they differ only
//! in their line numbers and in lines that are not near an edit.

use std::ops::Range;

use sha1::{Digest, Sha1};

use super::change::Change;
use super::diff::{File, Summary};
use crate::git::objects::Objects;
use crate::{Result, Token};

pub(in crate::git) type StrictId = [u8; 20];

/// The id of a change of nothing.
pub(in crate::git) const NO_CHANGE: StrictId = [0; 20];

const CONTEXT: usize = 3;

/// Past this many comparisons to tell a file's identical passages apart, its whole content counts instead.
const MAX_COMPARISONS: usize = 50_000_000;

#[derive(Default)]
struct Strict {
    hash: Sha1,
    has_files: bool,
    /// The present file's `index` line, which names its two blobs.
    blobs: Vec<u8>,
    /// Its lines, each with its sign, once they have started.
    lines: Option<(Vec<u8>, Vec<Range<usize>>)>,
}

impl Summary for Strict {
    type Value = StrictId;

    // Whole files, and all as text, so that no attribute changes the result.
    const OPTIONS: &[&str] = &["--patch", "--text", "--unified=100000000"];

    fn file(&mut self, _: File<'_>) {
        self.has_files = true;
    }

    fn patch_line(&mut self, line: &[u8]) {
        match (line, &mut self.lines) {
            ([b'@', ..], lines) => _ = lines.get_or_insert_default(),
            // The note that a line has no newline, in whatever language, becomes part of that line.
            ([b'\\', ..], Some((text, lines))) => {
                text.push(b'\n');
                lines.last_mut().into_iter().for_each(|last| last.end += 1);
            }
            ([b' ' | b'+' | b'-', ..], Some((text, lines))) => {
                lines.push(text.len()..text.len() + line.len());
                text.extend_from_slice(line);
            }
            _ if line.starts_with(b"index ") => self.blobs = line.to_vec(),
            _ => {
                self.end_file();
                add(&mut self.hash, line);
            }
        }
    }

    fn finish(mut self) -> StrictId {
        self.end_file();
        if self.has_files { self.hash.finalize().into() } else { NO_CHANGE }
    }
}

fn add(hash: &mut Sha1, part: &[u8]) {
    hash.update((part.len() as u64).to_be_bytes());
    hash.update(part);
}

impl Strict {
    fn end_file(&mut self) {
        let Some((text, lines)) = self.lines.take() else { return };
        let lines: Vec<&[u8]> = lines.into_iter().map(|line| &text[line]).collect();
        let hunks = hunks_of(&lines);
        if text.contains(&0) || hunks.len().saturating_mul(lines.len()) > MAX_COMPARISONS {
            return add(&mut self.hash, &self.blobs);
        }
        let is_old = |line: &&&[u8]| line[0] != b'+';
        let old: Vec<&[u8]> = lines.iter().filter(is_old).map(|line| &line[1..]).collect();
        for hunk in hunks {
            lines[hunk.clone()].iter().for_each(|line| add(&mut self.hash, line));
            // The same edit to another of several identical passages is another change.
            let [start, len] =
                [0..hunk.start, hunk].map(|range| lines[range].iter().filter(is_old).count());
            let is_like = |at: &usize| len > 0 && old[*at..].starts_with(&old[start..start + len]);
            let counts = [0..start, start..old.len()]
                .map(|range| (range.filter(is_like).count() as u64).to_be_bytes());
            add(&mut self.hash, &[b"@", counts.as_flattened()].concat());
        }
    }
}

/// The changed lines with their context, joined where they touch.
fn hunks_of(lines: &[&[u8]]) -> Vec<Range<usize>> {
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
        self.cached_or_computed(map, changes, |unknown| self.summarise::<Strict>(unknown))
    }
}
