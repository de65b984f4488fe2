//! States of the hash inside append-only files, from which any process can finish a digest.
//!
//! They take the bytes before them on trust, so they count only under a [`Warrant`].

use std::path::Path;

use byteorder::{BigEndian, ByteOrder};

use super::versions::{SERIES_LEN, Series, history_dir, same_series};
use crate::hash::prefix::{BLOCK_LEN, Checkpoint, Prefix};
use crate::support::stat::StatData;
use crate::{Cache, Checked, Key, Options, Token, TokenBuilder};

/// The inode, the digest of the tail, and the length of the state.
const FIXED_LEN: usize = 8 + Key::LEN + 2;

/// Room for BLAKE3's subtrees in a file of 16 TiB.
const MAX_STATE_LEN: usize = 24 * 32;

/// The gap between checkpoints is at most a block, or twice this fraction of the way to the end.
const DENSITY: u64 = 16;

/// Where a warrant sorts among its file's checkpoints. No file is so long, so the releases that know
/// no warrants never read one, and remove it when they write checkpoints of their own.
const WARRANT_OFFSET: u64 = u64::MAX;

pub(super) type Table = Cache<Checked<[u8; FIXED_LEN + MAX_STATE_LEN]>>;

/// Which file the checkpoints are of, and for how long.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Warrant {
    pub(super) identity: u64,
    /// The file as it was last seen.
    pub(super) stat_data: StatData,
    /// Since when its older bytes have been taken on trust, in nanoseconds since the epoch.
    pub(super) since: i64,
    /// The recheck time of the watcher.
    pub(super) lasts: i64,
}

impl Warrant {
    pub(super) fn get(table: &Table, series: Series) -> Option<Self> {
        let Checked(value) = table.get(&key_of(series, WARRANT_OFFSET))?;
        let (stat_data, rest) = value.split_first_chunk()?;
        let [identity, since, lasts] =
            [0, 8, 16].map(|offset| BigEndian::read_i64(&rest[offset..]));
        Some(Self {
            identity: identity as u64,
            stat_data: StatData::from_bytes(stat_data),
            since,
            lasts,
        })
    }

    pub(super) fn put(self, table: &mut Table, series: Series) {
        let numbers = [self.identity as i64, self.since, self.lasts].map(i64::to_be_bytes);
        let fields = [&self.stat_data.to_bytes(), numbers.as_flattened()];
        insert(table, key_of(series, WARRANT_OFFSET), &fields);
    }

    pub(super) fn remove(table: &mut Table, series: Series) {
        table.remove(&key_of(series, WARRANT_OFFSET));
    }
}

fn insert(table: &mut Table, key: Key, fields: &[&[u8]]) {
    let fields = fields.concat();
    table.insert(key, Checked(std::array::from_fn(|at| fields.get(at).copied().unwrap_or(0))));
}

pub(super) fn open_table(cache_dir: Option<&Path>) -> Table {
    let token = Prefix::state_samples()
        .fold(Token::builder().part("mtac checkpoints 1"), TokenBuilder::part)
        .build();
    let open = |dir| {
        Options::new()
            .incremental(true)
            .fsync(false)
            .open(history_dir(dir).join("checkpoints.mtac"), token)
    };
    cache_dir.map_or_else(Cache::in_memory, open)
}

/// Checkpoints thin out with their distance from the end, so a file of any size has few.
pub(crate) fn is_worth_keeping(offset: u64, end: u64) -> bool {
    let spacing = (offset & offset.wrapping_neg()).max(BLOCK_LEN);
    offset < end && (end - offset) / DENSITY < spacing
}

fn key_of(series: Series, offset: u64) -> Key {
    let mut key = *series.current.as_bytes();
    key[SERIES_LEN..].copy_from_slice(&offset.to_be_bytes());
    Key::new(key)
}

fn offset_of(key: &Key) -> u64 {
    u64::from_be_bytes(std::array::from_fn(|at| key.as_bytes()[SERIES_LEN + at]))
}

fn keys_of(table: &Table, series: Series) -> impl Iterator<Item = Key> {
    table
        .iter_from(series.current)
        .map(|(key, _)| key)
        .take_while(move |key| same_series(key, &series.current))
}

/// Adds checkpoints of the file `inode`, and keeps those before that suit a file of `end` bytes.
/// The warrant goes.
pub(super) fn update(
    table: &mut Table,
    series: Series,
    inode: u64,
    added: &[Checkpoint],
    end: u64,
) {
    let unwanted: Vec<Key> =
        keys_of(table, series).filter(|key| !is_worth_keeping(offset_of(key), end)).collect();
    unwanted.iter().for_each(|key| table.remove(key));
    for Checkpoint { offset, tail, state } in
        added.iter().filter(|added| added.state.len() <= MAX_STATE_LEN)
    {
        let len = (state.len() as u16).to_be_bytes();
        insert(
            table,
            key_of(series, *offset),
            &[&inode.to_be_bytes(), tail.as_bytes(), &len, state],
        );
    }
}

/// The last checkpoint of the file `inode` before `end`.
pub(super) fn last_before(
    table: &Table,
    series: Series,
    inode: u64,
    end: u64,
) -> Option<Checkpoint> {
    let key = keys_of(table, series).take_while(|key| offset_of(key) < end).last()?;
    let Checked(value) = table.get(&key)?;
    let (tail, rest) = value.strip_prefix(&inode.to_be_bytes())?.split_first_chunk()?;
    let (len, state) = rest.split_first_chunk()?;
    let state = state.get(..u16::from_be_bytes(*len).into())?.to_vec();
    Some(Checkpoint { offset: offset_of(&key), tail: Key::new(*tail), state })
}
