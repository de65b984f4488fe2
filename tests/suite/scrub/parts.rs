//! Files that cross the edge of a scrub which covers only a part of the ledger.

use super::*;

/// Two scrubbed folders, whose files have different mtimes from `first` on.
fn folders(first: Duration) -> Sandbox {
    let names = ["one/a", "one/stays", "two/b", "two/stays"];
    let sandbox = scrubbed(&names);
    for (minutes, name) in (1..).zip(names) {
        set_mtime(&sandbox.path("d").join(name), UNIX_EPOCH + first + Duration::from_mins(minutes));
    }
    scrub(&sandbox, "").ok();
    sandbox
}

fn scrub_only(sandbox: &Sandbox, words: &str) -> Ran {
    sandbox.mtac(&format!("scrub --quiet {words}")).run()
}

#[test]
fn rot_is_found_in_a_copy_that_has_come_from_another_folder() {
    let whole = Duration::from_secs(MTIME.as_secs());
    for (first, to) in [(MTIME, "d/two/a"), (MTIME, "d/two/renamed"), (whole, "d/two/a")] {
        let sandbox = folders(first);
        copy(&sandbox, "d/one/a", to);
        remove(&sandbox, "d/one/a");
        rot(&sandbox, to);
        assert_eq!(scrub_only(&sandbox, "d/two").exits(1).out(), format!("suspect {to}\n"));
    }
}

#[cfg(unix)]
#[test]
fn an_emptied_file_stays_suspect_under_any_new_name_of_its_inode() {
    for is_link in [false, true] {
        let sandbox = folders(MTIME);
        // Only the birth time can show that an empty file is still in the same inode.
        if sandbox.path("d/one/a").metadata().unwrap().created().is_err() {
            return crate::support::skip("the file system has no birth times");
        }
        sandbox.write("d/one/a", "");
        assert_eq!(scrub(&sandbox, "").exits(1).out(), "suspect d/one/a\n");
        fs::hard_link(sandbox.path("d/one/a"), sandbox.path("d/two/a")).unwrap();
        if !is_link {
            remove(&sandbox, "d/one/a");
        }
        sandbox.write("d/two/unrelated", "");
        let found = scrub_only(&sandbox, "d/two").exits(1).out();
        assert_eq!(found, "suspect d/two/a\nnew d/two/unrelated\n");
        let good = Algorithm::Sha256.digest("one/a");
        assert_eq!(sandbox.mtac("scrub --list d/two/a").ok(), format!("{good}  d/two/a\n"));
        assert_eq!(scrub_only(&sandbox, "--accept d/two").ok(), "accepted d/two/a\n");
        assert_eq!(scrub_only(&sandbox, "d/two").ok(), "");
    }
}

#[test]
fn an_accepted_file_is_not_taken_for_the_damage_under_its_old_name() {
    let sandbox = folders(MTIME);
    rot(&sandbox, "d/one/a");
    scrub(&sandbox, "").exits(1);
    fs::rename(sandbox.path("d/one/a"), sandbox.path("d/two/a")).unwrap();
    assert_eq!(scrub_only(&sandbox, "--accept d/two").ok(), "accepted d/two/a\n");
    fs::rename(sandbox.path("d/two/a"), sandbox.path("d/two/renamed")).unwrap();
    set_mtime(&sandbox.path("d/two/renamed"), crate::support::days_ago(3));
    assert!(scrub_only(&sandbox, "d/two").ok().starts_with("moved d/two/"));
}

#[test]
fn a_swap_across_the_edge_loses_no_digest() {
    for (words, is_copy) in [("d/one", false), ("d/one", true), ("--exclude two d", false)] {
        for (rotten, status) in [("d/one/a", "suspect"), ("d/two/b", "moved")] {
            let sandbox = folders(MTIME);
            for (from, to) in [("d/one/a", "aside"), ("d/two/b", "d/one/a"), ("aside", "d/two/b")] {
                rename(&sandbox, from, to);
            }
            if is_copy {
                replace_with_copy(&sandbox);
            }
            rot(&sandbox, rotten);
            assert_eq!(
                scrub_only(&sandbox, words).out(),
                format!("{status} d/one/a\nmissing d/one/a\n")
            );
            scrub_only(&sandbox, "d/two");
            assert_eq!(
                scrub(&sandbox, "").exits(1).out(),
                format!("suspect {rotten}\n"),
                "{words}"
            );
        }
    }
}

