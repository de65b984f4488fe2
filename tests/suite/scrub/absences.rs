//! Files, folders and disks that are not there.

use super::*;

#[test]
fn a_root_that_has_lost_everything_is_an_error_and_forgets_nothing() {
    let sandbox = scrubbed(&["a", "sub/b"]);
    let before = ledger(&sandbox);
    fs::rename(sandbox.path("d"), sandbox.path("unmounted")).unwrap();
    scrub(&sandbox, "").exits(1).says("d: ");
    fs::create_dir(sandbox.path("d")).unwrap();
    for flags in ["", "--accept"] {
        assert_eq!(
            scrub(&sandbox, flags).exits(2).says("all 2 files remembered here are gone").out(),
            ""
        );
    }
    assert_eq!(ledger(&sandbox), before);
    sandbox.write("d/other", "");
    scrub(&sandbox, "").exits(2);
    assert_eq!(scrub(&sandbox, "--accept --exclude sub").ok(), "new d/other\nmissing d/a\n");
}

#[test]
fn a_stray_file_does_not_stand_for_the_disk() {
    for (stray, content) in [("d/stray", "other"), ("d/a", "other"), ("d/a", "")] {
        let sandbox = scrubbed(&["a", "b", "c"]);
        let before = ledger(&sandbox);
        rename(&sandbox, "d", "unmounted");
        sandbox.write(stray, content);
        for _ in 0..2 {
            scrub(&sandbox, "").exits(2).says("is a disk not mounted?");
            assert_eq!(ledger(&sandbox), before);
        }
        assert!(scrub(&sandbox, "--accept").ok().ends_with("missing d/b\nmissing d/c\n"));
        assert_eq!(scrub(&sandbox, "").ok(), "");
    }
}

#[test]
fn a_lost_root_keeps_its_records_and_holds_up_no_other() {
    let sandbox = scrubbed(&["a", "b"]);
    ["a", "b"]
        .iter()
        .for_each(|name| copy(&sandbox, &format!("d/{name}"), &format!("backup/{name}")));
    rename(&sandbox, "d", "unmounted");
    fs::create_dir(sandbox.path("d")).unwrap();
    assert_eq!(scrub(&sandbox, "backup").exits(2).out(), "new backup/a\nnew backup/b\n");
    fs::remove_dir(sandbox.path("d")).unwrap();
    rename(&sandbox, "unmounted", "d");
    assert_eq!(scrub(&sandbox, "backup").exits(0).err(), "ok=4\n");
}

#[test]
fn a_root_whose_files_have_all_moved_is_not_lost() {
    let sandbox = scrubbed(&["a"]);
    sandbox.write("archive/old", "old");
    rename(&sandbox, "d/a", "archive/a");
    assert_eq!(scrub(&sandbox, "archive").ok(), "moved archive/a\nnew archive/old\n");
}

#[test]
fn no_ledger_and_no_file_is_an_error() {
    let sandbox = Sandbox::new();
    fs::create_dir(sandbox.path("d")).unwrap();
    for flags in ["--ledger d/.ledger", "--ledger d/.ledger --dry-run"] {
        scrub(&sandbox, flags).exits(2).says("there is no ledger, and no file");
    }
    let mut within = sandbox.mtac("scrub d");
    within.env("XDG_STATE_HOME", sandbox.path("d/state")).run().exits(2).says("there is no ledger");
    sandbox.mtac("scrub --ledger d/.ledger d/photos").run().exits(2);
    assert_eq!(crate::support::names_in(&sandbox.path("d")), [""; 0]);
    scrub(&sandbox, "").ok();
}

#[test]
fn a_file_that_comes_back_is_judged_against_its_digest() {
    for (name, content, keeps_mtime, expected) in [
        ("d/away", "away", false, "ok"),
        ("d/away", "other", false, "edited"),
        ("d/away", "aw4y", true, "suspect"),
        ("d/renamed", "away", false, "moved"),
        ("d/renamed", "aw4y", true, "suspect"),
    ] {
        let sandbox = scrubbed(&["away", "stays"]);
        remove(&sandbox, "d/away");
        assert_eq!(scrub(&sandbox, "").ok(), "missing d/away\n");
        let path = sandbox.write(name, content);
        if keeps_mtime {
            set_mtime(&path, UNIX_EPOCH + MTIME);
        }
        let found = &sandbox.mtac("scrub --json d").run().json_lines()[0];
        assert_eq!(found["status"], expected);
        assert_eq!(found["expected"], Algorithm::Sha256.digest("away").to_string());
    }
}

#[test]
fn a_file_that_another_has_replaced_is_missing_and_keeps_its_digest() {
    let sandbox = scrubbed(&["a", "replaced"]);
    copy(&sandbox, "d/replaced", "backup");
    rename(&sandbox, "d/a", "d/replaced");
    assert_eq!(scrub(&sandbox, "").ok(), "moved d/replaced\nmissing d/replaced\n");
    assert_eq!(scrub(&sandbox, "").ok(), "");
    rot(&sandbox, "backup");
    rename(&sandbox, "backup", "d/restored");
    assert_eq!(scrub(&sandbox, "").exits(1).out(), "suspect d/restored\n");
}

