//! Any bytes, under a right checksum, as a record of the hash table and of the history.

use std::fs;
use std::path::Path;
use std::time::Duration;

use mtac::hash::{Algorithm, Hasher, Trust};
use mtac::monitor::History;
use mtac::{Cache, Checked, Gc, Key, RawCache, Token};

fn padded<const N: usize>(input: &[u8]) -> Checked<[u8; N]> {
    Checked(std::array::from_fn(|i| input.get(i).copied().unwrap_or(0)))
}

pub fn check(input: &[u8]) {
    let dir = tempfile::tempdir().unwrap();
    let (root, file) = (dir.path().join("cache"), dir.path().join("file"));
    fs::write(&file, "content").unwrap();
    let digest = Algorithm::Sha256.digest("content");

    let token = Token::builder().part("mtac file hashes 1").part("sha256").build();
    let key = Key::from_name(file.as_os_str().as_encoded_bytes());
    Cache::open(root.join("hashes/sha256.mtac"), token).insert(key, padded::<69>(input));

    let history = History::builder().cache_dir(&root).build();
    for version in [Algorithm::Sha256.digest("old"), digest] {
        history.record(&file, &version, 0).unwrap();
    }
    overwrite_history(&root.join("history/versions.mtac"), input);

    Gc::new(&root).max_age(Duration::from_secs(1)).dry_run(true).run().unwrap();
    for trust in [Trust::Strict, Trust::SizeAndMtime] {
        let hasher = Hasher::builder().cache_dir(&root).trust(trust).build();
        assert_eq!(hasher.hash(&file).unwrap().digest, digest);
    }
    for version in history.versions(&file, Algorithm::Sha256) {
        assert_eq!(version.digest.as_bytes(), &padded::<64>(input).0[32..]);
    }
    history.record(&file, &digest, 7).unwrap();
    assert!(history.accepts(&file, &digest));
}

fn overwrite_history(path: &Path, input: &[u8]) {
    let existing = RawCache::open_existing(path).unwrap();
    let mut table = Cache::open(path, existing.token().unwrap());
    table.extend(existing.iter().map(|(key, _)| (key, padded::<96>(input))));
}
