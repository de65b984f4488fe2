//! The files that a scrub has found damaged. Rot moves no stat data, so a record or an attribute under
//! any name or algorithm would go on giving the digest from before.

use std::fs::File;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};

use super::file::NamedFile;
use super::record::open_table;
use crate::hash::{Digest, Hasher, Source, Trust};
use crate::support::stat::{Stat, StatData};
use crate::{Checked, Key, SharedCache, Status, Token};

/// The SHA-1 of the one digest that a cache may give for a file, or one of the values below.
type Allowed = [u8; Key::LEN];

const NOTHING: Allowed = [0; Key::LEN];

/// Stored under stat data alone. It says that each damaged file with this stat data has a second
/// record, whose key includes its identity.
const BY_IDENTITY: Allowed = [0xff; Key::LEN];

pub(crate) struct Damage {
    table: SharedCache<Checked<Allowed>>,
    is_empty: AtomicBool,
}

pub(crate) fn damage_token() -> Token {
    Token::builder().part("mtac damaged files 1").build()
}

fn key_of(stat_data: StatData, identity: Option<u64>) -> Key {
    let identity = identity.map(u64::to_be_bytes);
    let stat_data = StatData { ctime: 0, ..stat_data }.to_bytes();
    Key::from_name([&stat_data, identity.as_slice().as_flattened()].concat())
}

fn only(digest: Digest) -> Allowed {
    *Key::from_name(digest).as_bytes()
}

impl Hasher {
    fn damage(&self) -> &Damage {
        self.shared.damage.get_or_init(|| {
            let table = open_table(self.cache_dir(), "damaged", damage_token());
            Damage { is_empty: AtomicBool::new(table.status() != Status::Valid), table }
        })
    }

    pub(super) fn damage_allows(
        &self,
        file: NamedFile<'_>,
        digest: Digest,
        source: Source,
    ) -> bool {
        let damage = self.damage();
        if damage.is_empty.load(Ordering::Relaxed) {
            return true;
        }
        let get = |identity| damage.table.get(&key_of(file.stat.data, identity)).map(|it| it.0);
        match get(None) {
            None => true,
            Some(BY_IDENTITY) => {
                let Some(identity) = self.identity(file.path, None, &file.stat) else {
                    return false;
                };
                // Without a second record this is a healthy twin, or the damaged file on a disk whose
                // identity has changed. Only a strict record, which has a file id, rules that out.
                let is_by_identity =
                    source == Source::Table && self.shared.settings.trust == Trust::Strict;
                get(Some(identity)).map_or(is_by_identity, |allowed| allowed == only(digest))
            }
            Some(allowed) => allowed == only(digest),
        }
    }

    /// Keeps the caches from answering for this version of the file, unless with `good`, its digest
    /// once it has been restored or accepted. Other processes see that after [`Self::save_damage`].
    pub(crate) fn note_damage(&self, path: &Path, open: &File, stat: &Stat, good: Option<Digest>) {
        let Some(table) = self.table() else { return };
        table.make_dir();
        let (damage, identity) = (self.damage(), self.identity(path, Some(open), stat));
        damage.is_empty.store(false, Ordering::Relaxed);
        damage.table.insert(key_of(stat.data, identity), Checked(good.map_or(NOTHING, only)));
        if identity.is_some() {
            damage.table.insert(key_of(stat.data, None), Checked(BY_IDENTITY));
        }
    }

    pub(crate) fn save_damage(&self) {
        if let Some(Err(error)) = self.shared.damage.get().map(|damage| damage.table.flush()) {
            log::warn!("{error}");
        }
    }
}
