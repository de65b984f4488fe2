//! A watched directory, and how the paths in notifications lead into it.

use std::collections::hash_map::Entry;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::path::{Path, PathBuf};

use super::known::Known;
use crate::hash::{Hasher, Tree, Walk};
use crate::monitor::Settings;
use crate::monitor::volatile::VolatileMatcher;
use crate::support::stat::Stat;
use crate::support::sys::{self, bytes_of, path_of};

pub(super) struct Root {
    /// As it was given.
    pub(super) path: PathBuf,
    /// As notifications spell it.
    pub(super) real: PathBuf,
    stat: Option<Stat>,
    /// By device and mount, the identity of the top directory: in this full scan, and in the last.
    disks: [HashMap<(u64, u64), Option<u64>>; 2],
    pub(super) known: Known,
    pub(super) volatility: VolatileMatcher,
    /// The followed links, by where they lead. Those that lead nowhere are under the empty path.
    links: BTreeMap<PathBuf, BTreeSet<PathBuf>>,
    /// The walker's state, such as ignore rules, which the scans of one pass of the watcher's loop share.
    tree: Option<Tree>,
}

impl Root {
    pub(super) fn new(path: PathBuf, settings: &Settings) -> Self {
        Self {
            volatility: VolatileMatcher::new(&path, settings),
            real: path.clone(),
            path,
            stat: None,
            disks: Default::default(),
            known: Known::default(),
            links: BTreeMap::new(),
            tree: None,
        }
    }

    pub(super) fn path_of(&self, relative: &Path) -> PathBuf {
        if relative.as_os_str().is_empty() {
            self.path.clone()
        } else {
            sys::join(&self.path, bytes_of(relative))
        }
    }

    pub(super) fn tree(&mut self, walk: &Walk, hasher: &Hasher) -> &mut Tree {
        self.tree.get_or_insert_with(|| Tree::new(walk, &self.path, hasher))
    }

    pub(super) fn end_round(&mut self) {
        self.tree = None;
    }

    /// Starts a full scan. Returns whether the root has become another directory.
    pub(super) fn resolve(&mut self) -> bool {
        self.links.clear();
        self.disks = [HashMap::new(), std::mem::take(&mut self.disks[0])];
        let (Ok(real), Ok(stat)) = (sys::resolve(&self.path), sys::stat(&self.path)) else {
            return false;
        };
        self.real = real;
        self.stat
            .replace(stat)
            .is_some_and(|before| !before.is_same_file(&stat) || before.mount != stat.mount)
    }

    /// Notes a directory of a full scan. Most systems give a newly mounted disk the device number of
    /// the one before, so its files could be taken for that one's if their stat data are equal.
    pub(super) fn see_disk(&mut self, dir: &Stat, identity: impl FnOnce() -> Option<u64>) {
        let (disk, [now, before]) = ((dir.device, dir.mount), &mut self.disks);
        if let Entry::Vacant(first) = now.entry(disk)
            && before.get(&disk) != Some(first.insert(identity()))
        {
            self.known.forget_all_stat_data();
        }
    }

    /// Notes a followed link, and gives where it leads.
    pub(super) fn add_link(&mut self, relative: &Path) -> PathBuf {
        let target = sys::resolve(&self.path_of(relative)).unwrap_or_default();
        self.links.entry(target.clone()).or_default().insert(relative.to_owned());
        target
    }

    /// The links that lead elsewhere than they did, because some link or directory on their way was
    /// swapped.
    pub(super) fn take_moved_links(&mut self) -> Vec<PathBuf> {
        let mut moved = Vec::new();
        self.links.retain(|target, links| {
            let has_moved =
                |link: &PathBuf| sys::resolve(&self.path.join(link)).unwrap_or_default() != *target;
            moved.extend(links.extract_if(.., has_moved));
            !links.is_empty()
        });
        moved
    }

    /// Every place in this tree that the notified `path` can be reached as.
    pub(super) fn places_of(&self, path: &Path) -> Vec<PathBuf> {
        let targets = path.ancestors().filter_map(|target| self.links.get_key_value(target));
        let through_links =
            targets.flat_map(|(target, links)| links.iter().map(move |link| (&**target, &**link)));
        let place = |(target, link): (&Path, &Path)| {
            let place: PathBuf = link.iter().chain(path.strip_prefix(target).ok()?).collect();
            Some(path_of(&sys::with_slashes(bytes_of(&place))).into_owned())
        };
        through_links.chain([(&*self.real, Path::new(""))]).filter_map(place).collect()
    }
}
