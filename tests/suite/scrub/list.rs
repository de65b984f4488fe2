//! `mtac scrub --list`.

use jiff::Timestamp;

use super::*;

#[cfg(unix)]
#[test]
fn coreutils_can_judge_a_copy_by_the_list() {
    let sandbox = scrubbed(&["a", "back\\slash", "line\nbreak", "sub/b"]);
    let expected = sandbox.shell("sha256sum d/a d/back* d/line* d/sub/b").ok();
    sandbox.shell("mkdir copy; cp -a d copy").ok();
    rot(&sandbox, "d/a");
    scrub(&sandbox, "").exits(1);
    let check = |dir| {
        sandbox
            .shell(&format!("$MTAC scrub --list d | (cd {dir}; sha256sum --check --quiet)"))
            .run()
    };
    assert_eq!([check("copy").ok(), check(".").exits(1).out()], ["", "d/a: FAILED\n"]);

    let before = ledger(&sandbox);
    fs::remove_dir_all(sandbox.path("d")).unwrap();
    assert_eq!(sandbox.mtac("scrub --list d").ok(), expected);
    assert_eq!(ledger(&sandbox), before);
}

#[test]
fn only_what_is_under_the_paths_is_listed() {
    let sandbox = scrubbed(&["a", "sub.txt", "sub/b", "sub/c.tmp", "sub0/d"]);
    scrub(&sandbox, "--ledger d/sub/.ledger").ok();
    let line = |name: &str| format!("{}  d/{name}\n", Algorithm::Sha256.digest(name));
    for flags in ["", "--ledger d/sub/.ledger"] {
        let list =
            |paths| sandbox.mtac(&format!("scrub --list --exclude *.tmp {flags} {paths}")).run();
        assert_eq!(list("d/sub d/a").ok(), line("sub/b") + &line("a"));
        assert_eq!(list("d").ok().lines().count(), 4);
        assert_eq!(list("d/su d/a").exits(1).says("d/su: nothing is remembered").out(), line("a"));
    }
    sandbox.mtac("scrub --list --ledger none d").run().exits(2).says("there is no ledger");
    sandbox.mtac("scrub --list --accept d").run().exits(2);
}

#[test]
fn paths_that_overlap_list_each_file_once() {
    let sandbox = scrubbed(&["a", "sub/b", "sub/c"]);
    for (words, expected) in [
        ("d d", "d/a d/sub/b d/sub/c"),
        ("d d/sub d/sub/b", "d/a d/sub/b d/sub/c"),
        ("d/sub/c d/sub d", "d/sub/c d/sub/b d/a"),
        ("--exclude c d d/sub/c", "d/a d/sub/b d/sub/c"),
    ] {
        let list = sandbox.mtac(&format!("scrub --list {words}")).ok();
        assert_eq!(Vec::from_iter(list.lines().map(|line| &line[66..])).join(" "), expected);
    }
}

#[test]
fn digests_of_another_algorithm_say_so() {
    let sandbox = scrubbed(&["a", "b"]);
    sandbox.mtac("scrub -a blake3 d/b").ok();
    let ran = sandbox.mtac("scrub --list d").run();
    assert!(ran.says("1 digest is not sha256, so its line").ok().contains("\nBLAKE3 (d/b) = "));
    assert_eq!(sandbox.mtac("hash --check").fed(ran.out()).ok(), "d/a: OK\nd/b: OK\n");
    sandbox.mtac("scrub --list -a md5 d").run().says("2 digests are not md5, so their lines");
}

#[test]
fn json_has_each_state_and_the_last_time_that_the_file_was_good() {
    let sandbox = scrubbed(&["gone", "intact", "rotten", "skipped"]);
    let list = || sandbox.mtac("scrub --list --json d").run().exits(0).json_lines();
    let time =
        |file: &serde_json::Value| file["verified"].as_str().unwrap().parse::<Timestamp>().unwrap();
    let before = list();
    remove(&sandbox, "d/gone");
    rot(&sandbox, "d/rotten");
    settle();
    scrub(&sandbox, "--exclude skipped").exits(1);
    let after = list();
    let expected =
        [("gone", "missing"), ("intact", "ok"), ("rotten", "damaged"), ("skipped", "ok")];
    for (at, (name, state)) in expected.into_iter().enumerate() {
        assert_eq!(after[at]["path"], format!("d/{name}"));
        assert_eq!(after[at]["digest"], Algorithm::Sha256.digest(name).to_string());
        assert_eq!(after[at]["state"], state);
        assert_eq!(
            time(&after[at]).cmp(&time(&before[at])),
            (name == "intact").cmp(&false),
            "{name}"
        );
    }
}
