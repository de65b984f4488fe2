//! Typed values as bytes: postcard's encoding, with guards for what it cannot say.

mod omissions;
mod shape;

use serde::Serialize;
use serde::de::DeserializeOwned;

pub(super) use self::shape::shape_of;

/// Fails for a value that would be read as another. A skipped variant, for one, renumbers the rest
/// only when they are read.
pub(super) fn encode<V: Serialize + DeserializeOwned>(value: &V) -> Result<Vec<u8>, String> {
    let to_bytes = |value: &V| {
        postcard::to_extend(value, Vec::with_capacity(128)).map_err(|why| why.to_string())
    };
    value.serialize(omissions::Omissions).map_err(|why| why.to_string())?;
    let bytes = to_bytes(value)?;
    let again = to_bytes(&decode(&bytes)?)?;
    // A hash map comes back in another order.
    if again != bytes && byte_counts(&again) != byte_counts(&bytes) {
        return Err("its type reads it back as another value".to_owned());
    }
    Ok(bytes)
}

fn byte_counts(bytes: &[u8]) -> [usize; 256] {
    let mut counts = [0; 256];
    bytes.iter().for_each(|byte| counts[usize::from(*byte)] += 1);
    counts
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
