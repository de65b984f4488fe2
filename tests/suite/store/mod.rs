mod bounds;
mod commands;
mod format;
mod lasting;
mod maps;
mod trouble;
mod typed;

use std::fs;
use std::path::Path;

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
    // Windows may keep a removed file under a draft's name while another handle has it mapped.
    let entries = entries.filter(|entry| cfg!(unix) || entry.path().extension().is_some());
    // Not the entry's own metadata, which Windows lets lag.
    entries.filter_map(|entry| fs::metadata(entry.path()).ok()).map(|file| file.len()).sum()
}
