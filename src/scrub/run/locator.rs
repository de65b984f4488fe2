//! Looking on the disks for the remembered files that the walk has not come to.

use std::collections::HashMap;
use std::io;
use std::path::{Path, PathBuf};

use crate::hash::walk::Tree;
use crate::hash::{Hasher, Trust, Walk};
use crate::scrub::classify::{Assessment, DiskMatch, FileSystem, FoundFile, PathState, Scan};
use crate::scrub::ledger::{Snapshot, is_displaced};
use crate::scrub::roots::{Root, Roots};
use crate::support::clock;
use crate::support::stat::{FileKind, Stat};
use crate::support::sys::{self, Dir, bytes_of};

/// How many of a root's files are looked for before the walk. Nearly always the first is there.
const MAX_PROBES: usize = 64;

/// The names in a directory, with their kinds where those are recorded.
type Listing = io::Result<HashMap<Vec<u8>, Option<FileKind>>>;

pub(super) struct Locator<'a> {
    snapshot: &'a Snapshot,
    roots: &'a Roots,
    walk: &'a Walk,
    hasher: &'a Hasher,
    /// For each root, whether it is known to be the place that is remembered, and no bare mount point.
    is_confirmed: Vec<bool>,
    trees: HashMap<usize, Tree>,
    /// The directories on the way to the last file that was looked for.
    listings: Vec<(PathBuf, Listing)>,
}

/// A root from which all `count` remembered files have gone.
pub(super) struct LostRoot {
    pub(super) root: usize,
    pub(super) count: usize,
}

impl<'a> Locator<'a> {
    pub(super) fn new(
        snapshot: &'a Snapshot,
        roots: &'a Roots,
        walk: &'a Walk,
        hasher: &'a Hasher,
    ) -> Self {
        let is_confirmed =
            roots.all.iter().map(|root| root.is_link || is_confirmed(snapshot, root)).collect();
        Self {
            snapshot,
            roots,
            walk,
            hasher,
            is_confirmed,
            trees: HashMap::new(),
            listings: Vec::new(),
        }
    }

    pub(super) fn unconfirmed_roots(&self) -> Vec<bool> {
        self.is_confirmed.iter().map(|is_confirmed| !is_confirmed).collect()
    }

    /// Notes which of the covered records' files are gone. One that was reported missing before is
    /// looked for only if a deferred file could take its record.
    pub(super) fn find_gone(&mut self, covered: &[bool], scan: &mut Scan) {
        let (records, can_return) = (&self.snapshot.records, scan.deferred.len() > 0);
        for (number, state) in scan.states.iter_mut().enumerate() {
            if *state == PathState::Unseen
                && covered[number]
                && (can_return || !records.baseline(number).is_missing)
                && self.is_gone(number)
            {
                *state = PathState::Gone;
            }
        }
    }

    /// Uses directory listings, as the walk does, because `stat` would also find the file through a
    /// link, or under another case or Unicode form. A file in an unreadable directory is not gone.
    fn is_gone(&mut self, number: usize) -> bool {
        let (name, path, roots) =
            (self.snapshot.records.name(number), self.snapshot.path(number), self.roots);
        let Some(at) = roots.locate(&path).next() else { return false };
        if is_displaced(name) || roots.all[at.root].resolved.as_deref() != Some(at.start) {
            return true;
        }
        let (mut place, count) = (at.start.to_owned(), at.relative.iter().count());
        for (depth, name) in at.relative.iter().enumerate() {
            let listed = match self.listing(depth, &place) {
                Ok(names) => names.get(bytes_of(name)).copied(),
                Err(cause) => return sys::is_absent(cause),
            };
            place.push(name);
            let Some(kind) = listed else { return true };
            let wanted = if depth + 1 == count { FileKind::File } else { FileKind::Dir };
            if kind != Some(wanted) && is_absent_or_other_kind(wanted, &place) {
                return true;
            }
        }
        count == 0 && is_absent_or_other_kind(FileKind::File, &place)
    }

