//! The 20 bytes that name a record.

use std::sync::Once;

use sha1::{Digest, Sha1};

use super::validity::{Token, TokenBuilder};
use crate::support::escape::excerpt;
use crate::support::hex::hex_text;

/// The name of a record: 20 bytes, ordered bytewise, shown and parsed as hex.
///
/// Lookups are fastest when keys are spread evenly, as hashes are.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[repr(transparent)]
pub struct Key([u8; Key::LEN]);

hex_text!(Key, Key::LEN, "a key");

impl Key {
    /// The length of a key in bytes.
    pub const LEN: usize = 20;

    /// The key with exactly these bytes.
    pub const fn new(bytes: [u8; Self::LEN]) -> Self {
        Self(bytes)
    }

    /// The key of an id that is already a hash, such as a git object id: its first 20 bytes.
    ///
    /// A shorter id is hashed as by [`Key::from_name`]. Use that for all text, and [`Key::from_ids`]
    /// for ids that are joined: two that start alike would get one key here, and so each other's
    /// values. Text that is cut is logged, once, and so is a length that no digest has.
    pub fn from_id(id: impl AsRef<[u8]>) -> Self {
        let id = id.as_ref();
        if id.len() > Self::LEN {
            warn_unless_digest(id);
        }
        id.first_chunk().map_or_else(|| Self::from_name(id), |start| Self(*start))
    }

    /// The key of several ids in order, such as a pair of commits. All of each id counts.
    ///
    /// ```
    /// # use mtac::Key;
    /// let (base, tip) = ([1; 20], [2; 20]);
    /// assert_ne!(Key::from_ids([base, tip]), Key::from_ids([tip, base]));
    /// ```
    pub fn from_ids(ids: impl IntoIterator<Item: AsRef<[u8]>>) -> Self {
        Self(*ids.into_iter().fold(Token::builder(), TokenBuilder::part).build().as_bytes())
    }

    /// The key of any other name, such as a path or a URL: its SHA-1.
    ///
    /// SHA-1 collisions can be constructed. If an adversary picks the names, hash them with
    /// SHA-256 or BLAKE3 and use [`Key::from_id`].
    pub fn from_name(name: impl AsRef<[u8]>) -> Self {
        Self(Sha1::digest(name).into())
    }

    /// The key's bytes.
    pub const fn as_bytes(&self) -> &[u8; Self::LEN] {
        &self.0
    }

    /// Splits a record into its key and its value.
    #[inline]
    pub(crate) fn split(record: &[u8]) -> (Self, &[u8]) {
        let (key, value) = record.split_first_chunk().expect("records are cut at least a key long");
        (Self(*key), value)
    }

    /// The first 8 bytes as a number.
    #[inline]
    pub(crate) fn head(&self) -> u64 {
        self.word_at(0)
    }

    /// The 8 bytes from `offset`, which is at most 12, as a number.
    #[inline]
    pub(crate) fn word_at(&self, offset: usize) -> u64 {
        let offset = offset.min(Self::LEN - 8);
        u64::from_be_bytes(std::array::from_fn(|i| self.0[offset + i]))
    }

    /// Orders as the bytes do, without a call to `memcmp`.
    ///
    /// The parts do not overlap: a load across two stores of a key that was just copied waits for
    /// every earlier store, cache misses included.
    #[inline]
    pub(crate) fn rank(&self) -> (u64, u64, u32) {
        let [.., a, b, c, d] = self.0;
        (self.word_at(0), self.word_at(8), u32::from_be_bytes([a, b, c, d]))
    }
}

fn warn_unless_digest(id: &[u8]) {
    /// Those of SHA-2, SHA-3 and BLAKE.
    const DIGEST_LENS: [usize; 4] = [28, 32, 48, 64];
    static TEXT: Once = Once::new();
    static JOINED: Once = Once::new();
    if id.iter().all(|byte| matches!(byte, b' '..=b'~')) {
        TEXT.call_once(|| {
            let text = excerpt(id);
            log::warn!("Key::from_id keeps only 20 bytes of {text}; use Key::from_name for text");
        });
    } else if !DIGEST_LENS.contains(&id.len()) {
        JOINED.call_once(|| {
            let len = id.len();
            log::warn!("Key::from_id keeps only 20 of {len} bytes; use Key::from_ids to join ids");
        });
    }
}

impl From<[u8; Key::LEN]> for Key {
    fn from(bytes: [u8; Key::LEN]) -> Self {
        Self(bytes)
    }
}

/// Cuts a SHA-256 or BLAKE3 digest to its first 20 bytes.
impl From<[u8; 32]> for Key {
    fn from(id: [u8; 32]) -> Self {
        Self::from_id(id)
    }
}

impl AsRef<[u8]> for Key {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}
