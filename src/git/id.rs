//! Git object ids.

use std::hash::{Hash, Hasher};
use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use crate::support::escape::excerpt;
use crate::support::hex::{self, show_as_hex};
use crate::{Error, Key, Result};

/// The hash function that names a repository's objects.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum ObjectFormat {
    /// 20-byte ids.
    Sha1,
    /// 32-byte ids.
    Sha256,
}

impl ObjectFormat {
    pub(super) fn len(self) -> usize {
        match self {
            Self::Sha1 => 20,
            Self::Sha256 => 32,
        }
    }

    /// The id that starts `text`, and the rest.
    pub(super) fn split_id(self, text: &[u8]) -> Option<(ObjectId, &[u8])> {
        let (digits, rest) = text.split_at_checked(2 * self.len())?;
        let mut bytes = [0; 32];
        hex::decode(digits, &mut bytes[..self.len()])?;
        Some((ObjectId { bytes, format: self }, rest))
    }
}

/// A SHA-1 or SHA-256 object id, shown, parsed and serialized as hex.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct ObjectId {
    bytes: [u8; 32],
    format: ObjectFormat,
}

show_as_hex!(ObjectId);

impl ObjectId {
    /// The id with these raw bytes.
    ///
    /// # Errors
    /// Unless there are 20 or 32.
    pub fn from_bytes(raw: &[u8]) -> Result<Self> {
        let format = match raw.len() {
            20 => ObjectFormat::Sha1,
            32 => ObjectFormat::Sha256,
            len => {
                return Err(Error::invalid(format!("an object id is 20 or 32 bytes, not {len}")));
            }
        };
        let mut bytes = [0; 32];
        bytes[..raw.len()].copy_from_slice(raw);
        Ok(Self { bytes, format })
    }

    /// The id's raw bytes.
    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes[..self.format.len()]
    }

    /// The first 8 bytes as a number.
    pub(super) fn prefix(&self) -> u64 {
        u64::from_be_bytes(std::array::from_fn(|at| self.bytes[at]))
    }
}

/// The first 8 bytes of the SHA-1 of `text`. It is the same in every run, so it can be stored.
pub(super) fn fingerprint(text: &[u8]) -> u64 {
    let digest = Key::from_name(text);
    u64::from_be_bytes(std::array::from_fn(|at| digest.as_bytes()[at]))
}

impl Hash for ObjectId {
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write(&self.bytes[..16]);
    }
}

impl FromStr for ObjectId {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let format = if text.len() == 64 { ObjectFormat::Sha256 } else { ObjectFormat::Sha1 };
        match format.split_id(text.as_bytes()) {
            Some((id, [])) => Ok(id),
            _ => Err(Error::invalid(format!(
                "an object id is 40 or 64 hex digits, not {}",
                excerpt(text.as_bytes())
            ))),
        }
    }
}

impl Serialize for ObjectId {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&self.to_string())
    }
}

impl<'de> Deserialize<'de> for ObjectId {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(de::Error::custom)
    }
}

impl AsRef<[u8]> for ObjectId {
    fn as_ref(&self) -> &[u8] {
        self.as_bytes()
    }
}

impl From<ObjectId> for Key {
    fn from(id: ObjectId) -> Self {
        Self::from_id(id)
    }
}
