//! `mtac git merged`.

use super::patches::{Edit, Import};
use crate::support::{Run, Sandbox, rounds};

/// `put FILE TEXT…` commits those lines, `edit FILE SED` commits an edit, and `squash BRANCH` its work.
pub const VERBS: &str = r#"export GIT_CONFIG_COUNT=1 GIT_CONFIG_KEY_0=maintenance.auto GIT_CONFIG_VALUE_0=false
    commit() { head=; test ! -d .git || read head < .git/HEAD; git commit -q $2 -m "${head#ref: refs/heads/} $1"; }
    on() { git checkout -q "$@"; }
    put() { f=$1; shift; printf '%b\n' "$@" > $f; git add $f; commit $f; }
    edit() { sed -i "$2" $1; commit "$2" -a; }
    move() { git mv $1 $2; commit $2; }
    squash() { git merge -q --squash $1; git commit -qm "squash $1"; }
    undo() { git revert -n "$@"; git commit -qm 'take it back'; }"#;

/// A repository in which `topic` left `main`, and then each had its script run.
pub fn scene(topic: &str, main: &str) -> Sandbox {
    let sandbox = Sandbox::new();
    let script = format!(
        r"{VERBS}; git init -q -b main; put f $(seq 40); put twice $(seq 9) $(seq 9); put bin '\0' $(seq 20)
          git branch topic; put other moved on; on topic; {topic}; on main; {main}"
    );
    sandbox.shell(&script).ok();
    sandbox
}

pub const ONE: &str = "edit f s/^20/x/";
pub const TWO: &str = "edit f s/^20/x/; put new 1";

fn id(sandbox: &Sandbox, revision: &str) -> String {
    sandbox.command("git").args(["rev-parse", revision]).ok().trim().to_owned()
}

#[test]
fn a_branch_is_never_paired_with_its_own_ancestor() {
    let (mut import, remove) = (Import::new(), [Edit::Remove("ab")]);
    let removed = import.edit("main", 1, &remove);
    let mut base = import.commit("main", &[removed], import.trees[0].clone());
    // Dates that run backwards, for longer than git or we look ahead.
    for _ in 0..400 {
        import.clock -= 100;
        base = import.edit("main", base, &[Edit::Nothing]);
    }
    import.clock = 0;
    import.edit("topic", base, &remove);
    import.commit("main", &[base, removed], import.trees[0].clone());
    import.edit("behind", removed, &[Edit::Line("a b", 0, "x".into())]);
    let sandbox = import.finish("");
    sandbox.shell("git branch old behind~").ok();
    for (branches, expected) in
        [("topic", "unmerged topic\n"), ("old behind", "merged old\nunmerged behind\n")]
    {
        assert_eq!(sandbox.mtac(&format!("git merged {branches}")).ok(), expected);
    }
}

#[test]
fn no_attribute_driver_or_setting_has_a_say() {
    let setup = r#"echo '* merge=keep diff=keep' | tee .git/info/attributes ../attributes > .gitattributes
        git add .gitattributes; git commit -qm attributes
        for file in --local --global; do
          git config $file merge.keep.driver "touch $PWD/ran"; git config $file merge.default keep
          git config $file diff.keep.textconv "touch $PWD/ran; cat"; git config $file merge.renames false
          git config $file core.attributesFile $PWD/../attributes
        done"#;
    let merges = format!("{ONE}; on main; edit f 1d; on topic; git merge -q main -m sync");
    for (topic, main, expected) in [
        ("edit twice 5s/5/x/", "edit twice 14s/5/x/", "unmerged"),
        (ONE, "move f g; edit g 1d; squash topic", "contained"),
        (&merges, "git cherry-pick topic~1", "rebased"),
    ] {
        let sandbox = scene(topic, &format!("{main}; {setup}"));
        let mut mtac = sandbox.mtac("git merged topic");
        mtac.env("GIT_CONFIG_PARAMETERS", "'merge.renames=false'").env("GIT_ATTR_SOURCE", "main");
        assert_eq!(mtac.ok(), format!("{expected} topic\n"));
        assert!(!sandbox.path("ran").exists());
    }
}

