//! Listing trees in a stable order.
//!
//! The walker is our own because it yields paths in byte order while it lists directories in
//! parallel, looks at each file through its open directory, and lets the monitor watch a directory
//! before it is listed.

mod ahead;
mod entries;
mod gitignore;
mod identity;
mod linked;
mod listing;
mod patterns;
mod tree;

use std::borrow::Cow;
use std::fs::File;
use std::path::{Path, PathBuf};

use self::identity::EntryIdentity;
#[cfg(feature = "monitor")]
pub(crate) use self::patterns::Matcher;
pub use self::patterns::Patterns;
pub(crate) use self::tree::Tree;
use super::Hasher;
use crate::Result;
use crate::support::stat::{FileKind, Stat};
use crate::support::sys::{self, bytes_of, path_of};

/// Which files to visit: each root that is a file, and the regular files under each that is a
/// directory.
///
/// Roots come in the order given, and the files under one in the byte order of their paths. Links,
/// FIFOs and devices inside a directory are passed over. A root is never excluded, and is followed
/// if it is a link.
#[derive(Clone, Debug)]
#[must_use]
pub struct Walk {
    pub(crate) roots: Vec<PathBuf>,
    pub(crate) exclude: Patterns,
    pub(crate) follow: bool,
    pub(crate) gitignore: bool,
    one_file_system: bool,
    each_dir_once: bool,
    prune: Option<fn(&Path) -> bool>,
    skipped_dirs: Vec<PathBuf>,
    skipped_files: Vec<EntryIdentity>,
}

impl Walk {
    /// A walk of one file or directory.
    pub fn new(root: impl AsRef<Path>) -> Self {
        Self::many([root])
    }

    /// A walk of several files and directories.
    pub fn many(roots: impl IntoIterator<Item: AsRef<Path>>) -> Self {
        Self {
            roots: roots.into_iter().map(|root| root.as_ref().to_owned()).collect(),
            exclude: Patterns::default(),
            follow: false,
            one_file_system: false,
            each_dir_once: false,
            prune: None,
            skipped_dirs: Vec::new(),
            skipped_files: Vec::new(),
            gitignore: false,
        }
    }

    /// Leaves out what these patterns match.
    pub fn exclude(self, exclude: Patterns) -> Self {
        Self { exclude, ..self }
    }

    /// Whether to leave out `.git` and what git ignores. Off by default.
    ///
    /// A file that git tracks is never left out, whatever the patterns say, and nor is the content of
    /// a root that git ignores whole. In a checkout `git` is run. Where that fails, only `.git` is left
    /// out, and an error is logged.
    pub fn gitignore(self, gitignore: bool) -> Self {
        Self { gitignore, ..self }
    }

    /// Whether to follow symbolic links inside directories. Off by default.
    ///
    /// Links to directories of links multiply. Once the paths to one directory outnumber the links by
    /// 1,000, the walk of that root ends with an error.
    pub fn follow(self, follow: bool) -> Self {
        Self { follow, ..self }
    }

    /// Gives a link to a directory that another link has led into as a [`Kind::Link`], for a caller
    /// that needs each file but not each path to it.
    #[cfg(feature = "content")]
    pub(crate) fn each_dir_once(self) -> Self {
        Self { each_dir_once: true, ..self }
    }

    /// Gives each directory below a root for which `prune` holds as a [`Kind::Special`], and does not
    /// enter it.
    #[cfg(feature = "content")]
    pub(crate) fn prune(self, prune: fn(&Path) -> bool) -> Self {
        Self { prune: Some(prune), ..self }
    }

    /// Whether to stay on the file system of each root. Off by default.
    pub fn one_file_system(self, one_file_system: bool) -> Self {
        Self { one_file_system, ..self }
    }

    /// Leaves out this directory, by whatever path it is reached. A hasher leaves out its own cache
    /// directory without being told, or only its own files there if the directory held others first.
    pub fn skip_dir(mut self, dir: impl AsRef<Path>) -> Self {
        self.skipped_dirs.push(dir.as_ref().to_owned());
        self
    }

    /// Leaves out this open file, such as the one that the results are written to, unless it is the
    /// only root. Anything but a regular file has no effect.
    pub fn skip_file(mut self, file: &File) -> Self {
        self.skipped_files.extend(EntryIdentity::of_open_file(file));
        self
    }

