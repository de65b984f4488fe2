//! From a hash to the address of its last record.
//!
//! The newest records are in a table in memory, the *tail*. The rest are in a tree of files, each of
//! which has the entries of one slice of hashes and one stretch of the log. A file that is too full
//! is pushed down into its four children, one at a time, so no step is large. A file follows from the
//! log alone, so any process may write any of them, and needs no lock.

mod hints;
pub(super) mod node;
mod tail;

use std::path::Path;
use std::sync::OnceLock;

pub(super) use self::hints::Hint;
use self::node::{Entry, Label, Node, merge};
use self::tail::Tail;
use super::format::names::Slice;
use super::format::record::Address;
use super::listing::Listing;
use super::snag::{Attempt, Snag};

/// The root is written most often, so it is kept smaller. Unit tests get a deep tree from few entries.
const MAX_ROOT_ENTRIES: usize = if cfg!(test) { 16 } else { 64 << 10 };
const MAX_ENTRIES: usize = 4 * MAX_ROOT_ENTRIES;

/// A file that is opened at first use, and its children.
struct Branch {
    label: Label,
    node: OnceLock<Node>,
    children: [Option<Box<Branch>>; 4],
}

impl Branch {
    /// The newest files of `slice` and below. Those of `known` that are open stay so.
    fn listed(
        listing: &Listing,
        id: u64,
        slice: Slice,
        known: Option<Box<Self>>,
    ) -> Option<Box<Self>> {
        let label = Label { id, slice, to: listing.index_of(slice)? };
        let (node, mut children) = known.map_or_else(Default::default, |known| {
            (if known.label == label { known.node } else { OnceLock::new() }, known.children)
        });
        let children = std::array::from_fn(|number| {
            Self::listed(listing, id, slice.quarter(number), children[number].take())
        });
        Some(Box::new(Self { label, node, children }))
    }

    #[inline]
    fn node(&self, dir: &Path) -> Attempt<&Node> {
        match self.node.get() {
            Some(node) => Ok(node),
            None => Node::open(dir, self.label).map(|node| self.node.get_or_init(|| node)),
        }
    }

    /// The child that has what `node` leaves to it, unless all that is gone.
    #[inline]
    fn child(&self, node: &Node, number: usize, base: Address) -> Attempt<Option<&Self>> {
        match self.children[number].as_deref() {
            _ if node.from <= base => Ok(None),
            Some(child) if child.label.to >= node.from => Ok(Some(child)),
            _ => Err(Snag::BadIndex),
        }
    }

    fn entries(&self, dir: &Path, slice: Slice, base: Address) -> Attempt<Vec<Entry>> {
        let (node, own) = (self.node(dir)?, self.label.slice);
        let mut older = Vec::new();
        for number in 0..4 {
            if own.depth >= slice.depth || number == own.quarter_of(*slice.hashes().start()) {
                let child = self.child(node, number, base)?;
                older
                    .extend(child.map_or(Ok(Vec::new()), |child| child.entries(dir, slice, base))?);
            }
        }
        Ok(merge(node.entries(slice, base)?, older))
    }

    /// Below this, all four children have what they need.
    fn pushed(&self) -> Address {
        let reach = |child: &Option<Box<Self>>| child.as_ref().map_or(0, |child| child.label.to);
        self.children.iter().map(reach).min().unwrap_or(0).min(self.label.to)
    }

    /// The next file to write, if this one is too full.
    fn relief(&self, dir: &Path, base: Address) -> Attempt<Option<Plan>> {
        let (node, Label { slice, .. }) = (self.node(dir)?, self.label);
        let limit = if slice.depth == 0 { MAX_ROOT_ENTRIES } else { MAX_ENTRIES };
        if node.len() <= limit || slice.depth == Slice::MAX_DEPTH {
            return Ok(None);
        }
        if self.pushed() > node.from.max(base) {
            return self.rewritten(dir, self.label.to, Vec::new(), base).map(Some);
        }
        let reach = |number: &usize| self.children[*number].as_ref().map(|child| child.label.to);
        let number = (0..4).min_by_key(reach).unwrap_or(0);
        self.child(node, number, base)?;
        let label = Label { slice: slice.quarter(number), ..self.label };
        let Some(child) = self.children[number].as_ref().filter(|child| child.label.to > base)
        else {
            return Ok(Some(Plan { label, from: 0, entries: node.entries(label.slice, base)? }));
        };
        match child.relief(dir, base)? {
            None => child
                .rewritten(dir, label.to, node.entries(label.slice, child.label.to)?, base)
                .map(Some),
            deeper => Ok(deeper),
        }
    }

    /// This file with `newer` entries up to `to`, and without those that its children have.
    fn rewritten(
        &self,
        dir: &Path,
        to: Address,
        newer: Vec<Entry>,
        base: Address,
    ) -> Attempt<Plan> {
        let node = self.node(dir)?;
        let from = self.pushed().max(node.from);
        let entries = merge(newer, node.entries(self.label.slice, from.max(base))?);
        Ok(Plan { label: Label { to, ..self.label }, from, entries })
    }
}

