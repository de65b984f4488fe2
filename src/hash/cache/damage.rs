//! The files that a scrub has found damaged. Rot moves no stat data, so a record or an attribute under
//! any name or algorithm would go on giving the digest from before.

use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};

use super::record::open_table;
use crate::hash::Digest;
use crate::support::stat::StatData;
use crate::{Checked, Key, SharedCache, Status, Token};

/// The SHA-1 of the one digest that a cache may give for a file, or one of the values below.
type Allowed = [u8; Key::LEN];

const NOTHING: Allowed = [0; Key::LEN];

/// Stored under stat data alone. It says that each damaged file with this stat data has a second
/// record, whose key includes its identity.
const BY_IDENTITY: Allowed = [0xff; Key::LEN];

pub(crate) struct DamageTable {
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

impl DamageTable {
    pub(crate) fn open(cache_dir: Option<&Path>) -> Self {
        let table = open_table(cache_dir, "damaged", damage_token());
        Self { is_empty: AtomicBool::new(table.status() != Status::Valid), table }
    }

    /// Whether a cache may give `digest` for the file. `is_by_file_id` says that the digest is from a
    /// record whose file id was checked.
    pub(super) fn allows(
        &self,
        stat_data: StatData,
        identity: impl FnOnce() -> Option<u64>,
        digest: Digest,
        is_by_file_id: bool,
    ) -> bool {
        if self.is_empty.load(Ordering::Relaxed) {
            return true;
        }
        let get = |identity| self.table.get(&key_of(stat_data, identity)).map(|it| it.0);
        match get(None) {
            None => true,
            // Without a second record this is a healthy twin, or the damaged file on a disk whose
            // identity has changed. Only a file id rules that out.
            Some(BY_IDENTITY) => identity().is_some_and(|identity| {
                get(Some(identity)).map_or(is_by_file_id, |allowed| allowed == only(digest))
            }),
            Some(allowed) => allowed == only(digest),
        }
    }

    pub(super) fn note(&self, stat_data: StatData, identity: Option<u64>, good: Option<Digest>) {
        self.is_empty.store(false, Ordering::Relaxed);
        self.table.insert(key_of(stat_data, identity), Checked(good.map_or(NOTHING, only)));
        if identity.is_some() {
            self.table.insert(key_of(stat_data, None), Checked(BY_IDENTITY));
        }
    }

    pub(crate) fn save(&self) {
        if let Err(error) = self.table.flush() {
            log::warn!("{error}");
        }
    }
}