    /// The regular files of the walk, in order, and an error for each place that cannot be listed.
    pub fn files(&self) -> impl Iterator<Item = Result<PathBuf>> {
        let file = |entry: Entry| {
            entry.found.map(|found| (found.kind == Kind::File).then_some(entry.path))
        };
        self.entries(&Hasher::builder().jobs(1).build()).map(file).filter_map(Result::transpose)
    }

    /// Everything under every root, the roots included, but for the hasher's own files.
    pub(crate) fn entries<'a>(&'a self, hasher: &Hasher) -> impl Iterator<Item = Entry> + use<'a> {
        let hasher = hasher.clone();
        self.roots.iter().flat_map(move |root| {
            let found =
                sys::stat(root).map(Found::of).map_err(|cause| crate::Error::io(root, cause));
            let entry = Entry { path: root.clone(), found, root_len: bytes_of(root).len() };
            // A root that is a file needs none of the work that goes into a tree.
            let (file, tree) = match &entry.found {
                Ok(found) if found.kind == Kind::Dir => {
                    (None, Some(Tree::new(self, root, &hasher)))
                }
                Ok(found)
                    if self.roots.len() > 1
                        && skips(&self.skipped_files, &found.stat, || root.clone()) =>
                {
                    (None, None)
                }
                _ => (Some(entry), None),
            };
            file.into_iter()
                .chain(tree.into_iter().flat_map(|mut tree| tree.entries_at(Path::new(""), None)))
        })
    }
}

fn skips(skipped_files: &[EntryIdentity], stat: &Stat, path: impl Fn() -> PathBuf) -> bool {
    skipped_files.iter().any(|skipped| skipped.stat.is_same_file(stat) && skipped.is_at(&path()))
}

impl<P: AsRef<Path>> From<P> for Walk {
    fn from(root: P) -> Self {
        Self::new(root)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    File,
    Dir,
    /// A link that is not followed, or leads nowhere.
    Link,
    /// A followed link that leads to itself or to a directory above it.
    Loop,
    /// A FIFO, socket or device.
    Special,
}

/// What is at a path, or if it is a followed link, at its end.
#[derive(Clone, Copy)]
pub(crate) struct Found {
    pub(crate) kind: Kind,
    pub(crate) stat: Stat,
    pub(crate) is_link: bool,
}

impl Found {
    fn of(stat: Stat) -> Self {
        let kind = match stat.kind {
            FileKind::File => Kind::File,
            FileKind::Dir => Kind::Dir,
            FileKind::Link => Kind::Link,
            FileKind::Pipe | FileKind::Device => Kind::Special,
        };
        Self { kind, stat, is_link: kind == Kind::Link }
    }
}

/// A place in a walk, with what is there, or later with what was made of that.
pub(crate) struct Entry<T = Found> {
    pub(crate) path: PathBuf,
    pub(crate) found: Result<T>,
    root_len: usize,
}

impl<T> Entry<T> {
    /// The path below the root, which is empty for the root.
    pub(crate) fn relative(&self) -> Cow<'_, Path> {
        relative(&self.path, self.root_len)
    }

    /// The root, as it was given.
    pub(crate) fn root(&self) -> &[u8] {
        &bytes_of(&self.path)[..self.root_len]
    }

    pub(crate) fn is_root(&self) -> bool {
        bytes_of(&self.path).len() == self.root_len
    }

    pub(crate) fn and_then<U>(self, make: impl FnOnce(&Path, T) -> Result<U>) -> Entry<U> {
        let found = self.found.and_then(|found| make(&self.path, found));
        Entry { path: self.path, found, root_len: self.root_len }
    }
}

fn relative(path: &Path, root_len: usize) -> Cow<'_, Path> {
    let rest = match &bytes_of(path)[root_len..] {
        [separator, rest @ ..] if std::path::is_separator(char::from(*separator)) => rest,
        rest => rest,
    };
    match sys::with_slashes(rest) {
        Cow::Borrowed(rest) => path_of(rest),
        Cow::Owned(rest) => path_of(&rest).into_owned().into(),
    }
}
