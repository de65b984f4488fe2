//! Reading one directory: its names, which of them are left out, and the metadata of the rest.

use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::gitignore::{Checkouts, Rules};
use super::identity::EntryIdentity;
use super::patterns::Matcher;
use super::{Found, Kind, Walk, relative, skips};
use crate::hash::Hasher;
use crate::hash::cache::map::store_dir;
use crate::hash::cache::record::hashes_dir;
use crate::hash::parallel::Workers;
use crate::support::cache_dir;
use crate::support::stat::{FileKind, Stat};
use crate::support::sys::{self, Dir, Links, bytes_of};

/// The names of one directory that a thread calls `stat` for in one go.
const SHARE_LEN: usize = 512;

/// What holds for everything under one root.
pub(super) struct Scope {
    pub(super) root: PathBuf,
    exclude: Matcher,
    follow: bool,
    pub(super) each_dir_once: bool,
    prune: Option<fn(&Path) -> bool>,
    /// Set for a walk that leaves out what git ignores.
    checkouts: Option<Checkouts>,
    /// Set for a walk that stays on one file system.
    device: Option<u64>,
    skipped_dirs: Vec<(Option<Stat>, PathBuf)>,
    skipped_files: Vec<EntryIdentity>,
    pub(super) workers: Arc<Workers>,
}

/// A directory that has been entered, and those above it.
pub(super) struct Lineage {
    pub(super) parent: Option<Arc<Lineage>>,
    path: PathBuf,
    pub(super) stat: Stat,
    pub(super) rules: Option<Rules>,
}

pub(super) struct Listing {
    pub(super) lineage: Arc<Lineage>,
    /// Each name, with a slash after it.
    names: Vec<u8>,
    /// In the byte order of their paths.
    pub(super) children: Vec<Child>,
}

pub(super) struct Child {
    name: Range<usize>,
    pub(super) found: io::Result<Found>,
}

impl Child {
    pub(super) fn is_dir(&self) -> bool {
        self.found.as_ref().is_ok_and(|found| found.kind == Kind::Dir)
    }
}

impl Listing {
    pub(super) fn name_of(&self, child: &Child) -> &[u8] {
        &self.names[child.name.clone()]
    }
}

impl Scope {
    pub(super) fn new(walk: &Walk, root: &Path, hasher: &Hasher) -> Self {
        // The tables and the store too, in case the cache directory is a root or holds other files.
        let own = hasher.cache_dir().into_iter().flat_map(|dir| [hashes_dir(dir), store_dir(dir)]);
        let whole = hasher.cache_dir().filter(|dir| !cache_dir::is_shared(dir));
        let own = own.chain(whole.map(Path::to_owned));
        let skipped_dirs = walk.skipped_dirs.iter().cloned().chain(own);
        Self {
            root: root.to_owned(),
            exclude: walk.exclude.under(root),
            follow: walk.follow,
            each_dir_once: walk.each_dir_once && walk.exclude.go_by_name(),
            prune: walk.prune,
            checkouts: walk.gitignore.then(Checkouts::default),
            device: walk.one_file_system.then(|| Some(sys::stat(root).ok()?.device)).flatten(),
            skipped_dirs: skipped_dirs.map(|dir| (sys::stat(&dir).ok(), dir)).collect(),
            skipped_files: walk.skipped_files.clone(),
            workers: Arc::clone(&hasher.workers),
        }
    }

    /// Enters the directory at `path`. `holds` says whether it may have a name in it.
    pub(super) fn enter(
        &self,
        path: &Path,
        found: Found,
        parent: Option<Arc<Lineage>>,
        holds: impl Fn(&[u8]) -> bool,
    ) -> Arc<Lineage> {
        let above = parent.as_ref().filter(|_| !found.is_link).and_then(|it| it.rules.as_ref());
        let rules = self.checkouts.as_ref().map(|known| match above {
            Some(above) => above.enter(path, holds, known),
            None => Rules::of_named(path, known),
        });
        Arc::new(Lineage { parent, path: path.to_owned(), stat: found.stat, rules })
    }

