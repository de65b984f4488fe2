//! An edit as the lines, and pairs of lines, that it adds and removes.

use hashbrown::HashMap;

use super::text::{Ngram, Text, is_pair};

/// How often a file has a line, or a pair of lines, before and after an edit.
struct Count {
    ngram: Ngram,
    before: i64,
    after: i64,
}

impl Count {
    /// Whether only one side of the edit has it.
    fn is_one_sided(&self) -> bool {
        self.before == 0 || self.after == 0
    }

    /// Whether going from one count to the other takes back at least what the edit did to it.
    fn moves_back(&self, from: i64, to: i64) -> bool {
        let added = self.after - self.before;
        (from - to) * added.signum() >= added.abs()
    }
}

/// An edit without its line numbers, so that it can be sought in any version of its file.
pub(super) struct LineDiff {
    /// Those that differ between before and after. The one-sided ones come first.
    counts: Vec<Count>,
    index_of: HashMap<Ngram, usize>,
    change_hash: u64,
    growth: isize,
}

impl LineDiff {
    pub(super) fn new(before: &Text, after: &Text) -> Self {
        let mut all: HashMap<Ngram, [i64; 2]> = HashMap::new();
        for (side, text) in [before, after].into_iter().enumerate() {
            text.ngrams().for_each(|ngram| all.entry(ngram).or_default()[side] += 1);
        }
        let all = all.into_iter().map(|(ngram, [before, after])| Count { ngram, before, after });
        let mut counts = Vec::from_iter(all.filter(|count| count.before != count.after));
        counts.sort_unstable_by_key(|count| (count.before.min(count.after), count.ngram));
        let index_of = counts.iter().enumerate().map(|(at, count)| (count.ngram, at)).collect();
        Self {
            counts,
            index_of,
            change_hash: before.change_hash_to(after),
            growth: before.growth_to(after),
        }
    }

    fn count_in(&self, text: &Text) -> Vec<i64> {
        let mut found = vec![0; self.counts.len()];
        text.ngrams().filter_map(|ngram| self.index_of.get(&ngram)).for_each(|at| found[*at] += 1);
        found
    }

    fn of_kind(&self, pairs: bool) -> impl Iterator<Item = (usize, &Count)> {
        self.counts.iter().enumerate().filter(move |(_, count)| is_pair(count.ngram) == pairs)
    }

    /// A pair of lines that the edit brings and `text` lacks.
    pub(super) fn lacking_in(&self, text: &Text) -> Option<Ngram> {
        let found = self.count_in(text);
        let mut lacking =
            self.of_kind(true).filter(|(at, pair)| pair.before == 0 && found[*at] == 0);
        lacking.next().map(|(_, pair)| pair.ngram)
    }

    /// Whether `text` has one of the lines that the edit removes or, if it removes none, lacks one
    /// that it adds.
    pub(super) fn is_unfinished_in(&self, text: &Text) -> bool {
        let found = self.count_in(text);
        let removes = self.of_kind(false).any(|(_, line)| line.after == 0);
        self.of_kind(false).any(|(at, line)| match removes {
            true => line.after == 0 && found[at] > 0,
            false => line.before == 0 && found[at] == 0,
        })
    }

    /// Whether going from one text to the other takes the edit back. That is judged by pairs of lines
    /// or, where the lines around the edit have changed since, by single lines.
    pub(super) fn is_undone(&self, from: &Text, to: &Text) -> bool {
        let (old, new) = (self.count_in(from), self.count_in(to));
        let moves = |(at, count): (usize, &Count)| count.moves_back(old[at], new[at]);
        if self.of_kind(true).any(moves) && self.of_kind(true).all(moves) {
            return true;
        }
        let has_line =
            |is_wanted: fn(&Count) -> bool| self.of_kind(false).any(|line| is_wanted(line.1));
        let replaces = has_line(|line| line.before == 0) && has_line(|line| line.after == 0);
        // Otherwise the rewording of an added line would pass for its removal.
        let is_exact = to.change_hash_to(from) == self.change_hash
            && (has_line(Count::is_one_sided) || self.of_kind(true).any(moves));
        let is_added =
            |line| self.index_of.get(&line).is_some_and(|at| self.counts[*at].before == 0);
        let has_shrunk = || self.growth > 0 && from.loss_to(to, is_added) >= self.growth;
        has_line(|_| true)
            && self.of_kind(false).all(moves)
            && (replaces || is_exact || has_shrunk())
    }
}
