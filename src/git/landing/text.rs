//! Blobs as lists of line hashes, read by several threads.

use std::sync::{Arc, Mutex};

use hashbrown::HashMap;

use crate::Result;
use crate::git::ObjectId;
use crate::git::objects::Objects;
use crate::git::plumbing::{Process, in_parallel};
use crate::support::sync::lock;

/// Past this many lines in memory, all are dropped and read again as they are needed.
const MAX_LINES: usize = 16 << 20;

/// Fewer items than this are not worth another thread and its git.
const MIN_SHARE: usize = 4;

/// Stands before a text's first line and after its last. Every line's hash is above `ALONE`.
const EDGE: u32 = 0;
const ALONE: u32 = 1;

/// The hashes of two lines in a row, or of one line and `ALONE`. It is the same in every run.
pub(super) type Ngram = u64;

fn ngram(first: u32, second: u32) -> Ngram {
    u64::from(first) << 32 | u64::from(second)
}

pub(super) fn is_pair(ngram: Ngram) -> bool {
    ngram as u32 != ALONE
}

pub(super) struct Text {
    lines: Vec<u32>,
    sum: u64,
}

impl Text {
    fn new(content: &[u8]) -> Self {
        let (mut lines, mut start) = (vec![EDGE], 0);
        for end in memchr::memchr_iter(b'\n', content).map(|at| at + 1).chain([content.len()]) {
            lines.extend((start < end).then(|| hash(&content[start..end])));
            start = end;
        }
        lines.push(EDGE);
        Self { sum: lines.iter().copied().map(u64::from).sum(), lines }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.lines.len() == 2
    }

    /// How many more lines `other` has.
    pub(super) fn growth_to(&self, other: &Self) -> isize {
        other.lines.len() as isize - self.lines.len() as isize
    }

    /// How many fewer lines `other` has in the regions where this has a selected line. As in a
    /// patience diff, the regions lie between the lines that are unique in both texts.
    pub(super) fn loss_to(&self, other: &Self, is_selected: impl Fn(Ngram) -> bool) -> isize {
        let (own, others) = (self.unique_lines(), other.unique_lines());
        let (mut loss, mut start, mut has_selected) = (0, (0, 0), false);
        for (at, line) in self.lines.iter().enumerate().skip(1) {
            let there = match *line {
                EDGE => Some(other.lines.len() - 1),
                _ => own[line].and(others.get(line).copied().flatten()),
            };
            let Some(there) = there else {
                has_selected |= is_selected(ngram(*line, ALONE));
                continue;
            };
            if has_selected {
                loss += (at - start.0) as isize - there.abs_diff(start.1) as isize;
            }
            (start, has_selected) = ((at, there), false);
        }
        loss
    }

    /// For each line, its position if it comes only once.
    fn unique_lines(&self) -> HashMap<u32, Option<usize>> {
        let mut positions = HashMap::new();
        for (at, line) in self.lines.iter().enumerate() {
            positions.entry(*line).and_modify(|first| *first = None).or_insert(Some(at));
        }
        positions
    }

    pub(super) fn ngrams(&self) -> impl Iterator<Item = Ngram> {
        self.lines.windows(2).flat_map(move |pair| [ngram(pair[0], pair[1]), ngram(pair[0], ALONE)])
    }

    /// The *change hash*: a hash of the lines that `other` adds and removes, wherever they are.
    pub(super) fn change_hash_to(&self, other: &Self) -> u64 {
        other.sum.wrapping_sub(self.sum)
    }
}

/// A fast hash that is the same in every run. A collision costs a needless merge, or at worst makes
/// a branch that has landed count as unmerged.
fn hash(line: &[u8]) -> u32 {
    let mix = |state: u64, word: u64| {
        let product = u128::from(state ^ word) * 0x9e37_79b9_7f4a_7c15;
        product as u64 ^ (product >> 64) as u64
    };
    let (mut state, mut rest) = (mix(0, line.len() as u64), line);
    while let Some((word, after)) = rest.split_first_chunk() {
        (state, rest) = (mix(state, u64::from_le_bytes(*word)), after);
    }
    let last = rest.iter().fold(0, |word, byte| word << 8 | u64::from(*byte));
    ((mix(state, last) >> 32) as u32).max(ALONE + 1)
}

/// The texts that were read.
#[derive(Default)]
pub(super) struct Texts(Mutex<Known>);

#[derive(Default)]
struct Known {
    by_blob: HashMap<ObjectId, Arc<Text>>,
    lines: usize,
}

impl Texts {
    /// Calls `work` with each item, on as many threads as there are processors. The results come in
    /// any order.
    pub(super) fn map<T: Send, R: Send>(
        &self,
        git: &Objects<'_>,
        items: Vec<T>,
        work: impl Fn(T, &mut Reader<'_>) -> R + Sync,
    ) -> Result<Vec<R>> {
        // Items differ widely in cost, so each thread takes the next one from a queue in place of
        // working through a fixed share.
        let (shares, queue) = (vec![(); items.len()], Mutex::new(items.into_iter()));
        in_parallel(&shares, MIN_SHARE, &|_| {
            let mut reader = Reader { git, texts: self, process: None, content: Vec::new() };
            let items = std::iter::from_fn(|| lock(&queue).next());
            Ok(items.map(|item| work(item, &mut reader)).collect())
        })
    }
}

/// A check cannot be made, because git cannot read a blob.
#[derive(Clone, Copy)]
pub(super) struct Missing;

/// One thread's access to the texts, with its own `git cat-file`.
pub(super) struct Reader<'a> {
    git: &'a Objects<'a>,
    texts: &'a Texts,
    process: Option<Process>,
    content: Vec<u8>,
}

impl Reader<'_> {
    /// As [`Text::change_hash_to`].
    pub(super) fn change_hash(&mut self, [from, to]: [ObjectId; 2]) -> Result<u64, Missing> {
        Ok(self.text(from)?.change_hash_to(&*self.text(to)?))
    }

    /// Reads the blob into `content`, and says whether it is there. A git that failed is not kept.
    fn read(&mut self, blob: ObjectId) -> Result<bool> {
        let mut git =
            self.process.take().map_or_else(|| self.git.start(&["cat-file", "--batch"]), Ok)?;
        git.send(format!("{blob}\n").as_bytes())?;
        let kind = git.receive_object(&mut self.content)?;
        self.process = Some(git);
        Ok(kind.is_some())
    }

    pub(super) fn text(&mut self, blob: ObjectId) -> Result<Arc<Text>, Missing> {
        if let Some(text) = lock(&self.texts.0).by_blob.get(&blob) {
            return Ok(text.clone());
        }
        if !self.read(blob).inspect_err(|error| log::warn!("{error}")).unwrap_or(false) {
            return Err(Missing);
        }
        let text = Arc::new(Text::new(&self.content));
        let mut known = lock(&self.texts.0);
        if known.lines > MAX_LINES {
            *known = Known::default();
        }
        known.lines += text.lines.len();
        known.by_blob.insert(blob, text.clone());
        Ok(text)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Cached conditions hold these, so another hash needs another token for the verdicts.
    #[test]
    fn the_hashes_of_lines_are_as_the_format_says() {
        assert_eq!(Text::new(b"a\nmore than eight bytes").lines, [0, 3174084176, 2382812582, 0]);
    }
}