    pub(super) fn list(
        &self,
        path: &Path,
        found: Found,
        parent: Option<Arc<Lineage>>,
    ) -> io::Result<Listing> {
        let (dir, mut names, mut listed) = (Dir::open(path)?, Vec::new(), Vec::new());
        dir.for_each(|name, kind| {
            listed.push((names.len()..names.len() + name.len(), kind));
            names.extend_from_slice(name);
            names.push(b'/');
        })?;
        let holds = |wanted: &[u8]| {
            listed.iter().any(|(name, _)| names[name.clone()].eq_ignore_ascii_case(wanted))
        };
        let lineage = self.enter(path, found, parent, holds);

        // With its slash, a directory's name sorts as the paths in it do.
        let as_path =
            |name: &Range<usize>, is_dir| &names[name.start..name.end + usize::from(is_dir)];
        let listed_path =
            |(name, kind): &(Range<usize>, _)| as_path(name, *kind == Some(FileKind::Dir));
        listed.sort_unstable_by(|a, b| listed_path(a).cmp(listed_path(b)));

        let child = |(name, kind): &(Range<usize>, Option<FileKind>)| {
            let found = self.stat_child(&dir, path, &lineage, &names[name.clone()], *kind)?;
            Some(Child { name: name.clone(), found })
        };
        let parts = Vec::from_iter(listed.chunks(SHARE_LEN));
        let stat_part = |number: usize| Vec::from_iter(parts[number].iter().filter_map(child));
        let mut children = Vec::with_capacity(listed.len());
        self.workers.share(parts.len(), stat_part).for_each(|part| children.extend(part));
        // One pass, unless a link or an entry of unknown kind turned out to be a directory.
        children.sort_unstable_by(|a, b| {
            as_path(&a.name, a.is_dir()).cmp(as_path(&b.name, b.is_dir()))
        });
        // A directory that changes while it is read can give a name twice.
        children.dedup_by(|a, b| names[a.name.clone()] == names[b.name.clone()]);
        Ok(Listing { lineage, names, children })
    }

    /// What `name` is, unless it is left out. `listed` is the kind that its directory records.
    pub(super) fn stat_child(
        &self,
        dir: &Dir,
        dir_path: &Path,
        lineage: &Lineage,
        name: &[u8],
        listed: Option<FileKind>,
    ) -> Option<io::Result<Found>> {
        let path = || sys::join(dir_path, name);
        let is_excluded =
            |is_dir, is_link: bool| self.excludes(dir_path, lineage, name, is_dir, is_link);
        let listed =
            listed.filter(|kind| *kind != FileKind::Link).map(|kind| kind == FileKind::Dir);
        if listed.is_some_and(|is_dir| is_excluded(is_dir, false)) {
            return None;
        }
        let mut found = match self.classify(|links| dir.stat(name, links)) {
            Ok(found) => found,
            Err(cause) => return (!is_excluded(false, false)).then_some(Err(cause)),
        };
        let is_dir = found.kind == Kind::Dir;
        if (listed != Some(is_dir) && is_excluded(is_dir, found.is_link))
            || skips(&self.skipped_files, &found.stat, path)
            || (is_dir && self.skips_dir(&path(), &found.stat))
        {
            return None;
        }
        let mut above = std::iter::successors(Some(lineage), |lineage| lineage.parent.as_deref());
        // Another mount of a directory can show what the first one hides.
        let is_it = |above: &Lineage| {
            above.stat.is_same_file(&found.stat)
                && above.stat.mount == found.stat.mount
                && EntryIdentity::at(&above.path, above.stat).is_at(&path())
        };
        if is_dir && above.any(is_it) {
            found.kind = Kind::Loop;
        }
        if found.kind == Kind::Dir && self.prune.is_some_and(|prune| prune(&path())) {
            found.kind = Kind::Special;
        }
        Some(Ok(found))
    }

    pub(super) fn excludes(
        &self,
        dir: &Path,
        lineage: &Lineage,
        name: &[u8],
        is_dir: bool,
        is_link: bool,
    ) -> bool {
        let matches = |path: PathBuf| {
            self.exclude.matches(&path, &relative(&path, bytes_of(&self.root).len()), is_dir)
        };
        (!self.exclude.is_empty() && matches(sys::join(dir, name)))
            // To git a link is a file, wherever it leads.
            || lineage.rules.as_ref().is_some_and(|rules| rules.ignore(name, is_dir && !is_link))
    }

    pub(super) fn classify(&self, stat: impl Fn(Links) -> io::Result<Stat>) -> io::Result<Found> {
        let own = Found::of(stat(Links::Refuse)?);
        if !(self.follow && own.is_link) {
            return Ok(own);
        }
        match stat(Links::Follow) {
            Ok(target) => Ok(Found { is_link: true, ..Found::of(target) }),
            Err(cause) if sys::is_refused_link(&cause) => Ok(Found { kind: Kind::Loop, ..own }),
            Err(cause) if sys::is_absent(&cause) => Ok(own),
            Err(cause) => Err(cause),
        }
    }

    fn skips_dir(&self, path: &Path, stat: &Stat) -> bool {
        let is_it = |(known, skipped): &(Option<Stat>, PathBuf)| {
            // A save during this very walk may have created it.
            let made_since =
                || (path.file_name() == skipped.file_name()).then(|| sys::stat(skipped).ok())?;
            known.or_else(made_since).is_some_and(|known| {
                known.is_same_file(stat) && EntryIdentity::at(skipped, known).is_at(path)
            })
        };
        self.device.is_some_and(|device| device != stat.device)
            || self.skipped_dirs.iter().any(is_it)
    }
}
