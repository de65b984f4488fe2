//! `mtac git cherry`, with `git cherry` as the judge.

use super::patches::{Edit, Import};
use crate::support::{Run, Sandbox, rounds};

/// Three branches, whose edits upstream has picked, rebased, squashed, respaced or left.
fn random_history(seed: u32, init_options: &str) -> Sandbox {
    let (mut random, mut import, mut main) =
        (fastrand::Rng::with_seed(seed.into()), Import::new(), 1);
    for branch in ["b0", "b1", "b2"] {
        let edits = Vec::from_iter((0..6).map(|_| Edit::random(&mut random, seed % 4 == 3)));
        let mut tip = edits.chunks(1).fold(main, |tip, edit| import.edit(branch, tip, edit));
        for picked in edits.chunks(1 + random.usize(..4) / 3) {
            main = match random.u8(..6) {
                0 => import.edit("main", main, &[Edit::random(&mut random, false)]),
                1 => import.edit("main", main, &[picked[0].respaced()]),
                _ => import.edit("main", main, picked),
            };
            if random.u8(..16) == 0 {
                tip = import.commit(branch, &[tip, main], import.trees[tip - 1].clone());
            }
        }
    }
    import.finish(init_options)
}

/// Gives git's answer.
#[track_caller]
fn assert_agrees(sandbox: &Sandbox, setup: &str, words: &str) -> String {
    let [expected, cold, warm] = ["git", "$MTAC git", "$MTAC git"]
        .map(|git| sandbox.shell(&format!("{setup}; {git} cherry {words}")).ok());
    assert_eq!([&cold, &warm], [&expected; 2], "{setup}; cherry {words}");
    expected
}

#[test]
fn random_histories_give_what_git_gives() {
    let mut all = String::new();
    for seed in 0..rounds(12, 300) {
        let sandbox =
            random_history(seed, ["", "--bare", "--object-format=sha256"][seed as usize % 3]);
        for words in
            ["main b0", "-v main b1", "main b2 b2~2", "b0 main", "--verbose b1", "main main"]
        {
            all += &assert_agrees(&sandbox, &format!(": seed {seed}"), words);
        }
    }
    assert!(["\n- ", "\n+ "].iter().all(|sign| all.matches(sign).count() > 100));
}

#[test]
fn whatever_changes_gits_answer_changes_ours_and_nothing_else_does() {
    let mut import = Import::new();
    let edits = [Edit::Line("ab", 20, "x".into()), Edit::Line("dir/é", 3, "y".into())];
    edits.chunks(1).fold(1, |tip, edit| import.edit("topic", tip, edit));
    let main = import.edit("main", 1, &[Edit::Line("ab", 14, "elsewhere".into())]);
    edits.chunks(1).fold(main, |tip, edit| import.edit("main", tip, edit));
    let sandbox = import.finish("");
    sandbox.shell("git reset -q --hard; git branch -q -u topic").ok();
    let plain = assert_agrees(&sandbox, ":", "main topic");
    assert_eq!(plain.matches("- ").count(), 2);
    assert_agrees(&sandbox, ":", "");
    for setup in [
        "cd dir",
        "export GIT_DIFF_OPTS=-u9",
        "git config core.quotePath false; git config diff.noprefix true; git config color.ui always",
        "git config diff.context 9; git config diff.suppressBlankEmpty true; git config log.showSignature true",
        "echo 'ab -diff' > .gitattributes; git add .gitattributes; rm .gitattributes",
    ] {
        assert_eq!(assert_agrees(&sandbox, setup, "main topic"), plain);
    }
    for (setup, undo) in [
        ("echo 'ab -diff' > .gitattributes", "rm .gitattributes"),
        ("echo 'ab binary' > .git/info/attributes", "rm .git/info/attributes"),
        ("git replace -f main:ab main~2:ab", "git replace -d $(git replace -l)"),
        (
            "test -e .git/info/grafts || git rev-parse main main~3 | xargs > .git/info/grafts",
            "rm .git/info/grafts",
        ),
        ("git rev-parse topic > .git/shallow", "rm .git/shallow"),
    ] {
        sandbox.shell(setup).ok();
        assert_ne!(assert_agrees(&sandbox, ":", "main topic"), plain, "{setup}");
        sandbox.shell(undo).ok();
        assert_eq!(assert_agrees(&sandbox, ":", "main topic"), plain, "{undo}");
    }
    for setting in [
        "core.bigFileThreshold 1",
        "core.attributesFile $PWD/more",
        "i18n.logOutputEncoding latin1",
    ] {
        assert_agrees(
            &sandbox,
            &format!("echo '* -diff' > more; git config {setting}"),
            "-v main topic",
        );
    }
}

#[test]
fn a_submodule_counts_unless_git_ignores_it() {
    let sandbox = Sandbox::new();
    let script = r#"git init -q -b main; git commit -q --allow-empty -m base; git branch topic
        for at in 1:main 2:topic; do
          git checkout -q ${at#*:}; echo same > f; git add f
          git update-index --add --cacheinfo 160000,$(printf %040d ${at%:*}),sub; git commit -qm $at
        done"#;
    sandbox.shell(script).ok();
    let ignore = r#"printf '[submodule "s"]\npath = sub\nignore = all\n' > .gitmodules"#;
    assert_ne!(assert_agrees(&sandbox, ":", "main"), assert_agrees(&sandbox, ignore, "main"));
}

#[cfg(unix)]
#[test]
fn a_warm_run_diffs_only_commits_that_meet_and_a_read_only_repository_answers() {
    let mut import = Import::new();
    import.edit("topic", 1, &[Edit::Remove("ab")]);
    (0..200).fold(1, |tip, at| import.edit("main", tip, &[Edit::Insert("a", at, "x".into())]));
    let sandbox = import.finish("");
    let expected = sandbox
        .shell("git config --global safe.directory '*'; chmod -R a-w .git; git cherry main topic")
        .ok();
    assert_eq!(sandbox.unprivileged_mtac("git cherry main topic").ok(), expected);
    sandbox.shell("chmod -R u+w .git").ok();
    for (log, diffs) in [("cold", true), ("warm", false)] {
        assert_eq!(
            sandbox.mtac("git cherry main topic").env("GIT_TRACE", sandbox.path(log)).ok(),
            expected
        );
        assert_eq!(String::from_utf8(sandbox.read(log)).unwrap().contains("diff-tree"), diffs);
    }
    sandbox.mtac("git cherry -- --all").run().exits(2).says("'--all' is not a known revision");
    sandbox.mtac("git cherry").run().exits(2).says("upstream");
}

#[test]
fn ids_are_shortened_as_git_shortens_them() {
    let mut import = Import::new();
    // Enough commits that some share their first four digits.
    (0..600).fold(1, |tip, _| import.edit("topic", tip, &[Edit::Nothing]));
    let sandbox = import.finish("");
    for option in ["", "=0", "=-1", "=9", "=99", " -v", "=9 --no-abbrev", "=9 --abbrev=5"] {
        assert_agrees(
            &sandbox,
            "git config core.abbrev 12",
            &format!("--abbrev{option} main topic topic~3"),
        );
    }
    assert!(
        assert_agrees(&sandbox, ":", "--abbrev=4 main topic").lines().any(|line| line.len() > 6)
    );
}
