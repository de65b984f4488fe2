//! What a result depends on.

use std::collections::{HashSet, VecDeque};
use std::fs;
use std::path::{Path, PathBuf};

use super::key::KeyHasher;
use super::{ResultKey, checkout};
use crate::error::AtPath;
use crate::hash::Walk;
use crate::{Error, escaped};

/// Everything that a result depends on, in order. The running executable always counts too.
///
/// This is only a description: files are looked at when a key is made from it.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Inputs {
    /// Each with the name by which an explanation calls it.
    pub(super) parts: Vec<(String, Part)>,
}

#[derive(Clone, Debug)]
pub(super) enum Part {
    Bytes(ResultKey),
    Files(Box<Walk>),
    /// The files under a checkout's top, and the state of its repositories.
    Checkout(Box<Walk>),
}

impl Inputs {
    /// No inputs but the running executable.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds bytes, such as an option or text held in memory, under a name.
    pub fn bytes(self, name: &str, bytes: impl AsRef<[u8]>) -> Self {
        self.list(name.to_owned(), [bytes])
    }

    /// Adds a file, a directory with everything in it, or a [`Walk`] that leaves things out. Paths
    /// as spelled count, and content, and whether a file is executable. Links are followed, and
    /// where they lead counts too.
    pub fn files(self, files: impl Into<Walk>) -> Self {
        let walk = files.into();
        let roots: Vec<String> = walk.roots.iter().map(|root| escaped(root).to_string()).collect();
        self.named_files(format!("input {}", roots.join(", ")), walk)
    }

    /// Adds `file` and all that it depends on, directly or not. `dependencies_of` is called once for
    /// each file, so cycles are fine.
    ///
    /// # Errors
    /// Whatever `dependencies_of` returns, or if a file is missing.
    pub fn transitive<E: From<Error>>(
        mut self,
        file: impl AsRef<Path>,
        mut dependencies_of: impl FnMut(&Path) -> Result<Vec<PathBuf>, E>,
    ) -> Result<Self, E> {
        let mut queue = VecDeque::from([file.as_ref().to_owned()]);
        let (mut spellings, mut files) = (HashSet::new(), HashSet::new());
        while let Some(file) = queue.pop_front() {
            if !spellings.insert(file.clone()) {
                continue;
            }
            // By real path, or `../a/x` in a cycle would give ever longer spellings. Each spelling
            // still counts, because a link among them could be pointed elsewhere.
            if files.insert(fs::canonicalize(&file).at(&file)?) {
                queue.extend(dependencies_of(&file)?);
            }
            self = self.files(file);
        }
        Ok(self)
    }

    pub(super) fn list(
        mut self,
        name: String,
        items: impl IntoIterator<Item: AsRef<[u8]>>,
    ) -> Self {
        self.parts.push((name, Part::Bytes(KeyHasher::of(items))));
        self
    }

    pub(super) fn checkout(mut self, top: Walk) -> Self {
        let walk = top.follow(true).each_dir_once().prune(checkout::is_left_out);
        self.parts.push(("the checkout".to_owned(), Part::Checkout(Box::new(walk))));
        self
    }

    pub(super) fn named_files(mut self, name: String, walk: Walk) -> Self {
        // Whatever reads the files will follow links, so their targets are what it depends on.
        self.parts.push((name, Part::Files(Box::new(walk.follow(true).each_dir_once()))));
        self
    }
}
