//! Rot together with renames and copies.

use super::*;

fn sha256(content: &str) -> String {
    Algorithm::Sha256.digest(content).to_string()
}

#[test]
fn a_suspect_file_of_a_copy_stays_so_under_any_name() {
    for accepts in [false, true] {
        let sandbox = scrubbed(&["photo", "stays"]);
        replace_with_copy(&sandbox);
        rot(&sandbox, "d/photo");
        assert_eq!(scrub(&sandbox, "").exits(1).out(), "suspect d/photo\n");
        rename(&sandbox, "d/photo", "d/renamed");
        for _ in 0..2 {
            assert_eq!(scrub(&sandbox, "").exits(1).out(), "suspect d/renamed\n");
        }
        // Neither the inode nor the mtime is left to go by.
        sandbox.write("d/touched", sandbox.read("d/renamed"));
        remove(&sandbox, "d/renamed");
        assert_eq!(scrub(&sandbox, "").exits(1).out(), "suspect d/touched\n");
        if accepts {
            assert_eq!(scrub(&sandbox, "--accept").ok(), "accepted d/touched\n");
        } else {
            sandbox.write("d/touched", "photo");
        }
        assert_eq!(scrub(&sandbox, "").exits(0).err(), "ok=2\n");
    }
}

#[test]
fn a_copy_of_a_damaged_file_is_damaged() {
    let sandbox = scrubbed(&["photo"]);
    rot(&sandbox, "d/photo");
    scrub(&sandbox, "").exits(1);
    sandbox.write("backup/photo", sandbox.read("d/photo"));
    let found = &sandbox.mtac("scrub --json backup").run().exits(1).json_lines()[0];
    assert_eq!(found["expected"], sha256("photo"));
}

#[test]
fn rot_in_a_renamed_folder_of_a_copy_is_found() {
    for folder in ["other", "CAF\u{c9}", "cafe\u{301}"] {
        // Wine does not change a name's case alone.
        let folder =
            if crate::support::is_wine() { folder.replace("CAF", "KAF") } else { folder.into() };
        for bad in ["caf\u{e9}/!", "cut"] {
            let sandbox = scrubbed(&["caf\u{e9}/a", "caf\u{e9}/b", "caf\u{e9}/c"]);
            replace_with_copy(&sandbox);
            rename(&sandbox, "d/caf\u{e9}", &format!("d/{folder}"));
            edit_keeping_mtime(&sandbox.path(format!("d/{folder}/b")), bad);
            let expected =
                format!("moved d/{folder}/a\nsuspect d/{folder}/b\nmoved d/{folder}/c\n");
            assert_eq!(scrub(&sandbox, "").exits(1).out(), expected);
            assert_eq!(scrub(&sandbox, "").exits(1).err(), "ok=2 suspect=1\n");
        }
    }
}

#[test]
fn rot_is_found_when_the_root_itself_has_another_name() {
    for is_copy in [false, true] {
        let sandbox = scrubbed(&["a", "b"]);
        if is_copy {
            replace_with_copy(&sandbox);
        }
        rename(&sandbox, "d", "e");
        rot(&sandbox, "e/b");
        assert_eq!(sandbox.mtac("scrub e").run().exits(1).out(), "new e/a\nsuspect e/b\n");
    }
}

#[test]
fn renumbered_files_keep_their_digests() {
    for case in 0..24 {
        let (rotten, is_copy, is_dated) = (2 + case % 3, case / 3 % 2 == 1, case / 6 % 2 == 1);
        let (sandbox, flags) = (scrubbed(&["1", "2", "3"]), ["--json", "--json -a md5"][case / 12]);
        for number in (1..=3).filter(|_| is_dated) {
            set_mtime(
                &sandbox.path(format!("d/{number}")),
                UNIX_EPOCH + MTIME + Duration::from_mins(number),
            );
        }
        scrub(&sandbox, "").ok();
        if is_copy {
            replace_with_copy(&sandbox);
        }
        (1..=3).rev().for_each(|number| {
            rename(&sandbox, &format!("d/{number}"), &format!("d/{}", number + 1))
        });
        rot(&sandbox, &format!("d/{rotten}"));
        let found = scrub(&sandbox, flags).exits(1).json_lines();
        assert_eq!(found.len(), 3, "{found:?}");
        for (number, found) in (2..).zip(found) {
            assert_eq!(
                found["status"],
                if number == rotten { "suspect" } else { "moved" },
                "{case}"
            );
            assert_eq!(found["from"], format!("d/{}", number - 1));
            assert_eq!(found["expected"], sha256(&(number - 1).to_string()));
        }
        assert_eq!(scrub(&sandbox, "").exits(1).out(), format!("suspect d/{rotten}\n"));
    }
}

