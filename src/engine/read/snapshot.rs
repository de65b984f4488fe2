//! A table and its delta as they were on disk at one moment.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::content::FileBytes;
use super::delta::{self, Delta, DeltaRecords, MainRole};
use super::layer::Layer;
use crate::engine::format::header::Header;
use crate::engine::format::records::Records;
use crate::error::AtPath;
use crate::support::faults;
use crate::support::stat::Stat;
use crate::support::sys::{self, Links};
use crate::{Error, Key, Result, Status};

const MAX_LINKS: usize = 40;

/// Keeps a snapshot's files open, so that no later file gets the inode number of one of them.
type OpenFiles = [Option<File>; 2];

/// Never changes once loaded; a refresh or a save makes a new one, which shares unchanged files.
pub(crate) struct Snapshot {
    pub(crate) status: Status,
    /// The main file's path, after symbolic links.
    pub(crate) path: PathBuf,
    /// The main file, if it is usable.
    pub(crate) main: Option<Arc<Layer>>,
    /// The delta, if it belongs to `main`.
    pub(crate) delta: Option<Arc<Delta>>,
    /// What `main` is to `delta`.
    pub(crate) main_role: MainRole,
    /// The main file that was found, usable or not.
    pub(crate) main_stat: Option<Stat>,
    /// The delta that was found, usable or not.
    pub(crate) delta_stat: Option<Stat>,
    /// The header of an undamaged delta that does not belong to the main file.
    pub(crate) unmatched_delta: Option<Header>,
}

impl Snapshot {
    pub(crate) fn empty(status: Status) -> Self {
        Self {
            status,
            path: PathBuf::new(),
            main: None,
            delta: None,
            main_role: MainRole::Base,
            main_stat: None,
            delta_stat: None,
            unmatched_delta: None,
        }
    }

    /// Reads the files at `path`. With `expected`, a table with another header is unusable.
    pub(crate) fn load(
        path: &Path,
        expected: Option<Header>,
        mmap: bool,
        previous: Option<&Self>,
    ) -> Result<Self> {
        Self::load_and_hold(path, expected, mmap, previous).map(|(snapshot, _)| snapshot)
    }

    /// As [`Snapshot::load`], for a writer, who will ask whether the files are still current.
    pub(crate) fn load_and_hold(
        path: &Path,
        expected: Option<Header>,
        mmap: bool,
        previous: Option<&Self>,
    ) -> Result<(Self, OpenFiles)> {
        let mut path = path.to_owned();
        for _ in 0..MAX_LINKS {
            // The delta comes first: a rewrite in between leaves a main file that already holds it.
            let delta_path = delta::path_beside(&path);
            let delta = absent_as_none(sys::open_regular(&delta_path, Links::Follow));
            faults::between_opens();
            let main = match absent_as_none(sys::open_regular(&path, Links::Refuse)) {
                Err(cause) if sys::is_refused_link(&cause) => {
                    path = follow_link(&path).ok_or_else(|| Error::io(&path, cause))?;
                    continue;
                }
                main => main.at(&path)?,
            };
            let mut snapshot = Self { path: path.clone(), ..Self::empty(Status::Missing) };
            if let Some((file, stat)) = &main {
                snapshot.add_main(file, *stat, expected, mmap, previous).at(&path)?;
            }
            let delta = delta.at(&delta_path)?;
            if let Some((file, stat)) = &delta {
                snapshot.add_delta(file, *stat, mmap, previous).at(&delta_path)?;
            }
            // The file of an incremental compaction is the exception: it lacks some saves that were
            // made meanwhile, and they are in the delta that has replaced the one we opened.
            if snapshot.unmatched_delta.is_some() && !snapshot.delta_is_current() {
                continue;
            }
            let delta = delta.map(|(file, _)| file).filter(|_| sys::CAN_REPLACE_OPEN_FILES);
            return Ok((snapshot, [main.map(|(file, _)| file), delta]));
        }
        Err(Error::io(&path, io::Error::other("too many levels of symbolic links")))
    }

