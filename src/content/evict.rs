//! Removing old results.

use std::collections::BTreeSet;
use std::fs::{self, DirEntry};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, mpsc};
use std::thread;
use std::time::Duration;

use super::shelf::{LAST_RUNS, RESULTS, Shelf};
use crate::support::clock::{self, DAY};
use crate::support::publish;
use crate::support::stat::{FileKind, StatData};
use crate::support::sync::lock;
use crate::support::sys::{self, bytes_of};
use crate::{Error, Freed, escaped};

const INTERVAL: i64 = DAY / 24;

/// How long dropping a cache waits for its pass, so that short programs evict too.
const GRACE: Duration = Duration::from_millis(200);

/// The directories that this process has considered for an automatic pass.
static CONSIDERED: Mutex<BTreeSet<PathBuf>> = Mutex::new(BTreeSet::new());

#[derive(Clone, Copy, Debug)]
pub(crate) struct Eviction {
    pub(crate) max_age: Duration,
    pub(crate) max_size: Option<u64>,
    pub(crate) dry_run: bool,
}

impl Default for Eviction {
    fn default() -> Self {
        Self { max_age: clock::duration(30 * DAY), max_size: None, dry_run: false }
    }
}

impl Eviction {
    /// Best effort: what cannot be removed is logged and passed over. Dead writers' temporary files are
    /// counted into `orphans`. Also gives the first directory that could not be read.
    pub(crate) fn run(self, root: &Path, orphans: &mut Freed) -> (Freed, Option<Error>) {
        let mut unread = None;
        Self { max_size: None, ..self }.sweep(root, LAST_RUNS, orphans, &mut unread);
        (self.sweep(root, RESULTS, orphans, &mut unread), unread)
    }

    fn sweep(
        self,
        root: &Path,
        shelf: Shelf,
        orphans: &mut Freed,
        unread: &mut Option<Error>,
    ) -> Freed {
        let (now, mut freed, mut kept) = (clock::now(), Freed::default(), Vec::new());
        let mut shards: Vec<_> =
            children(&root.join(shelf.name), unread).map(|shard| shard.path()).collect();
        // A pass that ends with its process covers other shards next time.
        let first = now.unsigned_abs() as usize / 1000 % shards.len().max(1);
        shards.rotate_left(first);
        for entry in shards.iter().flat_map(|shard| children(shard, unread)) {
            let path = entry.path();
            if publish::is_temp_file_name(bytes_of(&entry.file_name())) {
                publish::remove_if_orphan(&path, self.dry_run).inspect(|&len| orphans.add(len));
            } else if shelf.holds(root, &path)
                && let Ok(stat) = sys::lstat(&path)
                && stat.kind == FileKind::File
            {
                let StatData { mtime, size, .. } = stat.data;
                if now.saturating_sub(mtime) >= clock::nanos(self.max_age) {
                    self.remove(&path, size, &mut freed);
                } else if self.max_size.is_some() {
                    kept.push((mtime, size, path));
                }
            }
        }
        kept.sort_unstable();
        let mut total: u64 = kept.iter().map(|(_, size, _)| size).sum();
        for (_, size, path) in kept {
            if self.max_size.is_some_and(|most| total > most)
                && self.remove(&path, size, &mut freed)
            {
                total -= size;
            }
        }
        freed
    }

    fn remove(self, path: &Path, size: u64, freed: &mut Freed) -> bool {
        let removed = if self.dry_run { Ok(()) } else { fs::remove_file(path) };
        match &removed {
            Ok(()) => freed.add(size),
            Err(cause) => log::warn!("{}: cannot evict: {cause}", escaped(path)),
        }
        removed.is_ok()
    }

    /// Starts a pass in the background, at most once a process and once an hour.
    pub(super) fn start_if_due(self, root: &Path) -> Option<Pass> {
        let is_first =
            root.join(RESULTS.name).is_dir() && lock(&CONSIDERED).insert(root.to_owned());
        if !(is_first && clock::claim_chore(&root.join(".last-eviction"), INTERVAL)) {
            return None;
        }
        let (root, (running, finished)) = (root.to_owned(), mpsc::channel());
        let pass = move || {
            self.run(&root, &mut Freed::default());
            drop(running);
        };
        thread::Builder::new().name("mtac-evict".into()).spawn(pass).ok()?;
        Some(Pass(Mutex::new(finished)))
    }
}

/// An automatic pass under way.
#[derive(Debug)]
pub(super) struct Pass(Mutex<mpsc::Receiver<()>>);

impl Drop for Pass {
    fn drop(&mut self) {
        let _ = lock(&self.0).recv_timeout(GRACE);
    }
}

/// Nothing for a link, so that eviction never leaves the cache directory.
fn children(dir: &Path, unread: &mut Option<Error>) -> impl Iterator<Item = DirEntry> + use<> {
    let is_dir = dir.symlink_metadata().is_ok_and(|metadata| metadata.is_dir());
    let note = |cause| _ = unread.get_or_insert(Error::io(dir, cause));
    is_dir.then(|| fs::read_dir(dir).map_err(note).ok()).flatten().into_iter().flatten().flatten()
}
