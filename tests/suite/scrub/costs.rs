//! Costs that must not grow with the number of files, counted in system calls.

use super::*;

#[test]
fn a_file_with_many_names_is_read_once() {
    if !has_programs(&["strace"]) {
        return;
    }
    let sandbox = scrubbed(&["old/precious"]);
    for number in 0..200 {
        fs::hard_link(sandbox.path("d/old/precious"), sandbox.path(format!("d/old/{number}")))
            .unwrap();
    }
    scrub(&sandbox, "").ok();
    rename(&sandbox, "d/old", "d/new");
    let trace = sandbox.trace("read,pread64,%%stat", "scrub --dry-run d", "");
    assert_eq!(trace.matches("\"old/precious\", ").count(), 1, "{trace}");
    assert!(trace.lines().count() < 200 * 20, "{trace}");
    assert_eq!(scrub(&sandbox, "").exits(0).err(), "moved=201\n");
    rot(&sandbox, "d/new/0");
    rename(&sandbox, "d/new", "d/newer");
    assert_eq!(scrub(&sandbox, "").exits(1).err(), "suspect=201\n");
}

#[test]
fn damaged_files_share_their_syncs() {
    if !has_programs(&["strace"]) {
        return;
    }
    let names = Vec::from_iter((0..300).map(|number| format!("{number:03}")));
    let sandbox = scrubbed(&Vec::from_iter(names.iter().map(String::as_str)));
    names.iter().for_each(|name| rot(&sandbox, &format!("d/{name}")));
    assert_eq!(scrub(&sandbox, "").exits(1).err(), "suspect=300\n");
    let trace = sandbox.trace("fsync,fdatasync", "scrub --accept d", "");
    assert!((1..100).contains(&trace.matches("sync(").count()), "{trace}");
    assert_eq!(scrub(&sandbox, "").exits(0).err(), "ok=300\n");
}