#[cfg(unix)]
#[test]
fn the_files_of_a_folder_that_a_link_replaces_are_not_passed_over() {
    let link = "mv d/sub elsewhere; ln -s ../elsewhere d/sub";
    for (script, flags, expected) in [
        (link, "", "missing d/sub/a\n"),
        (link, "--follow", "moved d/sub/a\n"),
        ("mv d/sub d/real; ln -s real d/sub", "--follow", "moved d/real/a\nmoved d/sub/a\n"),
        ("mv d elsewhere; ln -s elsewhere d; rm d/sub/a", "", "moved d/stays\nmissing d/sub/a\n"),
    ] {
        let sandbox = scrubbed(&["stays", "sub/a"]);
        sandbox.shell(script).ok();
        assert_eq!(scrub(&sandbox, flags).ok(), expected);
        assert_eq!(scrub(&sandbox, flags).ok(), "");
    }
}

#[cfg(unix)]
#[test]
fn what_cannot_be_looked_at_is_not_missing() {
    let sandbox = scrubbed(&["closed/a", "stays"]);
    share_state(&sandbox);
    sandbox.shell("chmod 0 d/closed").ok();
    assert_eq!(sandbox.unprivileged_mtac("scrub d").run().exits(1).out(), "ok d/stays\n");
}

#[test]
fn a_bare_mount_point_is_an_error_after_its_parent_was_scrubbed() {
    let sandbox = scrubbed(&["disk/a", "stays"]);
    remove(&sandbox, "d/disk/a");
    assert_eq!(scrub(&sandbox, "").ok(), "missing d/disk/a\n");
    sandbox.mtac("scrub d/disk").run().exits(2).says("the one file remembered here is gone");
    sandbox.write("d/disk/a", "disk/a");
    sandbox.mtac("scrub d/disk").ok();
}

#[test]
fn a_disk_that_is_back_outweighs_the_stray_file_that_it_hides() {
    let sandbox = scrubbed(&["disk/a", "disk/b", "stays"]);
    let swap = |away: &str, back: &str| {
        rename(&sandbox, "d/disk", away);
        rename(&sandbox, back, "d/disk");
    };
    sandbox.write("bare/stray", "written meanwhile");
    swap("unmounted", "bare");
    assert_eq!(scrub(&sandbox, "").ok(), "new d/disk/stray\nmissing d/disk/a\nmissing d/disk/b\n");
    swap("bare", "unmounted");
    assert_eq!(sandbox.mtac("scrub --quiet d/disk").ok(), "missing d/disk/stray\n");
    swap("unmounted", "bare");
    sandbox.mtac("scrub d/disk").run().exits(2).says("all 2 files remembered here are gone");
}

#[test]
fn a_file_that_was_away_while_a_copy_appeared_is_still_judged() {
    for (keeps_mtime, was_damaged, is_unmounted) in
        [(false, false, false), (true, true, false), (true, false, true)]
    {
        let sandbox = scrubbed(&["disk/sub/a", "stays"]);
        if keeps_mtime {
            copy(&sandbox, "d/disk/sub/a", "a");
        } else {
            sandbox.write("a", "disk/sub/a");
        }
        if was_damaged {
            rot(&sandbox, "d/disk/sub/a");
            scrub(&sandbox, "").exits(1);
        }
        rename(&sandbox, "a", "d/a");
        rename(&sandbox, "d/disk", "away");
        if is_unmounted {
            fs::create_dir(sandbox.path("d/disk")).unwrap();
        }
        assert_eq!([0; 2].map(|_| scrub(&sandbox, "").ok()), ["moved d/a\n", ""]);
        assert_eq!(sandbox.mtac("scrub --list d").ok().lines().count(), 2);
        copy(&sandbox, "d/a", "d/another");
        assert_eq!(scrub(&sandbox, "").ok(), "new d/another\n");
        let _ = fs::remove_dir(sandbox.path("d/disk"));
        rename(&sandbox, "away", "d/disk");
        if !was_damaged {
            rot(&sandbox, "d/disk/sub/a");
        }
        assert_eq!(scrub(&sandbox, "").exits(1).out(), "suspect d/disk/sub/a\n");
    }
}

#[cfg(unix)]
#[test]
fn what_lies_behind_a_followed_link_is_listed_and_missed() {
    let sandbox = Sandbox::new();
    let files = "mkdir d far; for f in a b c; do echo $f > far/$f; done; echo one > one; touch -d 2020-01-01 far/a";
    sandbox.shell(&format!("{files}; ln -s ../far ../one d")).ok();
    scrub(&sandbox, "--follow").ok();
    assert_eq!(
        sandbox.mtac("scrub --follow --list d").ok(),
        sandbox.shell("sha256sum d/far/* d/one").ok()
    );
    sandbox.shell("cp -p far/a far/z; rm far/a far/b one").ok();
    rot(&sandbox, "far/z");
    let expected = "suspect d/far/z\nmissing d/far/b\nmissing d/one\n";
    assert_eq!(scrub(&sandbox, "--follow").exits(1).out(), expected);
    rename(&sandbox, "far", "unmounted");
    assert_eq!(scrub(&sandbox, "--follow").ok(), "missing d/far/c\nmissing d/far/z\n");
}

#[cfg(unix)]
#[test]
fn a_list_has_what_a_scrub_reads_through_links() {
    let sandbox = scrubbed(&["current", "store/a"]);
    sandbox.shell("echo other > far; ln -sf ../far d/current; ln -s store d/view").ok();
    let options = "--follow --exclude store";
    scrub(&sandbox, options).ok();
    let expected = sandbox.shell("sha256sum d/current d/view/a").ok();
    assert_eq!(sandbox.mtac(&format!("scrub --list {options} d")).ok(), expected);
}