#[test]
fn nothing_shadows_the_target() {
    let sandbox = scene(
        ONE,
        "git update-ref refs/remotes/origin/main main; git tag main topic; git branch origin/main topic",
    );
    for into in ["main", "origin/main", "main~0"] {
        let ran = sandbox.mtac(&format!("git merged --into {into} topic")).run();
        assert_eq!(ran.says("is ambiguous").ok(), "unmerged topic\n");
    }
    assert_eq!(sandbox.mtac("git merged topic").run().err(), "");
}

#[test]
fn the_list_is_safe_to_delete_from_on_a_feature_branch() {
    let sandbox = scene(
        ONE,
        "squash topic; git clone -q . clone; cd clone; git branch topic origin/topic
        put unpushed 1; on -b parent; put parent 1; on -b child; put child 1; git branch twin",
    );
    let ask = |words: &str| sandbox.mtac(&format!("git -C clone merged {words}")).run();
    let ran = ask("");
    let expected = "unmerged parent\nrebased topic\nunmerged twin\n";
    assert_eq!((ran.ok(), ran.err()), (expected.to_owned(), String::new()));
    assert_eq!(ask("main child").ok(), "unmerged main\nunmerged child\n");
    assert_eq!(ask("--into twin").ok(), "merged parent\nrebased topic\n");
    assert_eq!(ask("--into origin/topic").ok(), "unmerged parent\nunmerged twin\n");

    sandbox.shell("git -C clone remote set-head origin -d").ok();
    ask("").exits(2).says("git remote set-head origin --auto").says("give --into");
    sandbox.shell("git -C clone remote remove origin").ok();
    assert_eq!(ask("").ok(), "merged parent\nrebased topic\nmerged twin\n");

    // A bare clone's own HEAD is the remote's default branch, whatever a worktree has checked out.
    sandbox
        .shell("git clone -q --bare . bare; git -C bare worktree add -q -b new ../tree topic")
        .ok();
    assert_eq!(sandbox.mtac("git -C tree merged").ok(), "rebased topic\n");
}

#[test]
fn branches_are_judged_in_a_repository_that_is_bare() {
    let spy = r#"mkdir ../bin; git=$(command -v git)
        printf '#!/bin/sh\ntest -z "$GIT_DIR" || %s rev-parse --is-bare-repository >> %s\nexec %s "$@"\n' $git $PWD/bare $git > ../bin/git
        chmod +x ../bin/git; PATH=$PWD/../bin:$PATH $MTAC git merged; sort -u bare"#;
    assert_eq!(scene(TWO, "squash topic").shell(spy).ok(), "squashed topic\ntrue\n");
}

#[test]
fn other_users_cannot_read_what_merges_write() {
    let spy = r#"mkdir ../bin; git=$(command -v git)
        printf '#!/bin/sh\ntest -z "$GIT_DIR" || ls -ld "$GIT_DIR" >> %s\nexec %s "$@"\n' $PWD/modes $git > ../bin/git
        chmod +x ../bin/git; umask 022; PATH=$PWD/../bin:$PATH $MTAC git merged; cut -c -10 modes | sort -u"#;
    assert_eq!(scene(TWO, "squash topic").shell(spy).ok(), "squashed topic\ndrwx------\n");
}

#[test]
fn the_longest_chain_of_shared_clones_that_git_reads_is_judged() {
    let sandbox = scene(
        TWO,
        r#"squash topic; from=.
        for n in 1 2 3 4 5 'si"x'; do git clone -q --bare --shared "$from" "$n"; from=$n; done"#,
    );
    let ask = || sandbox.shell("rm -rf si*/cache; $MTAC git -C si* merged").ok();
    assert_eq!(ask(), "squashed topic\n");
    for alternates in ["# relative\n../../5/objects\n", "\"../../\\065/objects\""] {
        sandbox.write("si\"x/objects/info/alternates", alternates);
        assert_eq!(ask(), "squashed topic\n");
    }
}

