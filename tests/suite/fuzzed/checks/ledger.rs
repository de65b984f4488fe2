//! Any bytes as a ledger, as they are and under a right checksum.

use std::collections::HashSet;
use std::fs;

use mtac::hash::{Condition, Digest, Hasher, Ledger, Scrub, Walk};

pub fn check(input: &[u8]) {
    let dir = tempfile::tempdir().unwrap();
    let (path, walk) = (dir.path().join("ledger"), Walk::new(&dir));
    let body = &input[..input.len().saturating_sub(4)];
    fs::write(dir.path().join("a"), "first").unwrap();
    for bytes in [input, &[body, &crc32fast::hash(body).to_be_bytes()].concat()] {
        fs::write(&path, bytes).unwrap();
        let ledger = Ledger::portable(&path);
        let scrub = Scrub::new(&Hasher::builder().jobs(1).build(), &ledger).accept(true);
        // A good digest leaves only through a finding that says so.
        let run = || -> mtac::Result<()> {
            let mut due = digests(&ledger, &walk)?;
            scrub.run(&walk, |finding| {
                finding.map(|finding| {
                    assert!(!finding.condition.is_damage());
                    // A record that is found good takes the scrub's algorithm.
                    if finding.condition != Condition::Missing {
                        due.retain(|digest| Some(*digest) != finding.expected);
                    }
                })
            })?;
            assert!(due.is_subset(&digests(&ledger, &walk)?));
            Ok(())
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

fn digests(ledger: &Ledger, walk: &Walk) -> mtac::Result<HashSet<Digest>> {
    let mut digests = HashSet::new();
    ledger.list(walk, |file| {
        digests.extend(file.map(|file| file.digest));
        Ok::<(), mtac::Error>(())
    })?;
    Ok(digests)
}
