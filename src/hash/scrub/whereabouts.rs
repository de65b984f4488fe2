//! Which remembered files have turned up, under their own names or others, and which are gone.

use std::cell::OnceCell;
use std::collections::HashMap;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hash};
use std::path::{Path, PathBuf};

use super::book::Book;
use super::format::State;
use crate::hash::walk::Tree;
use crate::hash::{Digest, Hasher, Walk};
use crate::support::stamp::{FileKind, Stamp, Stat};
use crate::support::sys::{self, bytes_of};

pub(super) struct Root {
    pub(super) given: PathBuf,
    pub(super) resolved: Option<PathBuf>,
    /// A directory with nothing in it is more likely unmounted than emptied.
    pub(super) has_content: bool,
}

impl Root {
    pub(super) fn new(given: &Path) -> Self {
        let has_content = given
            .read_dir()
            .map_or_else(|_| given.is_file(), |mut entries| entries.next().is_some());
        Self { given: given.to_owned(), resolved: sys::resolve(given).ok(), has_content }
    }

    fn relative<'a>(&self, path: &'a Path) -> Option<&'a Path> {
        path.strip_prefix(self.resolved.as_ref()?).ok()
    }
}

/// Record numbers in the order of a hash of something about them.
struct Index(Vec<(u32, u32)>);

fn hash(value: impl Hash) -> u32 {
    BuildHasherDefault::<DefaultHasher>::default().hash_one(value) as u32
}

impl Index {
    fn new(book: &Book, hash_of: impl Fn(usize) -> u32) -> Self {
        let mut order: Vec<_> =
            (0..book.len()).map(|number| (hash_of(number), number as u32)).collect();
        order.sort_unstable();
        Self(order)
    }

    fn get(&self, hash: u32) -> &[(u32, u32)] {
        let rest = &self.0[self.0.partition_point(|(other, _)| *other < hash)..];
        &rest[..rest.partition_point(|(other, _)| *other == hash)]
    }
}

/// What a rename, a hard link and another mount point leave as it is.
fn identity(stamp: Stamp) -> (u64, u64, i64) {
    (stamp.inode, stamp.size, stamp.mtime)
}

pub(super) struct Whereabouts<'a> {
    book: &'a Book,
    roots: &'a [Root],
    /// For each record, whether its file has turned up.
    found: Vec<bool>,
    next: usize,
    by_identity: OnceCell<Index>,
    by_digest: OnceCell<Index>,
    /// How many records of each digest have been ruled out, or many copies would take quadratic time.
    ruled_out: HashMap<u32, usize>,
}

impl<'a> Whereabouts<'a> {
    pub(super) fn new(book: &'a Book, roots: &'a [Root]) -> Self {
        let (by_identity, by_digest) = Default::default();
        Self {
            book,
            roots,
            found: vec![false; book.len()],
            next: 0,
            by_identity,
            by_digest,
            ruled_out: HashMap::new(),
        }
    }

    /// The record with this name, whose file has now turned up.
    pub(super) fn find(&mut self, name: &[u8]) -> Option<usize> {
        let number = self.book.find(name, self.next)?;
        (self.found[number], self.next) = (true, number + 1);
        Some(number)
    }

    /// The record that this very file has under another name, and whether it has left that name.
    pub(super) fn find_by_identity(&mut self, path: &Path, stat: &Stat) -> Option<(usize, bool)> {
        let book = self.book;
        let index = self
            .by_identity
            .get_or_init(|| Index::new(book, |number| hash(identity(book.baseline(number).stamp))));
        let numbers =
            index.get(hash(identity(stat.stamp))).iter().map(|(_, number)| *number as usize);
        let mut numbers =
            numbers.filter(|number| identity(book.baseline(*number).stamp) == identity(stat.stamp));
        let (number, has_left) = numbers.find_map(|number| {
            let (other, has_left) = (book.path(number), self.has_left(number));
            // Another disk can repeat all three numbers, so something more must agree.
            let is_it = has_left
                || other.file_name() == path.file_name()
                || sys::stat(&other).is_ok_and(|other| other.is_same_file(stat));
            is_it.then_some((number, has_left))
        })?;
        self.found[number] |= has_left;
        Some((number, has_left))
    }

    /// The record of a file with this content that has left its name.
    pub(super) fn find_by_digest(&mut self, digest: Digest) -> Option<usize> {
        let book = self.book;
        let copies = self
            .by_digest
            .get_or_init(|| Index::new(book, |number| hash(book.baseline(number).digest)))
            .get(hash(digest));
        let start = self.ruled_out.get(&hash(digest)).copied().unwrap_or(0);
        let is_it = |at: &usize| {
            book.baseline(copies[*at].1 as usize).digest == digest
                && self.has_left(copies[*at].1 as usize)
        };
        let at = (start..copies.len()).find(is_it);
        let number = at.map(|at| copies[at].1 as usize);
        if copies.len() > 1 {
            self.ruled_out.insert(hash(digest), at.unwrap_or(copies.len()));
        }
        number.inspect(|number| self.found[*number] = true)
    }

    /// Only a root that is there can be said to have lost a file. A copy on another disk is no move.
    fn has_left(&self, number: usize) -> bool {
        let is_lost = |path: PathBuf| {
            self.roots.iter().any(|root| root.has_content && root.relative(&path).is_some())
                && is_gone(&path)
        };
        !self.found[number] && is_lost(self.book.path(number))
    }

    /// A record's path, starting from a root as that was given.
    pub(super) fn shown_path(&self, number: usize) -> PathBuf {
        let path = self.book.path(number);
        let below = |root: &Root| {
            Some(sys::join(&root.given, &sys::with_slashes(bytes_of(root.relative(&path)?))))
        };
        self.roots.iter().find_map(below).unwrap_or(path)
    }

    /// After the walk: the records under `root` whose files have gone, and whether any other is left.
    pub(super) fn missing(&self, root: &Root, walk: &Walk, hasher: &Hasher) -> (Vec<usize>, bool) {
        let (mut missing, mut is_any_left, mut tree) = (Vec::new(), false, None);
        for number in 0..self.book.len() {
            if self.found[number] && is_any_left {
                continue;
            }
            let path = self.book.path(number);
            let Some(relative) = root.relative(&path) else { continue };
            if self.found[number] {
                is_any_left = true;
            } else if self.book.baseline(number).state == State::Gone {
                // It was reported when it went.
            } else if !is_gone(&path) {
                is_any_left = true;
            } else if !tree
                .get_or_insert_with(|| Tree::new(walk, &root.given, hasher))
                .excludes(relative)
            {
                missing.push(number);
            }
        }
        (missing, is_any_left)
    }
}

/// A file that cannot be looked at is not gone.
fn is_gone(path: &Path) -> bool {
    sys::lstat(path).map_or_else(|cause| sys::is_absent(&cause), |stat| stat.kind != FileKind::File)
}