/// A file that is to be written.
pub(super) struct Plan {
    pub(super) label: Label,
    pub(super) from: Address,
    pub(super) entries: Vec<Entry>,
}

#[derive(Default)]
pub(super) struct Index {
    tail: Tail,
    /// The tail has every record from here on.
    tail_start: Address,
    /// The start of the first data file that counts. Entries below it may be dropped.
    base: Address,
    root: Option<Box<Branch>>,
}

impl Index {
    pub(super) fn tail_start(&self) -> Address {
        self.tail_start
    }

    pub(super) fn tail_len(&self) -> usize {
        self.tail.len()
    }

    pub(super) fn base(&self) -> Address {
        self.base
    }

    /// Takes up the files of `listing`, and forgets what they or `base` make needless. False if they
    /// end before the tail starts.
    pub(super) fn adopt(&mut self, listing: &Listing, id: Option<u64>, base: Address) -> bool {
        let root = id.and_then(|id| Branch::listed(listing, id, Slice::ALL, self.root.take()));
        self.root = root.filter(|root| root.label.to > base);
        self.base = base;
        let start = self.root.as_ref().map_or(base, |root| root.label.to);
        if start > self.tail_start {
            self.tail.trim(start);
            self.tail_start = start;
        }
        start == self.tail_start
    }

    /// Closes a file that has been written anew under its old name.
    pub(super) fn forget(&mut self, slice: Slice) {
        let mut branch = self.root.as_mut();
        while let Some(found) = branch {
            if found.label.slice == slice {
                return drop(found.node.take());
            }
            branch = found.children[found.label.slice.quarter_of(*slice.hashes().start())].as_mut();
        }
    }

    #[inline]
    pub(super) fn insert(&mut self, hash: u64, address: Address) {
        self.tail.insert((hash, address));
    }

    #[inline]
    pub(super) fn expect_insert(&self, hash: u64) {
        self.tail.prefetch(hash);
    }

    #[inline]
    pub(super) fn find_in_tail(&self, hash: u64) -> Option<Address> {
        self.tail.find(hash)
    }

    #[inline]
    pub(super) fn find(&self, dir: &Path, hash: u64) -> Attempt<Option<Address>> {
        let (mut found, mut next) = (self.find_in_tail(hash), self.root.as_deref());
        while let (None, Some(branch)) = (found, next) {
            let node = branch.node(dir)?;
            found = node.find(hash)?;
            if found.is_none() {
                next = branch.child(node, branch.label.slice.quarter_of(hash), self.base)?;
            }
        }
        Ok(found.filter(|address| *address >= self.base))
    }

    /// As [`Index::find`], but quicker and less sure.
    #[inline]
    pub(super) fn hint(&self, hash: u64) -> Hint {
        if let Some(address) = self.tail.find(hash) {
            return Hint::Likely(address);
        }
        let mut next = self.root.as_deref();
        while let Some(branch) = next {
            let Some(node) = branch.node.get() else { return Hint::Unknown };
            match (
                node.hint(hash),
                branch.child(node, branch.label.slice.quarter_of(hash), self.base),
            ) {
                (Hint::Absent, Ok(child)) => next = child,
                (Hint::Absent, Err(_)) => return Hint::Unknown,
                (hint, _) => return hint,
            }
        }
        Hint::Absent
    }

    fn sorted_tail(&self, slice: Slice) -> Vec<Entry> {
        let hashes = slice.hashes();
        let mut entries = Vec::from_iter(self.tail.iter().filter(|e| hashes.contains(&e.0)));
        entries.sort_unstable_by_key(|entry| entry.0);
        entries
    }

    /// All entries of `slice`, in order.
    pub(super) fn entries(&self, dir: &Path, slice: Slice) -> Attempt<Vec<Entry>> {
        let older =
            self.root.as_ref().map(|root| root.entries(dir, slice, self.base)).transpose()?;
        Ok(merge(self.sorted_tail(slice), older.unwrap_or_default()))
    }

    /// The root that also has the tail, which ends at `to`.
    pub(super) fn checkpoint(&self, dir: &Path, id: u64, to: Address) -> Attempt<Plan> {
        let entries = self.sorted_tail(Slice::ALL);
        match &self.root {
            Some(root) => root.rewritten(dir, to, entries, self.base),
            None => Ok(Plan { label: Label { id, slice: Slice::ALL, to }, from: 0, entries }),
        }
    }

    /// The next step towards a root that is not too full.
    pub(super) fn relief(&self, dir: &Path) -> Attempt<Option<Plan>> {
        self.root.as_ref().map_or(Ok(None), |root| root.relief(dir, self.base))
    }

    pub(super) fn needs_relief(&self, dir: &Path) -> Attempt<bool> {
        self.root.as_ref().map_or(Ok(false), |root| Ok(root.node(dir)?.len() > MAX_ROOT_ENTRIES))
    }
}
