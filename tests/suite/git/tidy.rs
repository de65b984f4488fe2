//! `mtac git tidy`.

use std::fs::File;
use std::io::{Read, Write};
use std::sync::{Arc, Mutex};
use std::thread;

use mtac::git::Repository;
use rustix::pty::{self, OpenptFlags};

use super::merged::VERBS;
use crate::support::{Mount, Run, Running, Sandbox, has_programs, wait_until};

/// A clone in which `land NAME` makes a branch that is pushed, and squashed on the remote.
fn clone_after(script: &str) -> Sandbox {
    let sandbox = Sandbox::new();
    let script = format!(
        r#"{VERBS}; git init -q -b main ../seed; (cd ../seed; put f $(seq 20)); git clone -q --bare ../seed ../remote; git clone -q ../remote .
        n=0; land() {{ n=$((n + 1)); on -b "$1"; put a$n 1; put b$n 1; git push -qu origin HEAD; on main; git merge -q --squash "$1"; git commit -qm $n; git push -q; }}
        land done; on -b open; put open 1; on main; {script}"#
    );
    sandbox.shell(&script).ok();
    sandbox
}

fn branches(sandbox: &Sandbox) -> String {
    sandbox
        .shell("git for-each-ref --format='%(refname:lstrip=2)' refs/heads | paste -sd ' '")
        .ok()
        .trim()
        .to_owned()
}

/// A terminal's keyboard and screen, and the path by which a program opens it.
fn open_terminal() -> (File, String) {
    let terminal = pty::openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY).unwrap();
    pty::grantpt(&terminal).and_then(|()| pty::unlockpt(&terminal)).unwrap();
    let name = pty::ptsname(&terminal, Vec::new()).unwrap().into_string().unwrap();
    (File::from(terminal), name)
}

#[test]
fn nothing_goes_without_consent() {
    let sandbox = clone_after(":");
    let list = sandbox.shell("echo squashed done at $(git rev-parse --short main)").ok();
    assert_eq!(sandbox.mtac("git tidy --dry-run --yes").ok(), list);
    assert_eq!(sandbox.mtac("git tidy").fed("y\n").exits(1).says("give --yes").out(), list);
    for (answer, left) in
        [("\n", "done main open"), ("no\n", "done main open"), ("y\n", "main open")]
    {
        let (mut terminal, name) = open_terminal();
        terminal.write_all(answer.as_bytes()).unwrap();
        sandbox.shell(&format!("$MTAC git tidy < {name}")).run().says("Delete this branch? [y/N]");
        assert_eq!(branches(&sandbox), left);
    }
    sandbox.mtac("git tidy").run().exits(0).says("No branch to delete");
}

#[test]
fn what_is_still_needed_stays() {
    let sandbox = clone_after(
        r#"for name in here linked rebasing applying bisecting demo/1/x aliased undone; do land $name; done; undo HEAD; git push -q
        on -b forward; put forward 1; on main; git merge -q forward; git push -q
        git branch fresh; git fetch -q origin main:fetched; git branch older main~2; git branch stacked done; git symbolic-ref refs/heads/alias refs/heads/aliased
        on -b pulled main~; git merge -q main; git -c core.logAllRefUpdates=false branch unlogged main~
        git branch review origin/done; git branch expired main~; git reflog expire --expire=all refs/heads/expired
        for name in linked rebasing applying bisecting; do git worktree add -q ../$name $name; done
        git -C ../rebasing rebase -q --exec false HEAD~ || :
        (cd ../applying; on --detach HEAD~2; put a5 clash; git rebase -q --apply HEAD applying || :)
        git -C ../bisecting bisect start HEAD HEAD~3; on here"#,
    );
    let remote = "git ls-remote origin; git for-each-ref refs/remotes";
    let before = sandbox.shell(remote).ok();
    let ran = sandbox.mtac("git tidy --yes --keep demo/* --keep none").run();
    ran.exits(0)
        .says("Keeping undone: reverted at")
        .says("Keeping fresh: it has no commit of its own");
    let kept = "alias aliased applying bisecting demo/1/x fetched fresh here linked main older open pulled rebasing stacked undone unlogged";
    assert_eq!(branches(&sandbox), kept);
    assert_eq!(sandbox.shell(remote).ok(), before);
}

#[test]
fn the_target_is_the_remotes_default_branch_and_is_kept_under_any_name() {
    let sandbox = clone_after(
        "on -b local; put local 1; on main; squash local; on -b ahead; put ahead 1; on --detach",
    );
    let listed = |words: &str| {
        let lines =
            sandbox.mtac(&format!("git tidy -n --json {words}")).run().exits(0).json_lines();
        let listed = lines.iter().filter(|line| line["action"] == "listed");
        Vec::from_iter(listed.map(|line| line["branch"].as_str().unwrap())).join(" ")
    };
    assert_eq!(
        [listed(""), listed("--into main"), listed("--into ahead")],
        ["done", "done local", "done local"]
    );
    sandbox
        .shell("git push -q origin main; git branch -m main trunk; git remote rename origin only")
        .ok();
    assert_eq!([listed(""), listed("--into only")], ["done local"; 2]);

    sandbox.shell("git tag trunk open").ok();
    sandbox.mtac("git tidy --yes --into trunk").run().exits(2).says("'trunk' is ambiguous");
    sandbox.shell("git remote set-head only -d").ok();
    sandbox
        .mtac("git tidy --yes")
        .run()
        .exits(2)
        .says("git remote set-head only --auto")
        .says("--into");
    sandbox.shell("git remote remove only").ok();
    sandbox.mtac("git tidy --yes").run().exits(2).says("give --into");
    sandbox.mtac("git tidy --yes --into ahead --keep [").run().exits(2).says("--keep");
    assert_eq!(branches(&sandbox), "ahead done local open trunk");
}