    fn add_main(
        &mut self,
        file: &File,
        stat: Stat,
        expected: Option<Header>,
        mmap: bool,
        previous: Option<&Self>,
    ) -> io::Result<()> {
        self.main_stat = Some(stat);
        // The header alone is read first, so that a large foreign file costs nothing.
        let mut start = [0; Header::LEN];
        let start = &mut start[..stat.data.size.min(Header::LEN as u64) as usize];
        sys::read_exact_at(file, start, 0)?;
        let usable = |header: Header| header.require(expected.unwrap_or(header)).map(|()| header);
        let header = match Header::parse(start).and_then(usable) {
            Ok(header) => header,
            Err(status) => {
                self.status = status;
                return Ok(());
            }
        };
        self.status = Status::Valid;
        let known = previous.and_then(|previous| previous.main.clone());
        self.main = known.filter(|known| known.is_same_file(&stat));
        if self.main.is_none() {
            let content = FileBytes::load(file, stat.data.size, mmap)?;
            let main = self.main.insert(Arc::new(Layer::main(stat, content, header)));
            let replaced = previous.and_then(|previous| previous.main.as_ref());
            replaced
                .filter(|old| !old.stat.is_same_file(&stat))
                .inspect(|old| main.take_over_from(old));
        }
        Ok(())
    }

    fn add_delta(
        &mut self,
        file: &File,
        stat: Stat,
        mmap: bool,
        previous: Option<&Self>,
    ) -> io::Result<()> {
        self.delta_stat = Some(stat);
        let known = previous.and_then(|previous| previous.delta.clone());
        let mut delta = known.filter(|known| known.layer.is_same_file(&stat));
        if delta.is_none() {
            let content =
                FileBytes::load(file, stat.data.size, mmap && sys::CAN_REPLACE_OPEN_FILES)?;
            delta = Delta::parse(stat, content).map(Arc::new);
        }
        let role = delta.as_ref().zip(self.main.as_ref()).and_then(|(it, main)| it.role_of(main));
        match (delta, role) {
            (delta, Some(role)) => (self.delta, self.main_role) = (delta, role),
            (Some(stray), None) => self.unmatched_delta = Some(stray.layer.header),
            (None, None) if self.main.is_some() => {
                (self.status, self.main) = (Status::DamagedDelta, None);
            }
            (None, None) => {}
        }
        Ok(())
    }

    /// Whether the main file on disk is still the one that was loaded.
    pub(crate) fn main_is_current(&self) -> bool {
        is_still(&self.path, self.main_stat.as_ref())
    }

    pub(crate) fn is_current(&self) -> bool {
        self.main_is_current() && self.delta_is_current()
    }

    /// Whether the delta on disk is still the one that was loaded.
    pub(crate) fn delta_is_current(&self) -> bool {
        is_still(&delta::path_beside(&self.path), self.delta_stat.as_ref())
    }

    #[inline]
    pub(crate) fn get(&self, key: &Key) -> Option<&[u8]> {
        match self.delta.as_ref().and_then(|delta| delta.get(key)) {
            Some(newer) => newer.apply(|| None),
            None => self.main.as_ref()?.get(key),
        }
    }

    /// As [`Layer::peek`].
    pub(crate) fn peek(&self, key: &Key) -> Option<&[u8]> {
        match self.delta.as_ref().and_then(|delta| delta.peek(key)) {
            Some(newer) => newer.apply(|| None),
            None => self.main.as_ref()?.peek(key),
        }
    }

    /// The delta, then the main file.
    pub(crate) fn layers(&self) -> impl Iterator<Item = &Layer> {
        self.delta.iter().map(|delta| &delta.layer).chain(self.main.as_deref())
    }

    pub(crate) fn sorted_main(&self) -> Records<'_> {
        self.main.as_ref().map_or(Records::EMPTY, |main| main.sorted())
    }

    pub(crate) fn delta_records(&self) -> DeltaRecords<'_> {
        self.delta.as_ref().map_or(DeltaRecords::EMPTY, |delta| delta.records())
    }
}

/// The path that a save must replace, so that a symbolic link to a table stays a link.
pub(crate) fn final_path(path: &Path) -> PathBuf {
    let chain = std::iter::successors(Some(path.to_owned()), |path| follow_link(path));
    chain.take(MAX_LINKS).last().unwrap_or_default()
}

fn follow_link(link: &Path) -> Option<PathBuf> {
    Some(link.parent()?.join(fs::read_link(link).ok()?))
}

fn absent_as_none<T>(opened: io::Result<T>) -> io::Result<Option<T>> {
    match opened {
        // A name too long for the delta's suffix has no delta.
        Err(cause) if cause.kind() == io::ErrorKind::NotFound || sys::is_name_too_long(&cause) => {
            Ok(None)
        }
        opened => opened.map(Some),
    }
}

fn is_still(path: &Path, before: Option<&Stat>) -> bool {
    match (before, sys::stat(path)) {
        (Some(before), Ok(now)) => before.is_unchanged(&now),
        (before, now) => before.is_none() && now.is_err(),
    }
}
