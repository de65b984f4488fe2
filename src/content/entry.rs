//! The JSON of one stored result.

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::ResultKey;
use super::key::KeyHasher;
use crate::{Error, Result};

/// The longest JSON that one result may take, in bytes: 256 MiB.
pub const MAX_ENTRY_LEN: usize = 256 << 20;

const VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
pub(super) struct Entry<'a> {
    version: u32,
    created_at: &'a str,
    encoding: &'a str,
    checksum: &'a str,
    #[serde(borrow)]
    data: &'a RawValue,
}

/// Bytes as a JSON string: readable if they are text.
#[derive(Serialize, Deserialize)]
#[serde(tag = "encoding", content = "data", rename_all = "lowercase")]
pub(super) enum JsonBytes {
    Text(String),
    Base64(String),
}

impl JsonBytes {
    pub(super) fn new(bytes: &[u8]) -> Self {
        match str::from_utf8(bytes) {
            Ok(text) if !text.contains('\0') => Self::Text(text.to_owned()),
            _ => Self::Base64(BASE64.encode(bytes)),
        }
    }

    pub(super) fn into_bytes(self) -> Option<Vec<u8>> {
        match self {
            Self::Text(text) => Some(text.into_bytes()),
            Self::Base64(digits) => BASE64.decode(digits).ok(),
        }
    }
}

/// The entry for a value, if reading it back gives an equal one. JSON cannot hold a NaN or
/// `Some(None)`, and a type may skip fields.
pub(super) fn encode<T: Serialize + DeserializeOwned + PartialEq>(
    key: &ResultKey,
    value: &T,
) -> Result<Vec<u8>> {
    let data = serde_json::value::to_raw_value(value).map_err(unstorable)?;
    if serde_json::from_str::<T>(data.get()).map_err(unstorable)? != *value {
        return Err(unstorable("it would come back different"));
    }
    wrap(key, "json", &data)
}

pub(super) fn encode_bytes(key: &ResultKey, bytes: &[u8]) -> Result<Vec<u8>> {
    check_len(bytes.len())?;
    let (encoding, text) = match JsonBytes::new(bytes) {
        JsonBytes::Text(text) => ("json", text),
        JsonBytes::Base64(digits) => ("base64", digits),
    };
    wrap(key, encoding, &serde_json::value::to_raw_value(&text).map_err(unstorable)?)
}

fn wrap(key: &ResultKey, encoding: &str, data: &RawValue) -> Result<Vec<u8>> {
    let created_at = &format!("{:.0}", jiff::Timestamp::now());
    let checksum = &checksum(key, created_at, encoding, data);
    let entry = Entry { version: VERSION, created_at, encoding, checksum, data };
    let mut text = serde_json::to_vec_pretty(&entry).map_err(unstorable)?;
    text.push(b'\n');
    check_len(text.len()).map(|()| text)
}

fn check_len(len: usize) -> Result<()> {
    if len > MAX_ENTRY_LEN {
        return Err(unstorable(format!("it is past the limit of {MAX_ENTRY_LEN} bytes")));
    }
    Ok(())
}

fn unstorable(why: impl std::fmt::Display) -> Error {
    Error::invalid(format!("the value cannot be stored as JSON: {why}"))
}

pub(super) fn decode<T: DeserializeOwned>(key: &ResultKey, text: &[u8]) -> Option<T> {
    let entry = parse(key, text).filter(|entry| entry.encoding == "json")?;
    serde_json::from_str(entry.data.get()).ok()
}

pub(super) fn decode_bytes(key: &ResultKey, text: &[u8]) -> Option<Vec<u8>> {
    let entry = parse(key, text)?;
    let data = serde_json::from_str(entry.data.get()).ok()?;
    match entry.encoding {
        "json" => JsonBytes::Text(data).into_bytes(),
        "base64" => JsonBytes::Base64(data).into_bytes(),
        _ => None,
    }
}

/// The entry, if it is intact and belongs to `key`.
pub(super) fn parse<'a>(key: &ResultKey, text: &'a [u8]) -> Option<Entry<'a>> {
    let entry: Entry<'_> = serde_json::from_slice(text).ok()?;
    let is_intact = entry.checksum == checksum(key, entry.created_at, entry.encoding, entry.data);
    (entry.version == VERSION && is_intact).then_some(entry)
}

/// Covers the key, so that an entry under the wrong name is a miss too.
fn checksum(key: &ResultKey, created_at: &str, encoding: &str, data: &RawValue) -> String {
    KeyHasher::of([
        key.as_bytes(),
        created_at.as_bytes(),
        encoding.as_bytes(),
        data.get().as_bytes(),
    ])
    .to_string()
}
