//! What has landed and what has not, case by case.

use super::merged::{ONE, TWO, scene};
use crate::support::Run;

/// The status of `topic`, which must be the same cold, warm, and carried along from commit to commit.
fn status_after(topic: &str, main: &str) -> String {
    let sandbox = scene(topic, main);
    let objects = sandbox.shell("git count-objects").ok();
    let [cold, warm] = [0; 2].map(|_| sandbox.mtac("git merged topic").ok());
    let follow = "rm -r .git/cache; for commit in $(git rev-list --first-parent --reverse main | tail -n +4); do
                    $MTAC git merged --into $commit topic; done | tail -n 1";
    assert_eq!([&warm, &sandbox.shell(follow).ok()], [&cold; 2], "{topic}; {main}");
    assert_eq!(objects, sandbox.shell("git count-objects").ok());
    cold.strip_suffix(" topic\n").unwrap().to_owned()
}

#[test]
fn work_that_has_arrived_is_recognised() {
    let merges_main = "edit f s/^20/x/; git checkout -q main; edit f s/^5/y/; git checkout -q topic; git merge -q main -m sync";
    for (topic, main, expected) in [
        (":", ":", "merged"),
        (TWO, "git merge -q topic -m merge", "merged"),
        (TWO, "edit f 1d; git cherry-pick topic~2..topic; edit f s/x/later/", "rebased"),
        ("git mv bin moved; chmod +x f; git commit -qam mv", "git cherry-pick topic", "rebased"),
        (merges_main, "git cherry-pick topic~1", "rebased"),
        (TWO, "edit f 1d; squash topic; edit f s/x/later/", "squashed"),
        (&format!("{merges_main}; put new 1"), "squash topic", "squashed"),
    ] {
        assert_eq!(status_after(topic, main), expected, "{topic}; {main}");
    }
}

#[test]
fn work_that_landed_in_another_way_is_found() {
    let empty = "git commit -q --allow-empty -m note";
    for (topic, main, expected) in [
        (ONE, "edit f s/^22/near/; squash topic; edit f s/x/later/", "contained"),
        (ONE, "put f $(seq 40) $(seq 15 25); squash topic; edit f s/x/later/", "contained"),
        (
            TWO,
            "on -b pull topic; edit f s/^30/y/; put more 1; on main; squash pull; edit f s/x/z/",
            "contained",
        ),
        (
            &format!("{TWO}; git branch lower; put top 1"),
            "squash lower; put between 1; squash topic; edit f s/x/z/",
            "contained",
        ),
        (
            TWO,
            "squash topic; edit f s/^30/y/; on topic; git merge -q main -m back; on main; edit f s/x/z/",
            "contained",
        ),
        (
            TWO,
            &format!("squash topic; on topic; git merge -q main -m back; {empty}; on main"),
            "contained",
        ),
        (ONE, "move f g; edit g 1d; move g h; squash topic; edit h s/x/z/", "contained"),
        ("move f g; edit g s/^20/x/", "edit f 1d; squash topic; edit g s/x/z/", "contained"),
        (&format!("{ONE}; {empty}; put new 1"), "git cherry-pick topic~2 topic", "contained"),
        (&format!("{ONE}; {empty}"), "git cherry-pick --allow-empty topic~1 topic", "rebased"),
        (&format!("{ONE}; {empty}"), &format!("git cherry-pick topic~1; {empty}2"), "squashed"),
        (
            TWO,
            "on -b side; git cherry-pick topic~2..topic; on main; put more 1; git merge -q side -m m",
            "rebased",
        ),
        (TWO, "git merge -q topic~1 -m lower; git cherry-pick topic", "rebased"),
        ("git rm -q f; git commit -qm gone", "put more 1; squash topic", "rebased"),
    ] {
        assert_eq!(status_after(topic, main), expected, "{topic}; {main}");
    }
}

