//! The hash functions, and their results.

use std::fmt;
use std::str::FromStr;

use sha2::Digest as _;

use crate::support::escape::excerpt;
use crate::support::hex::{self, show_as_hex};
use crate::{Error, Key, Result};

pub(crate) const MAX_DIGEST_LEN: usize = 64;

/// A hash function. Shown in lower case, such as `sha256`, and parsed in either.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Algorithm {
    /// MD5. Collisions are easy to construct.
    Md5,
    /// SHA-1. Collisions can be constructed.
    Sha1,
    /// SHA-256.
    #[default]
    Sha256,
    /// SHA-512.
    Sha512,
    /// BLAKE3 with 32 bytes of output. One large file is hashed on several threads.
    Blake3,
}

impl Algorithm {
    /// Every algorithm.
    pub const ALL: &[Self] = &[Self::Md5, Self::Sha1, Self::Sha256, Self::Sha512, Self::Blake3];

    /// The lower-case name.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Md5 => "md5",
            Self::Sha1 => "sha1",
            Self::Sha256 => "sha256",
            Self::Sha512 => "sha512",
            Self::Blake3 => "blake3",
        }
    }

    /// The number of bytes in a digest.
    pub const fn digest_len(self) -> usize {
        match self {
            Self::Md5 => 16,
            Self::Sha1 => 20,
            Self::Sha256 | Self::Blake3 => 32,
            Self::Sha512 => 64,
        }
    }

    /// The digest of bytes in memory.
    pub fn digest(self, bytes: impl AsRef<[u8]>) -> Digest {
        let mut state = State::new(self);
        state.update(bytes.as_ref());
        state.finish()
    }
}

impl fmt::Display for Algorithm {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl FromStr for Algorithm {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        // OpenSSL writes SHA2-256.
        let plain = name.to_ascii_lowercase().replace("sha2-", "sha").replace("sha-", "sha");
        Self::ALL.iter().copied().find(|algorithm| algorithm.name() == plain).ok_or_else(|| {
            let name = excerpt(name.as_bytes());
            Error::invalid(format!(
                "the algorithm is md5, sha1, sha256, sha512 or blake3, not {name}"
            ))
        })
    }
}

/// The result of an [`Algorithm`], shown as lower-case hex.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Digest {
    algorithm: Algorithm,
    bytes: [u8; MAX_DIGEST_LEN],
}

show_as_hex!(Digest);

impl Digest {
    /// A digest from its raw bytes.
    ///
    /// # Errors
    /// If their number is not the algorithm's.
    pub fn from_bytes(algorithm: Algorithm, bytes: &[u8]) -> Result<Self> {
        let (expected, found) = (algorithm.digest_len(), bytes.len());
        if found != expected {
            return Err(Error::invalid(format!(
                "a {algorithm} digest is {expected} bytes, not {found}"
            )));
        }
        Ok(Self::padded(algorithm, bytes))
    }

    /// A digest from hex digits in either case.
    ///
    /// # Errors
    /// If they are anything else, or their number is not the algorithm's.
    pub fn from_hex(algorithm: Algorithm, digits: impl AsRef<[u8]>) -> Result<Self> {
        let (mut bytes, len) = ([0; MAX_DIGEST_LEN], algorithm.digest_len());
        hex::decode(digits.as_ref(), &mut bytes[..len]).ok_or_else(|| {
            Error::invalid(format!(
                "a {algorithm} digest is {} hex digits, not {}",
                2 * len,
                excerpt(digits.as_ref())
            ))
        })?;
        Ok(Self { algorithm, bytes })
    }

    pub(crate) fn padded(algorithm: Algorithm, raw: &[u8]) -> Self {
        let mut bytes = [0; MAX_DIGEST_LEN];
        bytes[..raw.len()].copy_from_slice(raw);
        Self { algorithm, bytes }
    }

    /// The algorithm that made it.
    pub fn algorithm(&self) -> Algorithm {
        self.algorithm
    }

    /// The raw bytes.
    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes[..self.algorithm.digest_len()]
    }
}

impl AsRef<[u8]> for Digest {
    fn as_ref(&self) -> &[u8] {
        self.as_bytes()
    }
}

/// For a cache of facts about content.
impl From<Digest> for Key {
    fn from(digest: Digest) -> Self {
        Self::from_id(digest)
    }
}

/// A hash in progress.
#[derive(Clone)]
pub(crate) enum State {
    Md5(md5::Md5),
    Sha1(sha1::Sha1),
    Sha256(sha2::Sha256),
    Sha512(sha2::Sha512),
    Blake3(Box<blake3::Hasher>),
}

impl State {
    pub(crate) fn new(algorithm: Algorithm) -> Self {
        match algorithm {
            Algorithm::Md5 => Self::Md5(md5::Md5::new()),
            Algorithm::Sha1 => Self::Sha1(sha1::Sha1::new()),
            Algorithm::Sha256 => Self::Sha256(sha2::Sha256::new()),
            Algorithm::Sha512 => Self::Sha512(sha2::Sha512::new()),
            Algorithm::Blake3 => Self::Blake3(Box::default()),
        }
    }

    pub(crate) fn update(&mut self, bytes: &[u8]) {
        match self {
            Self::Md5(state) => state.update(bytes),
            Self::Sha1(state) => state.update(bytes),
            Self::Sha256(state) => state.update(bytes),
            Self::Sha512(state) => state.update(bytes),
            Self::Blake3(state) => _ = state.update(bytes),
        }
    }

    pub(crate) fn finish(self) -> Digest {
        match self {
            Self::Md5(state) => Digest::padded(Algorithm::Md5, &state.finalize()),
            Self::Sha1(state) => Digest::padded(Algorithm::Sha1, &state.finalize()),
            Self::Sha256(state) => Digest::padded(Algorithm::Sha256, &state.finalize()),
            Self::Sha512(state) => Digest::padded(Algorithm::Sha512, &state.finalize()),
            Self::Blake3(state) => Digest::padded(Algorithm::Blake3, state.finalize().as_bytes()),
        }
    }
}
