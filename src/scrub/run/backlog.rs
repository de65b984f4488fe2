//! The findings that queue behind a deferred file, so that all are reported in the order of the walk.
//!
//! There may be millions, so each path is stored without the prefix that it shares with the one before.

use std::path::{Path, PathBuf};

use crate::Result;
use crate::hash::Digest;
use crate::scrub::Finding;
use crate::support::sys::{bytes_of, path_of};

pub(super) enum Queued {
    /// A file that has the digest of the record with this number.
    Ok(u32),
    New(Box<Digest>),
    /// The next of the deferred files.
    Deferred,
    Other(Box<Result<Finding>>),
}

#[derive(Default)]
pub(super) struct Backlog {
    items: Vec<Queued>,
    /// For each item, how many bytes its path shares with the one before, and how many follow.
    lengths: Vec<(u32, u32)>,
    bytes: Vec<u8>,
    last_path: Vec<u8>,
}

impl Backlog {
    pub(super) fn is_empty(&self) -> bool {
        self.items.is_empty()
    }

    pub(super) fn push(&mut self, path: &Path, item: Queued) {
        let path = bytes_of(path);
        let shared = path.iter().zip(&self.last_path).take_while(|(a, b)| a == b).count();
        self.items.push(item);
        self.lengths.push((shared as u32, (path.len() - shared) as u32));
        self.bytes.extend_from_slice(&path[shared..]);
        path.clone_into(&mut self.last_path);
    }

    pub(super) fn drain(self) -> impl Iterator<Item = (PathBuf, Queued)> {
        let (mut path, mut bytes) = (Vec::new(), self.bytes.into_iter());
        let paths = self.lengths.into_iter().map(move |(shared, rest)| {
            path.truncate(shared as usize);
            path.extend(bytes.by_ref().take(rest as usize));
            path_of(&path).into_owned()
        });
        paths.zip(self.items)
    }
}