#[test]
fn an_equal_commit_is_not_enough() {
    let side = "on -b side; git cherry-pick topic; on main";
    let blocks =
        |first: &str, second: &str| format!("put blocks {first} $(seq 9) {second} $(seq 9)");
    let from_blocks = format!(
        "on main; {}; on -B topic; edit blocks 25s/5/x/",
        blocks("$(seq 50 69)", "$(seq 80 99)")
    );
    for (topic, main) in [
        (ONE, &*format!("{side}; git merge -q --no-ff -s ours side -m m")),
        (ONE, &format!("{side}; edit f s/^20/y/; git merge -q -X ours side -m m")),
        (
            &from_blocks,
            &format!("{}; edit blocks 25s/5/x/", blocks("$(seq 80 99)", "$(seq 50 69)")),
        ),
        ("git commit -q --allow-empty -m one", "git commit -q --allow-empty -m another"),
        ("git commit -q --allow-empty -m one", "git cherry-pick --allow-empty topic"),
        ("git merge -q --no-ff main -m only", ":"),
        ("git rm -q f; git commit -qm gone", "move f g"),
        (&format!("{ONE}; git merge -q main -m sync; undo HEAD^"), "git cherry-pick topic~2"),
    ] {
        assert_eq!(status_after(topic, main), "unmerged", "{topic}; {main}");
    }
}

#[test]
fn work_that_was_taken_back_is_unmerged_until_it_is_restored() {
    let (revert, insert) = ("git revert --no-edit", "edit f '20a x'");
    let age = "for n in $(seq 17); do put later $n; done";
    let picks = "git cherry-pick topic~2..topic";
    let split = "sed -n 17,23p f > g; git add g; edit f 17,23d";
    let reverts_in_g =
        "sed -i s/x/20/ g; git commit -qam undo -m \"This reverts commit $(git rev-parse HEAD~).\"";
    let resolved = format!(
        "{revert} HEAD~ || {{ git checkout -q --theirs f; sed -i s/^21/w/ f; git commit -qa --no-edit; }}"
    );
    for (topic, main, is_landed) in [
        (TWO, &*format!("squash topic; {revert} HEAD"), false),
        (TWO, "squash topic; edit f 1d; undo HEAD~; edit f 1d", false),
        (
            TWO,
            "squash topic; git revert -n HEAD; sed -i s/^30/y/ f; git add f; put more else",
            false,
        ),
        (TWO, &format!("{picks}; undo HEAD~"), false),
        (TWO, &format!("{picks}; {revert} HEAD"), false),
        (
            "sed -i s/^20/x/ f; put new 1; git commit -qa --amend -m both; put top 1",
            &format!("{picks}; edit f s/x/20/; git rm -q new; git commit -qm rest"),
            false,
        ),
        (
            TWO,
            "squash topic; edit f s/x/20/; put more 1; git rm -q new; git commit -qm rest",
            false,
        ),
        (ONE, "squash topic; move f g; edit g s/x/20/", false),
        (ONE, &format!("squash topic; {split}; {reverts_in_g}"), false),
        (ONE, &format!("squash topic; {split}; {reverts_in_g}; {revert} HEAD"), true),
        (ONE, &format!("squash topic; {split}; edit g s/^21/w/"), true),
        (ONE, "squash topic; edit f 's/^19/v/; s/^21/w/'; edit f s/x/20/", false),
        (ONE, "squash topic; edit f s/x/y/; edit f s/y/20/", false),
        (insert, "squash topic; edit f s/^21/w/; edit f /x/d", false),
        (insert, "squash topic; edit f '/x/d; s/^21/w/'", false),
        ("edit f '20a x\\ny'", "squash topic; edit f /x/d; edit f s/^21/w/; edit f /y/d", false),
        (insert, &format!("squash topic; edit f 's/x/y/; s/^21/w/'; {resolved}"), false),
        ("edit twice 5s/5/x/", "squash topic; undo HEAD; edit twice 14s/5/x/", false),
        ("move f g", "squash topic; move g f", false),
        ("chmod +x f; git commit -qam mode", "squash topic; edit f 1d; undo HEAD~", false),
        ("edit bin s/^15/x/", "squash topic; undo HEAD", false),
        (
            TWO,
            "squash topic; on -b side; undo HEAD; on main; put more 1; git merge -q side -m m",
            false,
        ),
        (
            TWO,
            "squash topic; undo HEAD; on topic; git merge -q main -m back; git checkout -q main -- .; git rm -qf new; git commit -qa --amend -m back; on main",
            false,
        ),
        (TWO, "squash topic; undo HEAD; undo HEAD; undo HEAD", false),
        (TWO, "squash topic; undo HEAD; edit f 1d; undo HEAD~; edit f s/x/later/", true),
        (
            TWO,
            &format!("{picks}; edit new s/1/2/; {revert} HEAD~2; edit f 1d; {revert} HEAD~"),
            true,
        ),
        (TWO, &format!("{picks}; edit new s/1/2/; undo HEAD~2; undo HEAD"), true),
        (
            TWO,
            "squash topic; on -b side; undo HEAD; on main; git merge -q --no-ff -s ours side -m m",
            true,
        ),
        (insert, "squash topic; edit f 's/x/y/; 1d'", true),
        ("edit f '20a x\\ny'", "squash topic; edit f /x/d", true),
        (ONE, "squash topic; git rm -q f; git commit -qm gone", true),
        (&format!("{ONE}; put tmp 1; undo HEAD"), "git cherry-pick topic~3..topic", true),
        (TWO, &format!("squash topic; {age}; git revert -n HEAD~17; put log reverted"), false),
        (TWO, &format!("{picks}; edit f 1d; {age}; undo HEAD~19"), false),
        (
            TWO,
            "squash topic; edit f s/x/y/; git rm -q new; git commit -qm 'Revert \"squash topic\" (#2)'",
            false,
        ),
        (
            &format!("{TWO}; edit f s/x/y/; git branch lower; put top 1"),
            &format!(
                "squash lower; git show topic:top > top; git add top; git commit -qm top; {revert} HEAD~"
            ),
            false,
        ),
        (insert, &format!("squash topic; {age}; edit f '/x/d; s/^3/rewritten /'"), true),
        (TWO, "edit f s/^22/near/; squash topic; git rm -q new; git commit -qm unused", true),
        (
            &format!("{TWO}; put top 2"),
            "git cherry-pick topic~2; edit f s/^22/near/; squash topic; edit f s/x/20/",
            false,
        ),
        (
            TWO,
            "squash topic; on topic; git merge -q main -m back; put top 2; on main; squash topic; undo HEAD~",
            false,
        ),
        ("put new $(seq 50 70)", "squash topic; move new moved", true),
    ] {
        assert_eq!(status_after(topic, main) != "unmerged", is_landed, "{topic}; {main}");
    }
}

