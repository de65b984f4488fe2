//! Listing trees in a stable order.
//!
//! The walker is our own because it holds only names while it sorts a directory, and yields a
//! directory before reading it, which lets the monitor start watching without a gap.

use std::fs::{self, FileType, Metadata};
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::{io, mem};

use super::Patterns;
use crate::support::sys::{self, bytes_of, path_of};
use crate::{Error, Result};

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
    follow: bool,
    one_file_system: bool,
    skipped_dirs: Vec<PathBuf>,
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
            skipped_dirs: Vec::new(),
        }
    }

    /// Leaves out what these patterns match.
    pub fn exclude(self, exclude: Patterns) -> Self {
        Self { exclude, ..self }
    }

    /// Whether to follow symbolic links inside directories. Off by default.
    pub fn follow(self, follow: bool) -> Self {
        Self { follow, ..self }
    }

    /// Whether to stay on the file system of each root. Off by default.
    pub fn one_file_system(self, one_file_system: bool) -> Self {
        Self { one_file_system, ..self }
    }

    /// Leaves out this directory, by whatever path it is reached. A hasher leaves out its own cache
    /// directory without being told.
    pub fn skip_dir(mut self, dir: impl AsRef<Path>) -> Self {
        self.skipped_dirs.push(dir.as_ref().to_owned());
        self
    }

    /// The regular files of the walk, in order, and an error for each place that cannot be listed.
    pub fn files(&self) -> impl Iterator<Item = Result<PathBuf>> {
        let file = |entry: Entry| entry.kind.map(|kind| (kind == Kind::File).then_some(entry.path));
        self.entries(None).map(file).filter_map(Result::transpose)
    }

    /// Everything under every root, the roots included.
    pub(crate) fn entries<'a>(
        &'a self,
        cache_dir: Option<&Path>,
    ) -> impl Iterator<Item = Entry> + use<'a> {
        let skipped = self.skipped(cache_dir);
        self.roots
            .iter()
            .flat_map(move |root| Entries::new(self, root, root.clone(), skipped.clone()))
    }

    /// What a walk of `root` would find at and under `start`, whose directory is part of that walk.
    #[cfg(feature = "monitor")]
    pub(crate) fn entries_at<'a>(
        &'a self,
        root: &Path,
        start: &Path,
        cache_dir: Option<&Path>,
    ) -> impl Iterator<Item = Entry> + use<'a> {
        Entries::new(self, root, start.to_owned(), self.skipped(cache_dir))
    }

    fn skipped(&self, cache_dir: Option<&Path>) -> Rc<[Skipped]> {
        // The tables' directory too, in case the cache directory is a root.
        let own = cache_dir.into_iter().flat_map(|dir| [dir.to_owned(), super::hashes_dir(dir)]);
        let dirs = self.skipped_dirs.iter().cloned().chain(own);
        dirs.map(|path| Skipped { metadata: fs::metadata(&path).ok(), path }).collect()
    }
}

impl<P: AsRef<Path>> From<P> for Walk {
    fn from(root: P) -> Self {
        Self::new(root)
    }
}

struct Skipped {
    path: PathBuf,
    metadata: Option<Metadata>,
}

impl Skipped {
    fn is(&self, path: &Path, metadata: &Metadata) -> bool {
        match &self.metadata {
            Some(own) => sys::is_same_file(own, metadata),
            // A save during this very walk may have created it.
            None => {
                path.file_name() == self.path.file_name()
                    && fs::metadata(&self.path).is_ok_and(|own| sys::is_same_file(&own, metadata))
            }
        }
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

impl Kind {
    fn of(file_type: FileType) -> Self {
        match file_type {
            _ if file_type.is_file() => Self::File,
            _ if file_type.is_dir() => Self::Dir,
            _ if file_type.is_symlink() => Self::Link,
            _ => Self::Special,
        }
    }
}

/// A directory that cannot be listed comes twice: as a directory, then as an error.
pub(crate) struct Entry {
    pub(crate) path: PathBuf,
    pub(crate) kind: Result<Kind>,
    root_len: usize,
}

impl Entry {
    /// The path below the root, which is empty for the root.
    pub(crate) fn relative(&self) -> &Path {
        relative(&self.path, self.root_len)
    }

    pub(crate) fn is_root(&self) -> bool {
        bytes_of(&self.path).len() == self.root_len
    }

    /// Moves the kind out, since an error cannot be copied, and leaves the paths usable.
    pub(crate) fn take_kind(&mut self) -> Result<Kind> {
        mem::replace(&mut self.kind, Ok(Kind::Special))
    }
}

fn relative(path: &Path, root_len: usize) -> &Path {
    let rest = &bytes_of(path)[root_len..];
    path_of(rest.strip_prefix(b"/").unwrap_or(rest))
}

/// A name, with a slash after it if it is a directory's, so that names sort as whole paths do.
type Child = (Box<[u8]>, io::Result<Kind>);

struct Frame {
    path: PathBuf,
    metadata: Metadata,
    /// `None` until the directory is read; then in reverse order.
    children: Option<Vec<Child>>,
}

struct Entries<'a> {
    walk: &'a Walk,
    skipped: Rc<[Skipped]>,
    root_len: usize,
    /// Set for a walk that stays on one file system.
    root_metadata: Option<Metadata>,
    start: Option<PathBuf>,
    stack: Vec<Frame>,
}

impl<'a> Entries<'a> {
    fn new(walk: &'a Walk, root: &Path, start: PathBuf, skipped: Rc<[Skipped]>) -> Self {
        let root_metadata = walk.one_file_system.then(|| fs::metadata(root).ok()).flatten();
        Self {
            walk,
            skipped,
            root_len: bytes_of(root).len(),
            root_metadata,
            start: Some(start),
            stack: Vec::new(),
        }
    }

