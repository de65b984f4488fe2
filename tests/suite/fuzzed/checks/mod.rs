//! What must hold for any input. `fuzz/` drives these with libFuzzer, and the suite replays them.

#[cfg(unix)]
pub mod attributes;
pub mod checksums;
pub mod delta;
pub mod entry;
pub mod grafts;
pub mod ledger;
pub mod load;
pub mod operations;
pub mod records;
pub mod table;

fn key(number: u32) -> mtac::Key {
    mtac::Key::from_name(number.to_be_bytes())
}