#[test]
fn undoing_any_commit_that_carried_the_work_undoes_it() {
    let revert = "git revert --no-edit";
    let age = "for n in $(seq 17); do put later $n; done";
    let again = "squash topic; undo HEAD; git cherry-pick topic~2..topic";
    let amid = "git cherry-pick -n topic~1; put other 1; git cherry-pick topic";
    let stack = format!("{TWO}; put more 1; git branch lower; put top 1; edit f s/^30/y/");
    for (topic, main, is_landed) in [
        (TWO, again, true),
        (TWO, &format!("{again}; {revert} HEAD"), false),
        (TWO, &format!("{again}; {age}; undo HEAD~18"), false),
        (TWO, &format!("{again}; undo HEAD; undo HEAD"), true),
        (TWO, &format!("{amid}; {age}"), true),
        (TWO, &format!("{amid}; {age}; {revert} HEAD~18"), false),
        (&stack, "squash lower; squash topic; undo HEAD", false),
        (&stack, "squash lower; squash topic; undo HEAD; undo HEAD", true),
        ("edit bin s/^15/x/", "edit bin s/^15/y/; edit bin s/^y/x/; put more 1; undo HEAD~", false),
    ] {
        assert_eq!(status_after(topic, main) != "unmerged", is_landed, "{topic}; {main}");
    }
}

#[test]
fn a_commit_that_takes_something_out_after_the_squash_must_land_too() {
    let remove = "git rm -q new; git commit -qm out";
    for retraction in [remove, "edit f /x/d", "edit f s/y/30/", "edit f s/x/z/; edit f /z/d"] {
        let topic = format!("edit f 's/^30/y/; 20a x'; put new 1; git branch sent; {retraction}");
        for (main, is_landed) in [
            ("squash sent", false),
            ("squash sent; edit f 1d", false),
            ("squash sent; move new moved; move f g", false),
            ("squash sent; put more 1; git cherry-pick sent..topic", true),
            (
                "squash sent; git cherry-pick -n sent..topic; git commit -qm out; git revert --no-edit HEAD",
                false,
            ),
            ("edit f s/^22/near/; squash topic", true),
        ] {
            assert_eq!(status_after(&topic, main) != "unmerged", is_landed, "{topic}; {main}");
        }
    }
}