#[test]
fn healthy_files_of_one_mtime_can_swap_names() {
    for is_copy in [false, true] {
        let sandbox = scrubbed(&["a", "b"]);
        if is_copy {
            replace_with_copy(&sandbox);
        }
        for (from, to) in [("d/a", "aside"), ("d/b", "d/a"), ("aside", "d/b")] {
            rename(&sandbox, from, to);
        }
        assert_eq!(scrub(&sandbox, "").ok(), "moved d/a\nmoved d/b\n");
        assert_eq!(scrub(&sandbox, "").exits(0).err(), "ok=2\n");
    }
}

#[test]
fn rot_into_the_content_of_another_file_is_no_move() {
    let sandbox = scrubbed(&["a", "b", "c"]);
    edit_keeping_mtime(&sandbox.path("d/a"), "b");
    remove(&sandbox, "d/b");
    assert_eq!(scrub(&sandbox, "").exits(1).out(), "suspect d/a\nmissing d/b\n");
}

#[test]
fn a_backup_beside_a_file_hides_neither_an_edit_nor_rot() {
    let sandbox = scrubbed(&["a", "b"]);
    copy(&sandbox, "d/a", "d/a.old");
    copy(&sandbox, "d/b", "d/b.old");
    sandbox.write("d/a", "other");
    edit_keeping_mtime(&sandbox.path("d/b"), "");
    assert_eq!(
        scrub(&sandbox, "").exits(1).out(),
        "edited d/a\nnew d/a.old\nsuspect d/b\nnew d/b.old\n"
    );
}

#[test]
fn empty_files_have_only_moved_if_more_than_their_content_says_so() {
    let sandbox = scrubbed(&["stays"]);
    for name in ["d/gone", "d/renamed", "d/sub/kept"] {
        set_mtime(&sandbox.write(name, ""), UNIX_EPOCH + MTIME);
    }
    scrub(&sandbox, "").ok();
    sandbox.write("d/unrelated", "");
    remove(&sandbox, "d/gone");
    rename(&sandbox, "d/renamed", "d/to");
    assert_eq!(scrub(&sandbox, "").ok(), "moved d/to\nnew d/unrelated\nmissing d/gone\n");
    replace_with_copy(&sandbox);
    rename(&sandbox, "d/sub", "d/other");
    assert_eq!(scrub(&sandbox, "").ok(), "moved d/other/kept\n");
}

#[test]
fn files_of_one_size_that_are_written_every_hour_are_unrelated() {
    let sandbox = scrubbed(&["10", "stays"]);
    remove(&sandbox, "d/10");
    set_mtime(&sandbox.write("d/11", "11"), UNIX_EPOCH + MTIME + Duration::from_hours(1));
    assert_eq!(scrub(&sandbox, "").ok(), "new d/11\nmissing d/10\n");
}

#[test]
fn overlapping_roots_agree_on_a_file() {
    let sandbox = scrubbed(&["sub/a", "sub/b", "sub/gone"]);
    rename(&sandbox, "d/sub/a", "d/sub/c");
    remove(&sandbox, "d/sub/gone");
    assert_eq!(scrub(&sandbox, "d/sub").ok(), "moved d/sub/c\nmoved d/sub/c\nmissing d/sub/gone\n");
}

#[test]
fn damage_that_is_copied_before_a_scrub_sees_it_is_no_baseline() {
    for (to, is_renamed) in [("d/a", false), ("d/z", false), ("d/z", true), ("d/older", false)] {
        let sandbox = scrubbed(&["older", "photo", "stays"]);
        set_mtime(&sandbox.path("d/older"), UNIX_EPOCH + MTIME / 2);
        scrub(&sandbox, "").ok();
        rot(&sandbox, "d/photo");
        copy(&sandbox, "d/photo", to);
        let original = if is_renamed { "d/renamed" } else { "d/photo" };
        rename(&sandbox, "d/photo", original);
        assert_eq!(scrub(&sandbox, "").exits(1).out().matches("suspect ").count(), 2, "{to}");
        sandbox.write(original, "photo");
        assert_eq!(scrub(&sandbox, "").exits(1).out(), format!("suspect {to}\n"));
    }
}

