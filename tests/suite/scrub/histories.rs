//! Seeded histories of real files, through the command. The classifier has a far deeper model of its own,
//! and this shows that what it decides is what gets reported and saved.

use std::collections::{BTreeMap, BTreeSet};

use super::*;
use crate::support::rounds;

/// The value of `field` in those objects that `keep` takes.
fn column(ran: &Ran, field: &str, keep: impl Fn(&str) -> bool) -> BTreeSet<String> {
    let kept =
        ran.json_lines().into_iter().filter(|line| keep(line["status"].as_str().unwrap_or("")));
    kept.map(|line| line[field].as_str().unwrap().to_owned()).collect()
}

#[test]
fn every_rot_is_reported_and_no_digest_is_lost_in_silence() {
    for seed in 0..rounds(6, 300) {
        let (mut rng, names) =
            (fastrand::Rng::with_seed(seed.into()), ["0", "1", "2", "3", "4", "5", "6", "7"]);
        let sandbox = scrubbed(&[&names[..6], &["stays"]].concat());
        // What each file should hold, and whether a scrub has seen that.
        let mut files = BTreeMap::from_iter(
            names[..6].iter().map(|name| (format!("d/{name}"), (name.to_string(), true))),
        );
        let digests = || column(&sandbox.mtac("scrub --list --json d").run(), "digest", |_| true);
        for round in 0..8 {
            for step in 0..4 {
                let (new, text) =
                    (format!("d/{}", rng.choice(names).unwrap()), format!("{round}.{step}"));
                match (rng.u8(..8), rng.choice(files.clone())) {
                    (0, _) | (_, None) => {
                        sandbox.write(&new, &text);
                        files.insert(new, (text, false));
                    }
                    (1, _) => replace_with_copy(&sandbox),
                    (2, Some((old, _))) => {
                        remove(&sandbox, &old);
                        files.remove(&old);
                    }
                    (3, Some((old, (_, true)))) => {
                        let len = sandbox.read(&old).len();
                        edit_keeping_mtime(
                            &sandbox.path(old),
                            &String::from_iter((0..len).map(|_| rng.alphabetic())),
                        );
                    }
                    (kind, Some((old, file))) => {
                        files.remove(&old);
                        rename(&sandbox, &old, "aside");
                        if let Some(other) = files.remove(&new).filter(|_| kind > 4) {
                            rename(&sandbox, &new, &old);
                            files.insert(old, other);
                        }
                        rename(&sandbox, "aside", &new);
                        files.insert(new, file);
                    }
                }
            }
            let (before, ran) = (digests(), scrub(&sandbox, "--json"));
            let rotten =
                files.iter().filter(|(name, (good, _))| sandbox.read(name) != good.as_bytes());
            let rotten = BTreeSet::from_iter(rotten.map(|(name, _)| name.clone()));
            let damaged = column(&ran, "path", |status| ["suspect", "corrupt"].contains(&status));
            assert_eq!(damaged, rotten, "seed {seed}, round {round}: {ran:?}");
            ran.exits((!rotten.is_empty()).into());
            let lost = &before - &digests();
            assert!(
                lost.is_subset(&column(&ran, "expected", |status| status == "edited")),
                "seed {seed}"
            );
            files.values_mut().for_each(|(_, is_known)| *is_known = true);
        }
    }
}
