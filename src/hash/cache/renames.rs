//! The name under which each directory was last seen, which leads to its files' records after it is
//! renamed. It only picks a record, whose mark then says whether it is the file's.

use std::collections::{HashMap, HashSet};
use std::path::Path;
use std::sync::Mutex;

use super::record::{absolute_name, open_table, seconds, unused_for};
use crate::hash::Algorithm;
use crate::support::clock::DAY;
use crate::support::stat::Stat;
use crate::support::sync::lock;
use crate::support::sys;
use crate::{Checked, Key, Options, Result, SharedCache, Token};

const PIECE_LEN: usize = 60;

/// Bounds the memory spent on directories that have kept their names.
const MAX_UNMOVED: usize = 4096;

/// The time of last use, then a piece of a name. The last piece has a NUL.
type Piece = Checked<[u8; 4 + PIECE_LEN]>;

pub(super) struct Renames {
    table: SharedCache<Piece>,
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
        let (name, token) = (
            format!("{algorithm}-directories"),
            Token::builder().part("mtac directories 1").build(),
        );
        let table = open_table(cache_dir, &name, token, Options::new().fsync(false));
        Self { table, seen: Mutex::default() }
    }

    /// The key that the file had before its directory was renamed. Notes the present name.
    pub(super) fn former_key(
        &self,
        cwd: &Path,
        path: &Path,
        file: &Stat,
        volume: u64,
        now: i64,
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
            match self.replace(volume, inode, dir, now).filter(|it| !has_twin(it, dir, inode)) {
                Some(former) => _ = seen.former_names.insert(dir.to_vec(), former),
                None => _ = seen.unmoved.insert(dir.to_vec()),
            }
        }
        Some(Key::from_name([seen.former_names.get(dir)?, name].concat()))
    }

    /// Stores a directory's name, and gives the one before if that was another.
    fn replace(&self, volume: u64, inode: u64, name: &[u8], now: i64) -> Option<Vec<u8>> {
        let key =
            |number: u64| Key::from_name([volume, inode, number].map(u64::to_be_bytes).concat());
        let (mut before, mut is_recent) = (Vec::new(), true);
        for piece in (0..).map_while(|number| self.table.get(&key(number))) {
            is_recent &= unused_for(last_use(&piece), now).saturating_abs() <= DAY;
            before.extend(piece.0[4..].iter().take_while(|&&byte| byte != 0));
            if piece.0.last() == Some(&0) {
                break;
            }
        }
        if before != name || !is_recent {
            for (number, part) in (0..).zip([name, b"\0"].concat().chunks(PIECE_LEN)) {
                let mut piece = [0; 4 + PIECE_LEN];
                piece[..4].copy_from_slice(&seconds(now).to_be_bytes());
                piece[4..][..part.len()].copy_from_slice(part);
                self.table.insert(key(number), Checked(piece));
            }
        }
        Some(before).filter(|before| !before.is_empty() && before != name)
    }

    pub(super) fn retain(&self, keep: &dyn Fn(u32) -> bool) {
        self.table.retain(|_, piece| keep(last_use(&piece)));
    }

    pub(super) fn flush(&self) -> Result<()> {
        self.table.flush()
    }

    #[cfg(feature = "monitor")]
    pub(super) fn release(&self) {
        *lock(&self.seen) = Seen::default();
        self.table.release();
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

fn last_use(Checked([a, b, c, d, ..]): &Piece) -> u32 {
    u32::from_be_bytes([*a, *b, *c, *d])
}
