//! Listing, making and removing the files of one route's log.

use std::fs::{self, File};
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::format::names::Name;
use super::v1;
use crate::Key;
use crate::support::cache_tag;
use crate::support::faults::{self, Step};
use crate::support::publish::{self, IfOpen, TempFile};
use crate::support::sys::{self, FileSystem};

/// The log of another route is removed once none of its files has changed for this long.
const ROUTE_LIFETIME: Duration = Duration::from_secs(7 * 86_400);

pub(super) fn random() -> u64 {
    // Children of one fork share the hasher's seed.
    RandomState::new().hash_one((std::process::id(), std::time::Instant::now()))
}

/// A store's directory, as this process reaches it.
#[derive(Clone)]
pub(super) struct Directory {
    pub(super) path: Arc<Path>,
    pub(super) file_system: FileSystem,
    /// 0 for every local mount.
    route: u64,
}

/// The store's files at one moment.
#[derive(Default)]
pub(super) struct Listing {
    /// Those of this route, in order.
    pub(super) names: Vec<Name>,
    pub(super) other_routes: Vec<(u64, Name)>,
    /// Those of version 1 of the format, in order.
    pub(super) v1: Vec<v1::Name>,
    /// Files that are being written or that a dead writer left, and on Windows those that were removed
    /// while they were mapped.
    pub(super) temporary: Vec<PathBuf>,
}

impl Listing {
    /// Whether the store is still in version 1. A migration ends with the new log's first sync marker.
    pub(super) fn is_v1(&self) -> bool {
        !self.v1.is_empty() && !self.names.iter().any(|name| matches!(name, Name::Synced(..)))
    }

    pub(super) fn segments(&self) -> impl DoubleEndedIterator<Item = u32> {
        self.names.iter().filter_map(|name| match name {
            Name::Segment(number) => Some(*number),
            _ => None,
        })
    }
}

impl Directory {
    /// A directory that is not there is an empty store.
    pub(super) fn open(path: &Arc<Path>) -> io::Result<(Self, Listing)> {
        faults::before(Step::Read)?;
        let listed = FileSystem::at(path).and_then(|file_system| {
            let route =
                file_system.private_mount.as_ref().map_or(0, |id| Key::from_name(id).head());
            let directory = Self { path: Arc::clone(path), file_system, route };
            directory.list().map(|listing| (directory, listing))
        });
        match listed {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => {
                Ok((Self::unopened(path), Listing::default()))
            }
            listed => listed,
        }
    }

    pub(super) fn unopened(path: &Arc<Path>) -> Self {
        Self { path: Arc::clone(path), file_system: FileSystem::default(), route: 0 }
    }

    fn list(&self) -> io::Result<Listing> {
        let mut listing = Listing::default();
        for entry in fs::read_dir(&self.path)? {
            let entry = entry?;
            let Ok(text) = entry.file_name().into_string() else { continue };
            match Name::parse(&text) {
                _ if entry.file_type().is_ok_and(|kind| !kind.is_file()) => {}
                Some((route, name)) if route == self.route => listing.names.push(name),
                Some(other) => listing.other_routes.push(other),
                None if publish::is_temp_file_name(text.as_bytes()) => {
                    listing.temporary.push(entry.path())
                }
                None => listing.v1.extend(v1::Name::parse(&text)),
            }
        }
        listing.names.sort_unstable();
        listing.v1.sort_unstable();
        // Reading a directory can pass over a file that is made meanwhile, and yet see a later one.
        let segments = Vec::from_iter(listing.segments());
        for pair in segments.windows(2) {
            for name in (pair[0] + 1..pair[1]).rev().map(Name::Segment) {
                if !self.has(name)? {
                    break;
                }
                listing.names.push(name);
            }
        }
        listing.names.sort_unstable();
        Ok(listing)
    }

    pub(super) fn path_of(&self, name: Name) -> PathBuf {
        self.path.join(name.on_route(self.route))
    }

    pub(super) fn has(&self, name: Name) -> io::Result<bool> {
        self.path_of(name).try_exists()
    }

    pub(super) fn is_local(&self) -> bool {
        self.route == 0
    }

    /// Whether `file` can be written through a mapping, with no risk to the host.
    pub(super) fn can_map_for_writing(&self, file: &File) -> bool {
        self.file_system.is_safe_for_mapped_writes(file) && !sys::is_address_space_limited()
    }

    /// Makes the directory and those above it, if they are missing.
    pub(super) fn create(path: &Path) -> io::Result<()> {
        if create_dirs(path)? {
            let tag = sys::create_new(&path.join(cache_tag::NAME), false)?;
            sys::inherit_access(&tag, path)?;
            let text = format!("{}\n# This is an mtac store.\n", cache_tag::SIGNATURE);
            sys::write_all_at(&tag, text.as_bytes(), 0)?;
        }
        Ok(())
    }