#[test]
fn where_it_landed_and_the_reason_for_doubt_are_given() {
    let sandbox = scene(TWO, "git branch lower topic~; squash topic; put more 1; undo HEAD~");
    let (squash, undo) = (id(&sandbox, "main~2"), id(&sandbox, "main"));
    let ask = |words: &str| sandbox.mtac(&format!("git merged {words}")).run();
    let [landed, reverted] = ["main~", "main"]
        .map(|into| ask(&format!("--json --into {into} topic")).json_lines().remove(0));
    assert_eq!(
        [&landed["status"], &landed["landed"], &landed["upstream"][0]],
        ["squashed", &squash, &squash]
    );
    assert_eq!(
        [&reverted["status"], &reverted["doubt"], &reverted["reverted"]],
        ["unmerged", "reverted", &undo]
    );
    assert!(landed["doubt"].is_null() && reverted["landed"].is_null());
    let ran = ask("--verbose --into main~ lower");
    assert_eq!(ran.says(&format!("lower: landed at {squash}")).ok(), "contained lower\n");
    ask("--verbose topic").says(&format!("topic: reverted at {undo}"));

    sandbox.shell("git clone -q --bare --depth 2 --no-single-branch file://$PWD cut").ok();
    assert_eq!(ask("-C cut --json --into main~ topic").json_lines()[0]["doubt"], "shallow");
    sandbox.shell("git -C cut fetch -q --unshallow").ok();
    assert_eq!(ask("-C cut --into main~ topic").ok(), "squashed topic\n");
}

#[test]
fn a_broken_branch_does_not_end_the_listing() {
    let lose = "lose() { mv .git/objects/$(git rev-parse $1 | sed 's,..,&/,') .git/lost-$2; }";
    let sandbox = scene(TWO, &format!(
        "squash topic; {lose}; on -b no-parent; put a 1; put b 1; on -b no-tree main; put c 1; on -b no-blob topic~2; edit f s/^30/y/
         on main; edit f 's/^30/y/; 1d'; lose no-parent~ commit; lose no-tree^{{tree}} tree; lose no-blob:f blob
         printf '%040d\n' 1 > .git/refs/heads/dangling; echo junk > .git/refs/heads/junk"
    ));
    let found = sandbox.mtac("git merged --json").run().exits(0).json_lines();
    let found = found.iter().map(|line| {
        format!(
            "{} {}",
            line["branch"],
            line["doubt"].as_str().or(line["status"].as_str()).unwrap()
        )
    });
    let expected = r#""dangling" missing-objects, "no-blob" missing-objects, "no-parent" missing-objects, "no-tree" missing-objects, "topic" squashed"#;
    assert_eq!(Vec::from_iter(found).join(", "), expected);
    sandbox
        .shell("git hash-object -w --stdin")
        .fed((1..=40).map(|n| format!("{n}\n").replace("30", "y")).collect::<String>())
        .ok();
    assert_eq!(sandbox.mtac("git merged no-blob").ok(), "contained no-blob\n");
}

#[test]
fn a_git_that_cannot_merge_trees_merges_files() {
    let old = r#"mkdir ../bin; printf '#!/bin/sh\ncase "$*" in *version) echo git version 2.31.0;; *merge-tree*) exit 129;; *) exec %s "$@";; esac\n' $(command -v git) > ../bin/git; chmod +x ../bin/git"#;
    for (topic, main, expected) in [
        (TWO, "edit f 1d; squash topic; edit f s/x/z/", "squashed"),
        ("move bin moved; edit f s/^20/x/", "edit f 1d; git cherry-pick topic~2..topic", "rebased"),
        ("edit twice 5s/5/x/", "edit twice 14s/5/x/", "unmerged"),
        ("git rm -q f; git commit -qm gone", "move f g", "unmerged"),
    ] {
        let sandbox = scene(topic, &format!("{main}; {old}"));
        let status = sandbox.shell("PATH=$PWD/../bin:$PATH $MTAC git merged topic").ok();
        assert_eq!(status, format!("{expected} topic\n"), "{topic}; {main}");
    }
}