#[test]
fn a_removal_has_not_landed_while_any_line_of_it_has_not() {
    let (adds, drops) = ("edit f '5a debug one\n30a debug two'", "edit f '5d; 30d'");
    for (slip, main, is_landed) in [
        (adds, "edit f '/one/a near'", false),
        (adds, "edit f 's/^5$/above/; s/^31/below/'", false),
        (adds, "edit f /two/d", false),
        (adds, "edit f /two/d; edit f 's/^6/near/; /one/d'", true),
        (drops, "edit f 's/^6/near/'", false),
        (drops, "edit f '/^4$/a 5'", false),
        (drops, "edit f '/^4$/a 5'; edit f 's/^29/near\\n30/'", true),
    ] {
        let topic = format!("put new 1; {slip}; git branch sent; undo HEAD");
        let main = format!("squash sent; {main}");
        assert_eq!(status_after(&topic, &main) != "unmerged", is_landed, "{topic}; {main}");
    }
}

#[test]
fn a_removal_must_land_however_the_addition_did() {
    for addition in ["edit f '5a debug'", "edit twice '1a debug'", "put debug 1"] {
        let topic = format!("{ONE}; {addition}; git branch sent; git revert --no-edit HEAD");
        let more = "on topic; edit f s/^35/more/; on main";
        for (main, is_landed) in [
            ("git cherry-pick sent~ sent".to_owned(), false),
            ("git cherry-pick sent~ sent; put more 1; git cherry-pick topic".to_owned(), true),
            ("git cherry-pick sent~".to_owned(), true),
            ("git cherry-pick sent~; for n in $(seq 20); do put more $n; done; git cherry-pick sent".to_owned(), true),
            (format!("squash sent; {more}; squash topic"), false),
            (format!("squash sent; git cherry-pick topic; {more}; squash topic"), true),
        ] {
            assert_eq!(status_after(&topic, &main) != "unmerged", is_landed, "{topic}; {main}");
        }
    }
}

#[test]
fn a_removal_that_the_branch_took_back_in_a_merge_need_not_land() {
    let topic = "edit f '20a x'; edit f /x/d; on main; edit f s/^5/y/; on topic
                 git merge -q --no-commit main; sed -i '30a x' f; git commit -qam sync";
    let main = "on -b pull topic; put more 1; on main; squash pull";
    assert_eq!(status_after(topic, main), "contained");
}

#[test]
fn a_revert_of_the_revert_must_bring_everything_back() {
    let topic = "edit f 's/^20/x/; s/^30/y/'; put new 1 2";
    for (dropped, is_landed) in [
        (":", true),
        ("git rm -qf new", false),
        ("echo 1 > new", false),
        ("git checkout -q HEAD f", false),
        ("sed -i s/y/30/ f", false),
    ] {
        let main = format!(
            "squash topic; git revert --no-edit HEAD; edit f 1d; git revert -n HEAD~; {dropped}
             git commit -qa --no-edit"
        );
        assert_eq!(status_after(topic, &main) != "unmerged", is_landed, "{dropped}");
    }
}

#[test]
fn any_doubt_is_unmerged() {
    let pick = "git cherry-pick topic~1";
    for (topic, main) in [
        ("edit f s/^20/x/; put new 1", pick),
        ("edit f 's/^20/ x/'", "edit f s/^20/x/"),
        (r"edit f 's/^20/x\r/'", "edit f s/^20/x/"),
        ("printf x >> f; git commit -qam x", "echo x >> f; git commit -qam x"),
        ("edit twice 5s/5/x/", "edit twice 14s/5/x/"),
        ("edit bin s/^15/x/", "edit bin s/^2$/y/; edit bin s/^15/x/"),
        ("chmod +x f; edit f s/^20/x/", "edit f s/^20/x/"),
        ("put ab 1", "echo 1 > 'a b'; git add .; git commit -qm x"),
        (
            "edit f s/^20/x/; edit f s/x/20/; edit f s/^20/x/; put new 1",
            "edit f s/^20/x/; edit f s/x/20/; put new 1",
        ),
        ("put new 1; git rm -q new; git commit -qm undo", "git commit -q --allow-empty -m nothing"),
        (
            "edit f s/^20/x/; git merge -q --no-commit main; echo evil > new; git add new; git commit -qm m",
            pick,
        ),
        ("edit f s/^20/x/; git merge -q -s ours main -m m", pick),
        ("git checkout -q --orphan new; git commit -qm root; git branch -M topic", ":"),
    ] {
        assert_eq!(status_after(topic, main), "unmerged", "{topic}; {main}");
    }
}
