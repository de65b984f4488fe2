mod bounds;
mod commands;
mod file_systems;
mod format;
mod host;
mod lasting;
mod maps;
mod once;
mod sharing;
mod trouble;
mod typed;

use std::fs;
use std::path::{Path, PathBuf};

use mtac::Token;
use mtac::store::{BytesMap, Store};

fn map_of(store: &Store) -> BytesMap {
    store.bytes("map", Token::default())
}

fn open(dir: &Path) -> BytesMap {
    map_of(&Store::open(dir))
}

/// `len` bytes that only this number has.
fn value(number: u32, len: usize) -> Vec<u8> {
    let mut value = number.to_be_bytes().repeat(len.div_ceil(4));
    value.truncate(len);
    value
}

fn size_of(dir: &Path) -> u64 {
    let entries = fs::read_dir(dir).into_iter().flatten().flatten();
    // Windows may keep a removed file under a temporary name while another handle has it mapped.
    let entries = entries.filter(|entry| cfg!(unix) || entry.path().extension().is_some());
    // Not the entry's own metadata, which Windows lets lag.
    entries.filter_map(|entry| fs::metadata(entry.path()).ok()).map(|file| file.len()).sum()
}

/// The name of a local store's first segment.
const FIRST_SEGMENT: &str = "0-00000000.mtac-log";

/// The segments in `dir`, oldest first.
fn segments_in(dir: &Path) -> Vec<PathBuf> {
    let names =
        crate::support::names_in(dir).into_iter().filter(|name| name.ends_with(".mtac-log"));
    names.map(|name| dir.join(name)).collect()
}

fn found(map: &BytesMap, number: u32) -> Option<Vec<u8>> {
    map.get(&crate::support::key(number)).map(|value| value.to_vec())
}

fn position_of(needle: &[u8], bytes: &[u8]) -> usize {
    bytes.windows(needle.len()).position(|window| window == needle).unwrap()
}
