//! Any bytes as a stored result, and as a value to store.

use std::fs;

use mtac::content::{ResultCache, ResultKey};

pub fn check(input: &[u8]) {
    let dir = tempfile::tempdir().unwrap();
    let (cache, key) =
        (ResultCache::builder(&dir).auto_evict(false).build(), ResultKey::new([0x11; 32]));
    cache.insert_bytes(&key, input).unwrap();
    assert_eq!(cache.get_bytes(&key).as_deref(), Some(input));

    // The seed is the one entry with a right checksum that a fuzzer can know.
    fs::write(dir.path().join(format!("v1/11/{key}.json")), input).unwrap();
    assert!(cache.get_bytes(&key).is_none_or(|bytes| bytes == b"stored"));
    assert!(cache.get::<String>(&key).is_none_or(|text| text == "stored"));
}
