//! `mtac git tidy`.

use std::fs::File;
use std::io::Write;

use mtac::git::Repository;
use rustix::pty::{self, OpenptFlags};

use super::merged::VERBS;
use crate::support::{Run, Sandbox};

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

#[test]
fn nothing_goes_without_consent() {
    let sandbox = clone_after(":");
    let list = sandbox.shell("echo squashed done at $(git rev-parse --short main)").ok();
    assert_eq!(sandbox.mtac("git tidy --dry-run --yes").ok(), list);
    assert_eq!(sandbox.mtac("git tidy").fed("y\n").exits(1).says("give --yes").out(), list);
    for (answer, left) in
        [("\n", "done main open"), ("no\n", "done main open"), ("y\n", "main open")]
    {
        let terminal = pty::openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY).unwrap();
        pty::grantpt(&terminal).and_then(|()| pty::unlockpt(&terminal)).unwrap();
        let name = pty::ptsname(&terminal, Vec::new()).unwrap().into_string().unwrap();
        let mut terminal = File::from(terminal);
        terminal.write_all(answer.as_bytes()).unwrap();
        sandbox.shell(&format!("$MTAC git tidy < {name}")).run().says("Delete this branch? [y/N]");
        assert_eq!(branches(&sandbox), left);
    }
    sandbox.mtac("git tidy").run().exits(0).says("No branch to delete");
}

#[test]
fn what_is_still_needed_stays() {
    let sandbox = clone_after(
        r#"for name in here linked rebasing applying bisecting release/1/x aliased undone; do land $name; done; undo HEAD; git push -q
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
    let ran = sandbox.mtac("git tidy --yes --keep release/* --keep none").run();
    ran.exits(0)
        .says("Keeping undone: reverted at")
        .says("Keeping fresh: it has no commit of its own");
    let kept = "alias aliased applying bisecting fetched fresh here linked main older open pulled rebasing release/1/x stacked undone unlogged";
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