    fn listing(&mut self, depth: usize, dir: &Path) -> &Listing {
        if self.listings.get(depth).is_none_or(|(listed, _)| listed.as_os_str() != dir.as_os_str())
        {
            let mut names = HashMap::new();
            let listed = Dir::open(dir)
                .and_then(|dir| dir.for_each(|name, kind| _ = names.insert(name.to_vec(), kind)));
            self.listings.truncate(depth);
            self.listings.push((dir.to_owned(), listed.map(|()| names)));
        }
        &self.listings[depth].1
    }

    /// Whether the walk would have left out the record's file, were it there.
    pub(super) fn is_excluded(&mut self, number: usize) -> bool {
        let (path, roots) = (self.snapshot.path(number), self.roots);
        roots.locate(&path).all(|at| {
            let new = || Tree::new(self.walk, &roots.all[at.root].given, self.hasher);
            self.trees.entry(at.root).or_insert_with(new).excludes(at.relative)
        })
    }

    /// The roots that look like bare mount points.
    pub(super) fn lost_roots(&mut self, scan: &Scan, assessments: &[Assessment]) -> Vec<LostRoot> {
        let mut is_confirmed = self.is_confirmed.clone();
        if is_confirmed.contains(&false) {
            for (number, assessment) in assessments.iter().enumerate() {
                self.confirm_roots(&scan.file(number), *assessment, &mut is_confirmed);
            }
        }
        let given = self.roots.all.iter().enumerate().filter(|(_, root)| !root.is_link);
        let lost = given.filter_map(|(number, root)| {
            let count = match is_confirmed[number] {
                true => self.count_lost_earlier(root)?,
                false => self.count_lost(root, scan)?,
            };
            Some(LostRoot { root: number, count })
        });
        lost.collect()
    }

    /// Confirms the roots of the record whose file this is. A copy on another disk confirms none, and
    /// neither does an empty file that only has the record's name.
    fn confirm_roots(&self, file: &FoundFile<'_>, assessment: Assessment, confirmed: &mut [bool]) {
        let Assessment { has_moved, condition, .. } = assessment;
        let is_its_file = has_moved || condition.is_damage() && file.stat_data.size > 0;
        let Some(record) = assessment.against().filter(|_| is_its_file) else { return };
        let (known, to) =
            (self.snapshot.records.baseline(record), self.snapshot.path_for(file.name));
        let was_renamed = || {
            known.stat_data.inode == file.stat_data.inode
                && self.disk_of(record, file) == DiskMatch::Same
        };
        for root in self.roots.locate(&self.snapshot.path(record)).map(|at| at.root) {
            let has_stayed = || self.roots.locate(&to).any(|at| at.root == root);
            confirmed[root] =
                confirmed[root] || !known.is_missing && (has_stayed() || was_renamed());
        }
    }

    /// How many files the root had, if none of them has turned up. A file with only the name of one
    /// may have been written while the disk was away, so such files must be at least half.
    fn count_lost(&mut self, root: &Root, scan: &Scan) -> Option<usize> {
        let (mut gone, mut replaced, mut returned) = (0, 0, 0);
        for number in root.records() {
            let known = self.snapshot.records.baseline(number);
            match scan.states[number] {
                // They may be the disk's files, or strays that the disk had hidden.
                PathState::Intact | PathState::Present if known.is_missing => returned += 1,
                _ if known.is_missing => {}
                PathState::Gone => gone += usize::from(!self.is_excluded(number)),
                PathState::Edited | PathState::Deferred => replaced += 1,
                PathState::Intact | PathState::Present if known.stat_data.size == 0 => {
                    replaced += 1
                }
                PathState::Intact | PathState::Present | PathState::Unseen => return None,
            }
        }
        (gone > replaced + returned).then_some(gone + replaced)
    }

