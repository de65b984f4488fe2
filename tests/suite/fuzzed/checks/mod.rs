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
pub mod store;
pub mod table;

fn key(number: u32) -> mtac::Key {
    mtac::Key::from_name(number.to_be_bytes())
}

/// A number at both ends of a value, so that a few records make a large table and are quick to compare.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Wide<const WIDTH: usize>(pub u32);

impl<const WIDTH: usize> mtac::Value for Wide<WIDTH> {
    const WIDTH: usize = WIDTH;

    fn encode(&self, _: &mtac::Key, bytes: &mut [u8]) {
        bytes[..4].copy_from_slice(&self.0.to_be_bytes());
        bytes[WIDTH - 4..].copy_from_slice(&self.0.to_be_bytes());
    }

    fn decode(_: &mtac::Key, bytes: &[u8]) -> Option<Self> {
        assert_eq!(bytes[..4], bytes[WIDTH - 4..], "a torn value");
        Some(Self(u32::from_be_bytes(*bytes.first_chunk()?)))
    }
}
