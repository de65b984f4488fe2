//! Records and values as lines of JSON with named fields.

use std::time::SystemTime;

use serde_json::{Value, json};

use super::find::token_of;
use super::{Item, Kind};
use crate::hash::{Algorithm, Record};
use crate::store::{MapStats, Store};
use crate::support::clock;
use crate::support::hex::Hex;
use crate::support::stat::NANOS_PER_SECOND;
use crate::{Error, Key, RawCache, Result, engine, monitor};

impl Item {
    /// Calls `visit` with a JSON object for each record of a table, in key order. Returns whether all of
    /// them were intact; one that is not has only its `key` and `"damaged": true`.
    ///
    /// # Errors
    /// If it is not a readable table, or the first that `visit` returns.
    pub fn decode<E: From<Error>>(
        &self,
        mut visit: impl FnMut(&str) -> Result<(), E>,
    ) -> Result<bool, E> {
        let (table, mut is_intact) = (RawCache::open_existing(&self.path)?, true);
        let is_checked = token_of(self.kind).is_some();
        for (key, value) in table.iter() {
            let value =
                if is_checked { engine::without_checksum(&key, value) } else { Some(value) };
            let object = value.and_then(|value| decode_record(self.kind, &key, value));
            is_intact &= object.is_some();
            let damaged = || json!({ "key": key.to_string(), "damaged": true });
            visit(&object.unwrap_or_else(damaged).to_string())?;
        }
        Ok(is_intact)
    }
}

fn decode_record(kind: Kind, key: &Key, value: &[u8]) -> Option<Value> {
    Some(match kind {
        Kind::Digests(algorithm) => {
            let Record { stat_data, digest, used, .. } = Record::decode(algorithm, value)?;
            json!({
                "key": key.to_string(), "algorithm": algorithm.name(), "digest": digest.to_string(),
                "size": stat_data.size, "mtime": time(stat_data.mtime), "ctime": time(stat_data.ctime),
                "used": time(i64::from(used) * NANOS_PER_SECOND),
            })
        }
        Kind::History => {
            // A record does not name its algorithm, but the zeros that pad its digest give the length.
            let longest = monitor::decode_version(Algorithm::Sha512, key, value)?;
            let padded = longest.digest.as_bytes();
            let lens = Algorithm::ALL.iter().map(|algorithm| algorithm.digest_len());
            let len = lens.filter(|&len| padded[len..].iter().all(|&byte| byte == 0)).min()?;
            let time = |at: SystemTime| time(clock::since_epoch(at));
            json!({
                "key": key.to_string(), "digest": Hex(&padded[..len]).to_string(), "size": longest.size,
                "recorded": time(longest.recorded), "superseded": longest.superseded.map(time),
            })
        }
        Kind::Generations => {
            let generation = u32::from_be_bytes(value.try_into().ok()?);
            json!({ "commit": key.to_string(), "generation": generation })
        }
        _ => {
            json!({ "key": key.to_string(), "value": Hex(value).to_string(), "value_is_hex": true })
        }
    })
}

/// A JSON object for each value of a store's map, in the order of the hashed keys. It has the `map`, its
/// `validity`, the original `key` and the `value`. Where either of those two cannot be decoded without
/// its Rust type, it is given in hex, and `key_is_hex` or `value_is_hex` says so.
pub fn decode_map(store: &Store, map: &MapStats) -> impl Iterator<Item = String> {
    let mut entries = Vec::from_iter(store.encoded(map).iter());
    entries.sort_unstable_by_key(|(key, _)| *key);
    let field = |name: &str, decoded: Option<String>, bytes: &[u8]| match decoded {
        Some(json) => format!(r#""{name}":{json}"#),
        None => format!(r#""{name}":"{}","{name}_is_hex":true"#, Hex(bytes)),
    };
    entries.into_iter().map(move |(key, value)| {
        let decoded = map.decode(&value);
        let key = field("key", decoded.key, key.as_bytes());
        let value = field("value", decoded.value, &value);
        format!(r#"{{"map":{},{key},{value},"validity":"{}"}}"#, json!(map.name), map.token)
    })
}

/// In RFC 3339, in UTC.
fn time(nanos: i64) -> Option<String> {
    jiff::Timestamp::from_nanosecond(nanos.into()).ok().map(|time| time.to_string())
}