    /// The entry for `path`, unless it is left out. A directory is read next.
    fn visit(&mut self, path: PathBuf, mut kind: io::Result<Kind>) -> Option<Entry> {
        let is_root = bytes_of(&path).len() == self.root_len;
        let is_dir = matches!(kind, Ok(Kind::Dir));
        if !is_root && self.walk.exclude.matches(&path, relative(&path, self.root_len), is_dir) {
            return None;
        }
        if is_dir {
            match fs::metadata(&path) {
                Ok(metadata) if !is_root && self.leaves_out(&path, &metadata) => return None,
                Ok(metadata)
                    if self
                        .stack
                        .iter()
                        .any(|above| sys::is_same_file(&above.metadata, &metadata)) =>
                {
                    kind = Ok(Kind::Loop)
                }
                Ok(metadata) => {
                    self.stack.push(Frame { path: path.clone(), metadata, children: None })
                }
                Err(cause) => kind = Err(cause),
            }
        }
        Some(Entry {
            kind: kind.map_err(|cause| Error::io(&path, cause)),
            path,
            root_len: self.root_len,
        })
    }

    fn leaves_out(&self, dir: &Path, metadata: &Metadata) -> bool {
        self.root_metadata.as_ref().is_some_and(|root| !sys::is_same_device(root, metadata))
            || self.skipped.iter().any(|skipped| skipped.is(dir, metadata))
    }
}

impl Iterator for Entries<'_> {
    type Item = Entry;

    fn next(&mut self) -> Option<Entry> {
        if let Some(start) = self.start.take() {
            let kind = if bytes_of(&start).len() == self.root_len {
                fs::metadata(&start).map(|metadata| Kind::of(metadata.file_type()))
            } else {
                fs::symlink_metadata(&start)
                    .and_then(|own| classify(own.file_type(), || start.clone(), self.walk.follow))
            };
            return self.visit(start, kind);
        }
        loop {
            let frame = self.stack.last_mut()?;
            let children = match &mut frame.children {
                Some(children) => children,
                unread => match list(&frame.path, self.walk.follow) {
                    Ok(children) => unread.insert(children),
                    Err(cause) => {
                        let path = self.stack.pop()?.path;
                        return Some(Entry {
                            kind: Err(Error::io(&path, cause)),
                            path,
                            root_len: self.root_len,
                        });
                    }
                },
            };
            let Some((name, kind)) = children.pop() else {
                self.stack.pop();
                continue;
            };
            let mut path = PathBuf::with_capacity(bytes_of(&frame.path).len() + 1 + name.len());
            path.extend([&frame.path, path_of(name.strip_suffix(b"/").unwrap_or(&name))]);
            if let Some(entry) = self.visit(path, kind) {
                return Some(entry);
            }
        }
    }
}

fn list(dir: &Path, follow: bool) -> io::Result<Vec<Child>> {
    let mut children = Vec::new();
    for entry in fs::read_dir(dir)? {
        let entry = entry?;
        let kind =
            entry.file_type().and_then(|file_type| classify(file_type, || entry.path(), follow));
        let mut name = entry.file_name().into_encoded_bytes();
        name.extend(matches!(kind, Ok(Kind::Dir)).then_some(b'/'));
        children.push((name.into_boxed_slice(), kind));
    }
    children.sort_unstable_by(|a, b| b.0.cmp(&a.0));
    Ok(children)
}

fn classify(file_type: FileType, path: impl FnOnce() -> PathBuf, follow: bool) -> io::Result<Kind> {
    if !(follow && file_type.is_symlink()) {
        return Ok(Kind::of(file_type));
    }
    match fs::metadata(path()) {
        Ok(target) => Ok(Kind::of(target.file_type())),
        Err(cause) if sys::is_refused_link(&cause) => Ok(Kind::Loop),
        Err(cause) if sys::is_absent(&cause) => Ok(Kind::Link),
        Err(cause) => Err(cause),
    }
}