    /// Starts a file that gets its name once it is whole.
    pub(super) fn new_file(&self) -> io::Result<TempFile> {
        let new = TempFile::create(&self.path, None)?;
        sys::inherit_access(new.file(), &self.path)?;
        Ok(new)
    }

    /// Gives a new file its name, in place of any file that has it.
    pub(super) fn publish(&self, new: TempFile, name: Name) -> io::Result<()> {
        new.publish(&self.path_of(name), IfOpen::MoveAside)
    }

    /// Gives a new file its name, unless a file has it. Of several processes, one gets `true`.
    pub(super) fn publish_if_absent(&self, new: TempFile, name: Name) -> io::Result<bool> {
        use io::ErrorKind::{AlreadyExists, PermissionDenied, Unsupported};
        let Err((cause, new)) = new.publish_if_absent(&self.path_of(name)) else { return Ok(true) };
        match cause.kind() {
            AlreadyExists => Ok(false),
            // Some FUSE file systems have neither hard links nor a rename that refuses to replace.
            PermissionDenied | Unsupported => {
                let locks = self.open_locks()?;
                sys::lock_byte(&locks, 0)?;
                let published = self.has(name).and_then(|has| {
                    if has { Ok(false) } else { self.publish(new, name).map(|()| true) }
                });
                sys::unlock_byte(&locks, 0);
                published
            }
            _ => Err(cause),
        }
    }

    pub(super) fn open_locks(&self) -> io::Result<File> {
        let path = self.path_of(Name::Locks);
        match sys::create_new(&path, false) {
            Ok(file) => sys::inherit_access(&file, &self.path).map(|()| file),
            Err(cause) if cause.kind() == io::ErrorKind::AlreadyExists => sys::open_to_edit(&path),
            Err(cause) => Err(cause),
        }
    }

    pub(super) fn open_to_read(&self, name: Name) -> io::Result<File> {
        faults::before(Step::Read)?;
        sys::open_listed(&self.path_of(name))
    }

    /// A file that is already gone is no error.
    pub(super) fn remove(&self, name: Name) -> io::Result<()> {
        remove_file(&self.path_of(name))
    }

    /// Removes the temporary files of dead writers, and the logs of routes that are no longer used.
    pub(super) fn remove_abandoned(&self, listing: &Listing) {
        // Locks do not reach across routes, so this may take another route's file. Its writer retries.
        for path in &listing.temporary {
            publish::remove_if_orphan(path, false);
        }
        let mut others = listing.other_routes.clone();
        others.sort_unstable();
        for files in others.chunk_by(|a, b| a.0 == b.0) {
            let paths = files.iter().map(|(route, name)| self.path.join(name.on_route(*route)));
            let age = |path: PathBuf| path.metadata().ok()?.modified().ok()?.elapsed().ok();
            if paths.clone().all(|path| age(path).is_some_and(|age| age > ROUTE_LIFETIME)) {
                let _ = paths.into_iter().try_for_each(|path| remove_file(&path));
            }
        }
    }
}

pub(super) fn remove_file(path: &Path) -> io::Result<()> {
    faults::before(Step::Remove)?;
    match sys::remove_file(path) {
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(()),
        removed => removed,
    }
}

/// Returns whether this call made `dir`.
fn create_dirs(dir: &Path) -> io::Result<bool> {
    let Some(parent) = dir.parent().filter(|_| !dir.exists()) else { return Ok(false) };
    create_dirs(parent)?;
    match sys::create_shared_dir(dir, parent) {
        Err(cause) if cause.kind() == io::ErrorKind::AlreadyExists => dir.metadata().map(|_| false),
        created => created.and_then(|()| publish::sync_dir(parent)).map(|()| true),
    }
}

pub(super) fn write_at(file: &File, bytes: &[u8], offset: usize) -> io::Result<()> {
    faults::before(Step::Write)?;
    sys::write_all_at(file, bytes, offset as u64)
}

/// Writes zeros over a range, which makes the file system set its space aside.
pub(super) fn write_zeros(file: &File, range: std::ops::Range<usize>) -> io::Result<()> {
    const PIECE_LEN: usize = 2 << 20;
    let mut start = range.start;
    while start < range.end {
        // Pieces that are aligned get the page cache's largest pages.
        let end = (start + 1).next_multiple_of(PIECE_LEN).min(range.end);
        faults::before(Step::Write)?;
        sys::write_zeros_at(file, end - start, start as u64)?;
        start = end;
    }
    Ok(())
}

pub(super) fn sync(file: &File) -> io::Result<()> {
    faults::before(Step::Sync)?;
    sys::sync_file(file)
}