#[test]
fn a_new_version_in_a_mirror_is_an_edit() {
    let sandbox = folders(MTIME);
    copy(&sandbox, "d/one/stays", "d/two/stays");
    sandbox.write("d/one/stays", "newer still");
    assert_eq!(scrub_only(&sandbox, "d/two").ok(), "edited d/two/stays\n");
}

#[test]
fn damage_that_was_put_aside_is_known_when_it_comes_back() {
    for is_restored in [true, false] {
        for back in ["d/one/a", "d/two/bad"] {
            let sandbox = folders(MTIME);
            rot(&sandbox, "d/one/a");
            scrub(&sandbox, "").exits(1);
            rename(&sandbox, "d/one/a", "aside");
            sandbox.write("d/one/a", if is_restored { "one/a" } else { "rewritten" });
            let said = if is_restored { "" } else { "edited d/one/a\n" };
            assert_eq!(scrub_only(&sandbox, "d/one").ok(), said);
            let listed = sandbox.mtac("scrub --list --json d/one/a").run().json_lines();
            assert_eq!(listed.len(), 1, "{listed:?}");

            rename(&sandbox, "aside", back);
            let lost = if !is_restored && back == "d/one/a" { "missing d/one/a\n" } else { "" };
            assert_eq!(scrub(&sandbox, "").exits(1).out(), format!("suspect {back}\n{lost}"));
            assert_eq!(scrub(&sandbox, "--accept").ok(), format!("accepted {back}\n"));
            assert_eq!(scrub(&sandbox, "").ok(), "");
        }
    }
}

#[test]
fn going_back_to_what_a_file_held_before_its_damage_is_an_edit() {
    let sandbox = folders(MTIME);
    rot(&sandbox, "d/one/a");
    scrub(&sandbox, "").exits(1);
    for content in ["rewritten", "one/a"] {
        sandbox.write("d/one/a", content);
        assert_eq!(scrub(&sandbox, "").ok(), "edited d/one/a\n");
    }
}

#[test]
fn rot_is_found_in_a_file_that_tar_has_brought_from_another_folder() {
    let sandbox = folders(MTIME);
    let mtime = UNIX_EPOCH + Duration::from_secs(MTIME.as_secs()) + Duration::from_mins(1);
    set_mtime(&sandbox.write("d/two/a", "!ne/a"), mtime);
    remove(&sandbox, "d/one/a");
    assert_eq!(scrub_only(&sandbox, "d/two").exits(1).out(), "suspect d/two/a\n");
}

#[test]
fn a_restored_file_is_judged_as_if_it_had_never_been_damaged() {
    let restored = || {
        let sandbox = folders(MTIME);
        copy(&sandbox, "d/one/a", "backup");
        rot(&sandbox, "d/one/a");
        scrub(&sandbox, "").exits(1);
        copy(&sandbox, "backup", "d/one/a");
        assert_eq!(scrub(&sandbox, "").ok(), "");
        sandbox
    };
    let sandbox = restored();
    copy(&sandbox, "backup", "d/one/alike");
    edit_keeping_mtime(&sandbox.path("d/one/alike"), "other");
    assert_eq!(scrub(&sandbox, "").ok(), "new d/one/alike\n");

    let sandbox = restored();
    copy(&sandbox, "backup", "d/two/renamed");
    edit_keeping_mtime(&sandbox.path("d/two/renamed"), "one");
    remove(&sandbox, "d/one/a");
    assert_eq!(scrub(&sandbox, "").exits(1).out(), "suspect d/two/renamed\n");

    let sandbox = restored();
    ["a", "stays"]
        .iter()
        .for_each(|name| rename(&sandbox, &format!("d/one/{name}"), &format!("d/{name}")));
    assert_eq!(scrub(&sandbox, "").ok(), "moved d/a\nmoved d/stays\n");
    assert_eq!(scrub_only(&sandbox, "d/one").ok(), "");
}