#[test]
fn every_branch_is_listed_and_a_tag_never_stands_in_for_one() {
    let mut import = Import::new();
    let edit = [Edit::Remove("ab")];
    import.edit("picked", 1, &edit);
    import.edit("é/open", 1, &[Edit::Remove("-x")]);
    import.edit("main", 1, &edit);
    let sandbox = import.finish("--bare");
    sandbox.shell("git tag é/open main").ok();
    assert_eq!(sandbox.mtac("git merged").ok(), "rebased picked\nunmerged é/open\n");
    assert_eq!(
        sandbox.mtac("git merged --into picked é/open main~").ok(),
        "unmerged é/open\nmerged main~\n"
    );
    let found = &sandbox.mtac("git merged --json picked").run().json_lines()[0];
    assert_eq!(found["upstream"][0], sandbox.shell("git rev-parse main").ok().trim());
    sandbox.mtac("git merged nothing").run().exits(2).says("'nothing' is not a known revision");
}

/// The model knows what was done with each branch, and `git cherry` must not be stricter than we are.
#[test]
fn random_branches_have_arrived_only_if_their_edits_have() {
    let mut statuses = String::new();
    for seed in 0..rounds(6, 200) {
        let (mut random, mut import, mut main) =
            (fastrand::Rng::with_seed(seed.into()), Import::new(), 1);
        let mut expected = Vec::new();
        for number in 0..8 {
            let mut edits = Vec::from_iter((0..3).map(|_| Edit::random(&mut random, true)));
            edits.push(Edit::Insert("a", 0, format!("only {number}")));
            let tip = edits
                .chunks(1)
                .fold(main, |tip, edit| import.edit(&format!("b{number}"), tip, edit));
            main = import.edit("main", main, &[Edit::Nothing]);
            let status = ["merged", "rebased", "squashed", "unmerged"][random.usize(..4)];
            if status == "unmerged" {
                edits[3] = edits[3].respaced();
            }
            main = match status {
                "merged" => import.commit("main", &[main, tip], import.trees[tip - 1].clone()),
                "squashed" => import.edit("main", main, &edits),
                _ => edits.chunks(1).fold(main, |tip, edit| import.edit("main", tip, edit)),
            };
            // Later branches may undo this one's edits.
            import.edit(&format!("after{number}"), main, &[Edit::Nothing]);
            expected.push(status);
        }
        let sandbox = import.finish(["", "--object-format=sha256"][seed as usize % 2]);
        let ask = |number| sandbox.mtac(&format!("git merged --into after{number} b{number}")).ok();
        let found = String::from_iter((0..8).map(ask));
        for ((number, line), expected) in found.lines().enumerate().zip(expected) {
            let is_rebased = line.starts_with("rebased");
            // A squash of one real edit is also a pick of it.
            // An edit may change nothing, and then its pick is another empty commit.
            let has_empty = || {
                sandbox
                    .shell(&format!("git log -4 --format=tformat:x --name-only b{number}"))
                    .ok()
                    .contains("x\nx\n")
            };
            assert!(
                line.starts_with(expected)
                    || (is_rebased && expected == "squashed")
                    || (expected == "rebased" && !line.starts_with("unmerged") && has_empty()),
                "seed {seed}: {line}, not {expected}"
            );
            assert!(
                !is_rebased
                    || !sandbox.shell(&format!("git cherry main b{number}")).ok().contains('+')
            );
        }
        statuses += &found;
    }
    assert!(["rebased", "squashed", "unmerged"].iter().all(|status| statuses.contains(status)));
}
