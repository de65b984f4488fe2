//! Keeping followed links from multiplying. With two at each level, 22 levels have millions of paths.

use std::collections::{HashMap, HashSet};
use std::io;
use std::path::{Path, PathBuf};

use crate::escaped;
use crate::support::stat::Stat;
use crate::support::sys;

/// Without links under links, a directory has no more paths than there are links.
const MAX_EXTRA_PATHS: usize = 1000;

/// The directories that links have led into.
pub(super) struct Linked {
    each_dir_once: bool,
    paths_to: HashMap<Target, usize>,
    /// The links that were followed, each by its directory and name.
    links: HashSet<(Numbers, Vec<u8>)>,
}

/// Device and inode. They can repeat, so they only serve for counting.
type Numbers = (u64, u64);

#[derive(PartialEq, Eq, Hash)]
enum Target {
    Resolved(PathBuf),
    Unresolved(Numbers),
}

pub(super) enum Way {
    Enter,
    Pass,
    GiveUp(io::Error),
}

impl Linked {
    pub(super) fn new(each_dir_once: bool) -> Self {
        Self { each_dir_once, paths_to: HashMap::new(), links: HashSet::new() }
    }

    /// What to do at the link `name` in `dir`, which is at `path` and leads to the directory `target`.
    pub(super) fn way(&mut self, dir: &Stat, name: &[u8], path: &Path, target: &Stat) -> Way {
        let numbers = |stat: &Stat| (stat.device, stat.data.inode);
        self.links.insert((numbers(dir), name.to_vec()));
        let target =
            sys::resolve(path).map_or(Target::Unresolved(numbers(target)), Target::Resolved);
        let may_pass = self.each_dir_once && matches!(target, Target::Resolved(_));
        let paths = self.paths_to.entry(target).or_default();
        if *paths > 0 && may_pass {
            return Way::Pass;
        }
        *paths += 1;
        if *paths <= self.links.len() + MAX_EXTRA_PATHS {
            return Way::Enter;
        }
        let target = sys::resolve(path).unwrap_or_else(|_| path.to_owned());
        Way::GiveUp(io::Error::other(format!(
            "symbolic links multiply: over {MAX_EXTRA_PATHS} paths lead to {}; exclude some of them",
            escaped(&target)
        )))
    }
}
