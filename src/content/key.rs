//! The name of a result.

use crate::support::hex::hex_text;

/// The name of a result: a SHA-256, shown and parsed as 64 hex digits.
///
/// [`ResultCache::key`](super::ResultCache::key) makes one from [`Inputs`](super::Inputs).
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ResultKey([u8; 32]);

hex_text!(ResultKey, 32, "a result key");

impl ResultKey {
    /// The key with exactly these bytes, for a tool that derives its own.
    pub const fn new(bytes: [u8; 32]) -> Self {
        Self(bytes)
    }

    /// The key's bytes.
    pub const fn as_bytes(&self) -> &[u8; 32] {
        &self.0
    }
}

/// A SHA-256 of parts, each after its length, so that no two lists of parts give the same bytes.
#[derive(Default)]
pub(super) struct KeyHasher(sha2::Sha256);

impl KeyHasher {
    pub(super) fn of(parts: impl IntoIterator<Item: AsRef<[u8]>>) -> ResultKey {
        let mut hasher = Self::default();
        parts.into_iter().for_each(|part| hasher.add(part));
        hasher.finish()
    }

    pub(super) fn add(&mut self, part: impl AsRef<[u8]>) {
        use sha2::Digest;
        self.0.update((part.as_ref().len() as u64).to_be_bytes());
        self.0.update(part);
    }

    pub(super) fn finish(self) -> ResultKey {
        ResultKey(sha2::Digest::finalize(self.0).into())
    }
}
