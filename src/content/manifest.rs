//! A list of an input's entries, which tells which of them have changed.

use std::collections::HashMap;

use crate::escaped;
use crate::support::sys::path_of;

/// How many paths a description names.
const MAX_NAMED: usize = 5;

/// For each entry: an 8-byte hash of its content, its path and a NUL.
#[derive(Clone, Default, PartialEq, Eq)]
pub(super) struct Manifest(pub(super) Vec<u8>);

impl Manifest {
    pub(super) fn push(&mut self, hash: u64, path: &[u8]) {
        self.0.extend(hash.to_be_bytes());
        self.0.extend(path);
        self.0.push(0);
    }

    pub(super) fn entries(&self) -> impl Iterator<Item = (&[u8], [u8; 8])> {
        let mut rest = &self.0[..];
        std::iter::from_fn(move || {
            let (hash, after) = rest.split_first_chunk()?;
            let (path, after) = after.split_at(after.iter().position(|&byte| byte == 0)?);
            rest = &after[1..];
            Some((path, *hash))
        })
    }

    /// What has changed, come or gone since `before`, such as `added src/new.rs`.
    pub(super) fn changes_since(&self, before: &Self) -> Vec<String> {
        let (old, new): (HashMap<_, _>, HashMap<_, _>) =
            (before.entries().collect(), self.entries().collect());
        let here = self.entries().filter_map(|(path, hash)| match old.get(path) {
            None => Some(("added", path)),
            Some(old) => (*old != hash).then_some(("changed", path)),
        });
        let gone = before
            .entries()
            .filter(|(path, _)| !new.contains_key(path))
            .map(|(path, _)| ("removed", path));
        describe(here.chain(gone))
    }
}

/// The first few changes, and a count of the others.
pub(super) fn describe<'a>(changes: impl Iterator<Item = (&'a str, &'a [u8])>) -> Vec<String> {
    // A file can be in several inputs.
    let mut seen = std::collections::HashSet::new();
    let mut changes = changes.filter(|(_, path)| seen.insert(*path));
    let line = |(what, path)| format!("{what} {}", escaped(&*path_of(path)));
    let mut lines: Vec<String> = changes.by_ref().take(MAX_NAMED).map(line).collect();
    lines.extend(
        Some(changes.count()).filter(|more| *more > 0).map(|more| format!("and {more} more")),
    );
    lines
}