    /// How many files the root had, if a scrub of its parent has reported all missing and it is still empty.
    fn count_lost_earlier(&self, root: &Root) -> Option<usize> {
        let all_missing = root.records().all(|at| self.snapshot.records.baseline(at).is_missing);
        Some(root.records().count())
            .filter(|it| all_missing && *it > 0 && !is_file_or_has_entries(&root.given))
    }
}

/// Whether the root is no bare mount point: a remembered file is in place, or none is remembered.
fn is_confirmed(snapshot: &Snapshot, root: &Root) -> bool {
    let baselines = root.records().map(|number| (number, snapshot.records.baseline(number)));
    let mut baselines = baselines.filter(|(_, known)| !known.is_missing).peekable();
    baselines.peek().is_none()
        || baselines.take(MAX_PROBES).any(|(number, known)| {
            sys::lstat(&snapshot.path(number)).is_ok_and(|now| {
                let is_same = now.data.inode == known.stat_data.inode
                    || Trust::SizeAndMtime.accepts(known.stat_data, now.data);
                now.kind == FileKind::File && is_same
            })
        })
}

fn is_absent_or_other_kind(kind: FileKind, path: &Path) -> bool {
    sys::lstat(path).map_or_else(|cause| sys::is_absent(&cause), |stat| stat.kind != kind)
}

impl FileSystem for Locator<'_> {
    fn disk_of(&self, record: usize, file: &FoundFile<'_>) -> DiskMatch {
        let (then, now) = (self.snapshot.path(record), self.snapshot.path_for(file.name));
        if let Some(there) =
            sys::stat(&then).ok().filter(|there| there.data.inode == file.stat_data.inode)
        {
            let identity = |path, stat| self.hasher.identity(path, None, &stat);
            let here = sys::stat(&now).ok().and_then(|here| identity(&now, here));
            return match here.zip(identity(&then, there)) {
                Some((here, there)) if here != there => DiskMatch::Other,
                // Where the file system makes stat data up, equal identities prove nothing.
                Some(_) if self.hasher.shared.volumes.vouching(&then, &there).is_some() => {
                    DiskMatch::Same
                }
                _ => DiskMatch::Unknown,
            };
        }
        // The directories' devices are compared, because an overlay gives its files the devices of their layers.
        let device = |path: &Path| {
            path.ancestors().skip(1).find_map(|dir| Some(sys::stat(dir).ok()?.device))
        };
        if device(&then) == device(&now) {
            DiskMatch::Same
        } else if then.parent().is_some_and(is_file_or_has_entries) {
            DiskMatch::Other
        } else {
            DiskMatch::Unknown
        }
    }

    fn has_left(&self, record: usize, file: &FoundFile<'_>) -> bool {
        let then = self.snapshot.records.baseline(record).stat_data;
        let is_another = |now: Stat| {
            now.kind != FileKind::File
                || now.data.mtime != then.mtime
                || file.stat_data.inode == then.inode && now.data.inode != then.inode
        };
        sys::lstat(&self.snapshot.path(record))
            .map_or_else(|cause| sys::is_absent(&cause), is_another)
    }

    fn is_under_empty_dir(&self, record: usize) -> bool {
        let path = self.snapshot.path(record);
        path.ancestors()
            .skip(1)
            .find(|dir| dir.is_dir())
            .is_some_and(|dir| !is_file_or_has_entries(dir))
    }

    fn birth_time(&self, file: &FoundFile<'_>) -> Option<i64> {
        let created = self.snapshot.path_for(file.name).metadata().ok()?.created().ok()?;
        Some(clock::since_epoch(created)).filter(|birth| *birth > 0)
    }
}

/// Whether `path` is a file, or a directory that is not empty.
pub(super) fn is_file_or_has_entries(path: &Path) -> bool {
    path.read_dir().map_or_else(|_| path.is_file(), |mut entries| entries.next().is_some())
}
