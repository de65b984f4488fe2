//! Typed values as bytes: postcard's encoding, with guards for what it cannot say.

mod omissions;
mod shape;

use serde::Serialize;
use serde::de::DeserializeOwned;

pub(super) use self::shape::shape_of;

pub(super) fn encode<V: Serialize>(value: &V) -> Result<Vec<u8>, String> {
    value.serialize(omissions::Omissions).map_err(|why| why.to_string())?;
    postcard::to_extend(value, Vec::with_capacity(128)).map_err(|why| why.to_string())
}

pub(super) fn decode<V: DeserializeOwned>(bytes: &[u8]) -> Result<V, String> {
    match postcard::take_from_bytes(bytes) {
        Ok((value, [])) => Ok(value),
        Ok(_) => Err("its type reads less than it wrote".to_owned()),
        Err(postcard::Error::WontImplement) => {
            Err("its type needs an encoding that describes itself".to_owned())
        }
        Err(why) => Err(why.to_string()),
    }
}
