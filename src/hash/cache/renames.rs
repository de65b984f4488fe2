//! The name under which each directory was last seen, which leads to its files' records after it is
//! renamed. It only picks a record, whose file id then says whether it is the file's.

use std::collections::{HashMap, HashSet};
use std::path::Path;
use std::sync::Mutex;

use super::map::CacheMap;
use super::record::absolute_name;
use crate::hash::Algorithm;
use crate::support::stat::Stat;
use crate::support::sync::lock;
use crate::support::sys;
use crate::{Key, Token};

/// Bounds the memory spent on directories that have kept their names.
const MAX_UNMOVED: usize = 4096;

pub(super) struct Renames {
    /// Absolute paths, by disk and inode number.
    names: CacheMap<Vec<u8>>,
    seen: Mutex<Seen>,
}

/// The directories that have been looked up.
#[derive(Default)]
struct Seen {
    unmoved: HashSet<Vec<u8>>,
    former_names: HashMap<Vec<u8>, Vec<u8>>,
}

impl Renames {
    pub(super) fn open(cache_dir: Option<&Path>, algorithm: Algorithm) -> Self {
        // Each algorithm's records follow a rename in their own time, so each has its own names.
        let token = Token::builder().part("mtac directories 2").build();
        let names = CacheMap::open(cache_dir, &format!("{algorithm} directories"), token);
        Self { names, seen: Mutex::default() }
    }

    /// The key that the file had before its directory was renamed. Notes the present name.
    pub(super) fn former_key(
        &self,
        cwd: &Path,
        path: &Path,
        file: &Stat,
        volume: u64,
    ) -> Option<Key> {
        let absolute = absolute_name(cwd, path);
        let (dir, name) = absolute.split_at(absolute.iter().rposition(|&byte| byte == b'/')?);
        let mut seen = lock(&self.seen);
        if !seen.unmoved.contains(dir) && !seen.former_names.contains_key(dir) {
            if seen.unmoved.len() >= MAX_UNMOVED {
                seen.unmoved.clear();
            }
            let stat = sys::stat(&Path::new(".").join(path.parent()?)).ok();
            let inode = stat.filter(|stat| stat.device == file.device)?.data.inode;
            match self.replace_name(volume, inode, dir).filter(|it| !has_twin(it, dir, inode)) {
                Some(former) => _ = seen.former_names.insert(dir.to_vec(), former),
                None => _ = seen.unmoved.insert(dir.to_vec()),
            }
        }
        Some(Key::from_name([seen.former_names.get(dir)?, name].concat()))
    }

    /// Stores a directory's name. Returns the name that it had before, if that was different.
    fn replace_name(&self, volume: u64, inode: u64, name: &[u8]) -> Option<Vec<u8>> {
        let key = Key::from_name([volume, inode].map(u64::to_be_bytes).as_flattened());
        let before = self.names.get(&key);
        if before.as_deref() == Some(name) {
            return None;
        }
        self.names.insert(key, name.to_vec());
        before
    }

    #[cfg(feature = "monitor")]
    pub(super) fn release(&self) {
        *lock(&self.seen) = Seen::default();
    }
}

/// Whether `former` is another directory with this inode number, as on a clone that is mounted too.
fn has_twin(former: &[u8], present: &[u8], inode: u64) -> bool {
    // On Windows the first slash stands before the drive.
    let [former, present] = [former, present]
        .map(|name| sys::path_of(name.get(usize::from(cfg!(windows))..).unwrap_or(name)));
    sys::stat(&former).is_ok_and(|stat| stat.data.inode == inode)
        && sys::resolve(&former).ok() != sys::resolve(&present).ok()
}