#[test]
fn the_printed_commands_bring_everything_back() {
    let sandbox = clone_after(
        r#"land 'a$(id>ran);'"'é"; land done.x; git config branch.done.description "$(printf -- '-two\n%%s lines')"
        git config --add branch.done.merge refs/heads/second; git update-ref refs/heads/-odd done"#,
    );
    let state = "git for-each-ref; git config --local --list | sort";
    let before = sandbox.shell(state).ok();
    let out = sandbox.mtac("git tidy --yes --keep done.x").ok();
    assert_eq!(branches(&sandbox), "done.x main open");
    let sections = sandbox.shell("git config --name-only --get-regexp '^branch.*remote'").ok();
    assert_eq!(sections, "branch.main.remote\nbranch.done.x.remote\n");
    for (_, command) in out.lines().filter_map(|line| line.split_once("To undo: ")) {
        sandbox.shell(command).ok();
    }
    assert_eq!(sandbox.shell(state).ok(), before);
    // The file has the same commands, of both runs, and they change nothing that is there again.
    sandbox.mtac("git tidy --yes").ok();
    assert_eq!(branches(&sandbox), "main open");
    assert_eq!(sandbox.shell(&format!("sh .git/mtac/tidy-undo; {state}")).ok(), before);
    assert_eq!(
        sandbox.shell("grep -c '^# 20.*Z, target origin/main at' .git/mtac/tidy-undo").ok(),
        "2\n"
    );
    assert!(!sandbox.path("ran").exists());
}

#[test]
fn a_branch_that_moved_or_came_into_use_meanwhile_is_left_alone() {
    let sandbox = clone_after("land moved; land taken");
    let repository = Repository::open(sandbox.dir()).unwrap();
    let plan = repository.tidy_plan(&repository.default_target().unwrap()).unwrap();
    sandbox.shell(&format!("{VERBS}; on moved; put more 1; on taken")).ok();
    let outcomes = repository.delete_branches(&plan).unwrap().into_iter();
    let outcomes = outcomes
        .map(|outcome| outcome.map_or_else(|error| error.to_string(), |_| "deleted".to_owned()));
    let expected = [
        "deleted",
        "it is the target",
        "it has moved since it was judged",
        "it has not landed",
        "it is in use in a worktree",
    ];
    assert_eq!(Vec::from_iter(outcomes), expected);
    assert_eq!(branches(&sandbox), "main moved open taken");
    assert_eq!(sandbox.shell("git config branch.moved.remote").ok(), "origin\n");
}

#[test]
fn a_bare_repositorys_head_stays() {
    let sandbox = clone_after("land head; git -C ../remote symbolic-ref HEAD refs/heads/head");
    sandbox.mtac("git -C ../remote tidy --yes --into main").run().exits(0).says("Keeping head");
    assert_eq!(sandbox.shell("git -C ../remote branch").ok(), "* head\n  main\n");
}

#[test]
fn nothing_goes_if_the_way_back_cannot_be_saved() {
    let sandbox = clone_after("touch .git/mtac");
    sandbox.mtac("git tidy --yes").run().exits(2).says("nothing was deleted").says(".git/mtac");
    assert_eq!(branches(&sandbox), "done main open");
}

#[test]
fn long_lived_and_configured_names_stay_and_the_target_is_named() {
    let sandbox = clone_after(
        "for name in develop release/1.x release-2 release-notes Staging demo/a/b v1 qa; do land $name; done
        git config --add mtac.keep 'demo/*  v[0-9]'; git config --global mtac.keep qa; git config column.ui always",
    );
    let target = sandbox.shell("echo Target: origin/main at $(git rev-parse --short main)").ok();
    for globs in ["a,b", "{a}"] {
        let script = format!("git config --add mtac.keep '{globs}'; $MTAC git tidy --yes");
        sandbox.shell(&script).run().exits(2).says(&format!("mtac.keep has '{globs}'"));
        sandbox.shell("git config --unset mtac.keep '[,{]'").ok();
    }
    let ran = sandbox.mtac("git tidy --yes").run();
    ran.exits(0).says("Keeping develop: its name is").says("Keeping qa: it matches mtac.keep");
    assert!(ran.err().starts_with(&target), "{}", ran.err());
    assert_eq!(branches(&sandbox), "demo/a/b develop main open qa release-2 release/1.x v1");
}

