//! The files that a scrub has found damaged. Rot moves no stamp, so a record or an attribute under
//! any name or algorithm would go on giving the digest from before.

use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};

use super::record::open_table;
use crate::hash::Digest;
use crate::support::stamp::Stamp;
use crate::{Checked, Key, Options, Result, SharedCache, Status, Token};

pub(crate) struct Damage {
    /// For each such file, the SHA-1 of the one digest that may be recalled, or zeros.
    table: SharedCache<Checked<[u8; Key::LEN]>>,
    is_empty: AtomicBool,
}

fn key_of(stamp: Stamp) -> Key {
    Key::from_name(Stamp { ctime: 0, ..stamp }.to_bytes())
}

impl Damage {
    pub(crate) fn open(cache_dir: Option<&Path>) -> Self {
        let table = open_table(
            cache_dir,
            "damaged",
            Token::builder().part("mtac damaged files 1").build(),
            Options::new(),
        );
        Self { is_empty: AtomicBool::new(table.status() != Status::Valid), table }
    }

    pub(super) fn allows(&self, stamp: Stamp, digest: Digest) -> bool {
        self.is_empty.load(Ordering::Relaxed)
            || self
                .table
                .get(&key_of(stamp))
                .is_none_or(|allowed| allowed.0 == *Key::from_name(digest).as_bytes())
    }

    /// `good` is the file's digest once it has been restored or accepted. Saved at once, being rare.
    pub(super) fn note(&self, stamp: Stamp, good: Option<Digest>) -> Result<()> {
        self.is_empty.store(false, Ordering::Relaxed);
        self.table.insert(
            key_of(stamp),
            Checked(good.map_or([0; Key::LEN], |good| *Key::from_name(good).as_bytes())),
        );
        self.table.flush()
    }
}
