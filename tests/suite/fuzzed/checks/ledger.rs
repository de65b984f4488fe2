//! Any bytes as a ledger, as they are and under a right checksum.

use std::fs;

use mtac::hash::{Hasher, Ledger, Scrub, Walk};

pub fn check(input: &[u8]) {
    let dir = tempfile::tempdir().unwrap();
    let (path, walk) = (dir.path().join("ledger"), Walk::new(&dir));
    let body = &input[..input.len().saturating_sub(4)];
    fs::write(dir.path().join("a"), "first").unwrap();
    for bytes in [input, &[body, &crc32fast::hash(body).to_be_bytes()].concat()] {
        fs::write(&path, bytes).unwrap();
        let scrub =
            Scrub::new(&Hasher::builder().jobs(1).build(), &Ledger::portable(&path)).accept(true);
        let run = || {
            scrub.run(&walk, |finding| {
                finding.map(|finding| assert!(!finding.condition.is_damage()))
            })
        };
        match run() {
            Ok(()) => run().unwrap(),
            Err(error) => {
                assert!(error.to_string().contains("the ledger is damaged"), "{error}");
                assert_eq!(fs::read(&path).unwrap(), bytes);
            }
        }
    }
}
