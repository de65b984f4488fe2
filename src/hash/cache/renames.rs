//! The name under which each directory was last seen, which leads to its files' records after it is
//! renamed. It only picks a record, whose file id then says whether it is the file's.

use std::collections::HashMap;
use std::path::Path;
use std::sync::Mutex;

use serde::{Deserialize, Serialize};

use super::file::NamedFile;
use super::map::CacheMap;
use super::record::absolute_name;
use crate::hash::Algorithm;
use crate::support::sync::lock;
use crate::support::sys;
use crate::{Key, Token};

/// From this many directories on, those that have kept their names are forgotten to make room.
const MAX_UNMOVED: usize = 4096;

pub(super) struct Renames {
    /// Absolute paths, by disk and inode number.
    names: CacheMap<StoredName>,
    /// The directories that have been looked up, each with its former name if it had another.
    seen: Mutex<HashMap<Vec<u8>, Option<Vec<u8>>>>,
}

/// A path is stored as text if it is UTF-8, so that `mtac dump --decode` shows it as text.
#[derive(Clone, Serialize, Deserialize)]
#[serde(untagged)]
enum StoredName {
    Text(String),
    Bytes(Vec<u8>),
}

impl Renames {
    pub(super) fn open(cache_dir: Option<&Path>, algorithm: Algorithm) -> Self {
        // Each algorithm's records follow a rename in their own time, so each has its own names.
        let token = Token::builder().part("mtac directories 2").build();
        let names = CacheMap::open(cache_dir, &format!("{algorithm} directories"), token);
        Self { names, seen: Mutex::default() }
    }

    /// The key that the file had before its directory was renamed. Notes the present name.
    pub(super) fn former_key(&self, file: NamedFile<'_>, volume: u64) -> Option<Key> {
        let absolute = absolute_name(file.cwd, file.name);
        let (dir, name) = absolute.split_at(absolute.iter().rposition(|&byte| byte == b'/')?);
        let mut seen = lock(&self.seen);
        if !seen.contains_key(dir) {
            if seen.len() >= seen.capacity().max(MAX_UNMOVED) {
                seen.retain(|_, former| former.is_some());
            }
            let stat = sys::stat(&Path::new(".").join(file.name.parent()?)).ok();
            let inode = stat.filter(|stat| stat.device == file.stat.device)?.data.inode;
            let former =
                self.replace_name(volume, inode, dir).filter(|it| !has_twin(it, dir, inode));
            seen.insert(dir.to_vec(), former);
        }
        Some(Key::from_name([seen.get(dir)?.as_deref()?, name].concat()))
    }

    /// Stores a directory's name. Returns the name that it had before, if that was different.
    fn replace_name(&self, volume: u64, inode: u64, name: &[u8]) -> Option<Vec<u8>> {
        let key = Key::from_name([volume, inode].map(u64::to_be_bytes).as_flattened());
        let before = self.names.get(&key).map(|stored| match stored {
            StoredName::Text(text) => text.into_bytes(),
            StoredName::Bytes(bytes) => bytes,
        });
        if before.as_deref() == Some(name) {
            return None;
        }
        let text = str::from_utf8(name).map(|text| StoredName::Text(text.to_owned()));
        self.names.insert(key, text.unwrap_or_else(|_| StoredName::Bytes(name.to_vec())));
        before
    }

    #[cfg(feature = "monitor")]
    pub(super) fn release(&self) {
        *lock(&self.seen) = HashMap::new();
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
