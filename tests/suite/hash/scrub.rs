//! `mtac scrub`. An edit that restores the mtime stands in for a disk that rots.

use super::edit_keeping_mtime;
use crate::support::{Run, Sandbox, days_ago, set_mtime};

#[test]
fn files_are_sorted_into_four_kinds_and_a_corrupt_one_keeps_its_good_digest() {
    for mode in ["--xattr", "--trust-mtime"] {
        let sandbox = Sandbox::new();
        let write = |name, content, age| set_mtime(&sandbox.write(name, content), days_ago(age));
        for name in ["edited", "intact", "rotten"] {
            write(name, "good", 9);
        }
        let scrub = |flags| sandbox.mtac(&format!("scrub {mode} {flags} .")).run();
        assert_eq!(scrub("").ok(), "new ./edited\nnew ./intact\nnew ./rotten\n");

        write("edited", "more", 8);
        write("fresh", "good", 8);
        edit_keeping_mtime(&sandbox.path("rotten"), "g00d");
        assert_eq!(
            scrub("").exits(1).out(),
            "edited ./edited\nnew ./fresh\nok ./intact\ncorrupt ./rotten\n"
        );

        sandbox.mtac(&format!("hash {mode} .")).ok();
        let reports = scrub("--quiet --json").exits(1).json_lines();
        assert_eq!((reports.len(), &reports[0]["status"]), (1, &"corrupt".into()));
        assert_eq!(reports[0]["expected"], sandbox.shell("sha256sum intact").ok()[..64]);

        edit_keeping_mtime(&sandbox.path("rotten"), "good");
        assert_eq!(scrub("--quiet").ok(), "");
    }
}

#[test]
fn other_content_under_a_whole_unchanged_stamp_is_corrupt() {
    let sandbox = Sandbox::new();
    sandbox.write("f", "good");
    assert_eq!(sandbox.mtac("scrub f").ok(), "new f\n");
    // No program can keep a ctime, so the remembered digest is changed instead.
    type Record = mtac::Checked<[u8; 69]>;
    let path = sandbox.cache().join("hashes/sha256.mtac");
    let token = mtac::RawCache::open_existing(&path).unwrap().token().unwrap();
    let mut table = mtac::Cache::<Record>::open(&path, token);
    let (key, mut record) = table.iter().next().unwrap();
    record.0[68] ^= 1;
    table.insert(key, record);
    drop(table);
    for _ in 0..2 {
        assert_eq!(sandbox.mtac("scrub f").run().exits(1).out(), "corrupt f\n");
        assert_eq!(sandbox.mtac("hash f").ok(), sandbox.shell("sha256sum f").ok());
    }
    edit_keeping_mtime(&sandbox.path("f"), "edit");
    assert_eq!(sandbox.mtac("scrub f").ok(), "edited f\n");
}