#[test]
fn keep_takes_globs_separated_by_spaces_as_the_setting_does() {
    let sandbox = clone_after("land demo/a; land v1");
    sandbox.mtac("git tidy --yes --keep").arg("demo/*  v[0-9]").ok();
    assert_eq!(branches(&sandbox), "demo/a main open v1");
}

#[test]
fn a_branch_that_has_gone_meanwhile_is_no_failure() {
    // The branch goes while it is being judged, or just before it is deleted.
    for moment in ["worktree", "update-ref"] {
        let sandbox = clone_after("land gone");
        let script = format!(
            r#"mkdir ../bin; git=$(command -v git)
            printf '#!/bin/sh\ncase "$*" in *{moment}*) %s update-ref -d refs/heads/gone;; esac\nexec %s "$@"\n' $git $git > ../bin/git
            chmod +x ../bin/git; PATH=$PWD/../bin:$PATH $MTAC git tidy --yes --json"#
        );
        let lines = sandbox.shell(&script).run().exits(0).says("gone has gone").json_lines();
        assert_eq!(Vec::from_iter(lines.iter().map(|line| &line["action"])), ["deleted", "gone"]);
        assert_eq!(branches(&sandbox), "main open");
    }
}

#[test]
fn a_person_sees_each_last_commit_and_chooses() {
    let sandbox = clone_after(
        r#"land odd; on odd; git commit -q --amend -m "$(printf 'red \033[31m\r end')"; on main; land third"#,
    );
    for (keys, status, left) in [
        ("q", 1, "done main odd open third"),
        ("a\r", 1, "done main odd open third"),
        ("j \r", 0, "main odd open"),
    ] {
        let (mut keyboard, name) = open_terminal();
        let (screen, mut output) =
            (Arc::new(Mutex::new(Vec::new())), keyboard.try_clone().unwrap());
        // A terminal that nobody has open cannot be read.
        let _held = rustix::fs::open(&name, rustix::fs::OFlags::NOCTTY, 0.into()).unwrap();
        let shown = screen.clone();
        thread::spawn(move || {
            let mut bytes = [0; 4096];
            while let Ok(len @ 1..) = output.read(&mut bytes) {
                shown.lock().unwrap().extend_from_slice(&bytes[..len]);
            }
        });
        let wait_for = |text: &str| {
            wait_until(text, || String::from_utf8_lossy(&screen.lock().unwrap()).contains(text))
        };
        let script = format!("$MTAC git tidy < {name} > {name} 2>&1");
        let mut tidy = Running::spawn(&mut sandbox.shell(&script));
        wait_for("Delete these 3 branches? [y/N, or c to choose]");
        wait_for("  2023-11-14  done b1\r\n");
        wait_for(r"2023-11-14  red \x1b[31m\r end");
        keyboard.write_all(b"c\n").unwrap();
        wait_for("[x] squashed third");
        keyboard.write_all(keys.as_bytes()).unwrap();
        assert_eq!((tidy.wait().code(), &*branches(&sandbox)), (Some(status), left));
        wait_for(if status == 0 { ".git/mtac/tidy-undo" } else { "nothing was deleted" });
    }
}

#[test]
fn names_are_compared_as_a_disk_that_ignores_case_does() {
    if !has_programs(&["mkfs.exfat", "mount.exfat-fuse"]) {
        return;
    }
    let sandbox = clone_after(
        "for name in Feature/one line été Demo/x Kept/y Other/one; do land $name; done; git config mtac.keep 'kept/*'",
    );
    let mount = "truncate -s 32M ../image; mkfs.exfat ../image; mount -t exfat-fuse -o loop ../image ../disk";
    let Some(_mount) = Mount::new(&sandbox, "../disk", mount) else { return };
    // The copy's `core.ignoreCase` is not set.
    let on_disk = |script: &str| sandbox.shell(&format!("cd ../disk; {script}")).run();
    on_disk(
        "cp -r ../work/.git .; git config core.fileMode false; git reset -q --hard; git branch feature/two origin/done; git checkout -q feature/two
        git branch other/two origin/done; git update-ref refs/remotes/origin/line main; git update-ref refs/heads/été main",
    )
    .ok();
    for into in ["Line", "Origin/LINE", "ÉTÉ"] {
        let list =
            on_disk(&format!("$MTAC git merged --into {into}; $MTAC git tidy -n --into {into}"))
                .ok();
        let target = into.rsplit('/').next().unwrap().to_lowercase();
        assert!(list.contains("Feature/one") && !list.contains("Feature/two"), "{list}");
        assert!(!list.contains(&target), "{list}");
    }
    on_disk("git tag line; $MTAC git tidy -n --into LINE").exits(2).says("is ambiguous");
    on_disk("$MTAC git tidy --yes --keep 'demo/*'").exits(0).says("Feature/two: it is in use");
    let left = on_disk(
        "git branch --format='%(refname:short)'; git config --get-regexp '^branch.other' || :",
    );
    assert_eq!(left.ok(), "Demo/x\nFeature/two\nKept/y\nmain\nopen\n");
}