#[test]
fn a_record_of_another_size_is_left_for_the_file_that_has_it() {
    let sandbox = scrubbed(&["1", "22", "333"]);
    for (from, to) in [("d/333", "d/4444"), ("d/22", "d/333"), ("d/1", "d/22")] {
        rename(&sandbox, from, to);
    }
    replace_with_copy(&sandbox);
    ["d/333", "d/4444"].into_iter().for_each(|name| rot(&sandbox, name));
    assert_eq!(scrub(&sandbox, "").exits(1).out(), "moved d/22\nsuspect d/333\nsuspect d/4444\n");
}

#[test]
fn a_renamed_file_is_known_by_its_inode_in_another_time_zone() {
    let sandbox = scrubbed(&["a", "stays"]);
    rot(&sandbox, "d/a");
    set_mtime(&sandbox.path("d/a"), UNIX_EPOCH + MTIME + Duration::from_hours(1));
    rename(&sandbox, "d/a", "d/b");
    assert_eq!(scrub(&sandbox, "").exits(1).out(), "suspect d/b\n");
}

#[test]
fn a_file_cut_to_nothing_is_no_empty_one_whose_name_it_takes() {
    let sandbox = scrubbed(&["a", "stays"]);
    sandbox.write("d/empty", "");
    scrub(&sandbox, "").ok();
    edit_keeping_mtime(&sandbox.path("d/a"), "");
    rename(&sandbox, "d/a", "d/empty");
    assert_eq!(scrub(&sandbox, "").exits(1).out(), "suspect d/empty\nmissing d/empty\n");
}

#[test]
fn two_files_with_the_same_damage_keep_their_own_digests() {
    let sandbox = scrubbed(&["a", "b", "stays"]);
    set_mtime(&sandbox.path("d/a"), UNIX_EPOCH + MTIME / 2);
    rot(&sandbox, "d/b");
    scrub(&sandbox, "").exits(1);
    rot(&sandbox, "d/a");
    rename(&sandbox, "d/b", "d/c");
    replace_with_copy(&sandbox);
    let found = scrub(&sandbox, "--json").exits(1).json_lines();
    let expected = Vec::from_iter(found.iter().map(|file| file["expected"].as_str().unwrap()));
    assert_eq!(expected, [sha256("a"), sha256("b")]);
}

#[test]
fn a_healthy_file_from_outside_is_no_damage_to_the_one_it_replaces() {
    let sandbox = scrubbed(&["one/a", "two/b", "two/stays"]);
    copy(&sandbox, "d/one/a", "aside");
    rename(&sandbox, "aside", "d/two/b");
    assert_eq!(sandbox.mtac("scrub --quiet d/two").ok(), "new d/two/b\nmissing d/two/b\n");
}

#[test]
fn a_file_that_a_healthy_copy_replaces_keeps_its_digest() {
    let sandbox = scrubbed(&["a", "b"]);
    copy(&sandbox, "d/a", "aside");
    rename(&sandbox, "aside", "d/b");
    assert_eq!(scrub(&sandbox, "").ok(), "new d/b\nmissing d/b\n");
    assert!(sandbox.mtac("scrub --list --json d/b").ok().contains(&sha256("b")));
}

#[test]
fn an_original_that_comes_back_after_a_coarser_copy_is_no_edit() {
    let sandbox = scrubbed(&["a"]);
    set_mtime(&sandbox.path("d/a"), UNIX_EPOCH + Duration::from_secs(MTIME.as_secs()));
    assert_eq!(scrub(&sandbox, "").ok(), "");
    rot(&sandbox, "d/a");
    set_mtime(&sandbox.path("d/a"), UNIX_EPOCH + MTIME);
    assert_eq!(scrub(&sandbox, "").exits(1).out(), "suspect d/a\n");
}

#[test]
fn a_copy_of_known_damage_is_not_taken_for_a_like_file_that_has_gone() {
    let sandbox = scrubbed(&["a", "b", "stays"]);
    rot(&sandbox, "d/a");
    scrub(&sandbox, "").exits(1);
    copy(&sandbox, "d/a", "d/copy");
    remove(&sandbox, "d/b");
    assert_eq!(scrub(&sandbox, "").exits(1).out(), "suspect d/a\nsuspect d/copy\nmissing d/b\n");
}
