//! `--gitignore`, with `git ls-files` as the judge.

#[cfg(target_os = "linux")]
use crate::support::Mount;
use crate::support::{Run, Sandbox, rounds, utf16};

#[track_caller]
fn assert_agrees(sandbox: &Sandbox, dir: &str) {
    let judge = format!(
        "cd {dir}; git ls-files -z -co --exclude-standard | sort -z | xargs -0 -r sha256sum"
    );
    let found =
        sandbox.shell(&format!("cd {dir}; $MTAC hash --gitignore .")).ok().replace("  ./", "  ");
    assert_eq!(
        found,
        sandbox.shell(&judge).ok(),
        "{}",
        sandbox.shell("grep -r '' --include .gitignore . || :").ok()
    );
}

#[test]
fn random_patterns_leave_what_git_leaves() {
    let names =
        ["a", "b", "a.o", "B", "{a,b}", "#c", "1", "é x", "[a", "ab", "$a", "!a", "a ", " "];
    let parts = Vec::from_iter(
        r"a|b|*|*.o|**|{a,b}|\#c|[[:digit:]]|[!a]|?|é x|a*|a\|[a|[A-Z]|[]a]|[a-]|[b-a]|\[a|$a|\!a|a\ "
            .split('|')
            .chain(r"\ |***|**b|[[:space:]]|[[:blank:]]|[[:upper:]]|[[:no:]]|[^a]|??|\B|[B]|.|".split('|')),
    );
    for seed in 0..rounds(30, 1500) {
        let (sandbox, mut random) = (Sandbox::new(), fastrand::Rng::with_seed(seed.into()));
        let mut path = |from: &[&'static str], depth| {
            Vec::from_iter((0..random.usize(1..=depth)).map(|_| from[random.usize(..from.len())]))
                .join("/")
        };
        sandbox.shell("git init -q; mkdir a b").ok();
        for _ in 0..60 {
            let file = sandbox.path(path(&names, 3));
            // A name that is a file already cannot be a directory too.
            let _ = std::fs::create_dir_all(file.parent().unwrap())
                .and_then(|()| std::fs::write(&file, ""));
        }
        sandbox
            .shell("git ls-files -zo | sed -zn '1~7p' | xargs -0 git --literal-pathspecs add")
            .ok();
        for file in [".gitignore", "a/.gitignore", ".git/info/exclude", "../.config/git/ignore"] {
            let line = |_| {
                format!(
                    "{}{}{}\n",
                    path(&["", "", "!", "/", "!/"], 1),
                    path(&parts, 2),
                    path(&["", "", "/", " ", "\r"], 1)
                )
            };
            sandbox.write(file, String::from_iter((0..3).map(line)));
        }
        assert_agrees(&sandbox, ".");
    }
}

#[test]
fn subdirectories_worktrees_and_nested_repositories_have_gits_rules() {
    let sandbox = Sandbox::new();
    let script = "git init -q main; cd main; mkdir -p sub/out; touch sub/a.o sub/a.c sub/a.tmp sub/out/kept sub/out/x
                  printf '*.o\\nout/\\n' > .gitignore; echo '*.tmp' > ../mine; git config core.excludesFile $PWD/../mine
                  git add -f .gitignore sub/out/kept; git commit -qm one; echo local >> .git/info/exclude
                  git worktree add -q ../other; touch ../other/local ../other/new";
    sandbox.shell(script).ok();
    for dir in ["main", "main/sub", "other"] {
        assert_agrees(&sandbox, dir);
    }
    assert!(
        sandbox.mtac("hash --gitignore main/sub/out").ok().contains("out/x"),
        "a root is never left out"
    );
    sandbox.shell("git init -q main/inner; touch main/inner/a.o").ok();
    let list = sandbox.shell("cd main; $MTAC hash --gitignore .").ok();
    assert!(list.contains("inner/a.o") && !list.contains(".git/"), "{list}");
    let everything = sandbox.shell("cd main; $MTAC hash .").ok();
    sandbox.shell("rm main/sub/out/x main/sub/a.o").ok();
    assert_eq!(sandbox.mtac("diff --gitignore main -").fed(everything).ok(), "");
}

fn listed(sandbox: &Sandbox, words: &str) -> String {
    let list = sandbox.mtac(&format!("hash --gitignore {words}")).ok();
    Vec::from_iter(list.lines().map(|line| &line[66..])).join(" ")
}

#[test]
fn a_malformed_pattern_ignores_nothing() {
    let sandbox = Sandbox::new();
    sandbox.shell("git init -q; mkdir src; touch src/a [draft d").ok();
    sandbox.write(".gitignore", "src\\/\n[draft\n");
    assert_eq!(listed(&sandbox, "."), "./.gitignore ./[draft ./d ./src/a");
    assert_agrees(&sandbox, ".");
}

#[test]
fn a_file_of_patterns_in_any_bytes_is_cut_as_git_cuts_it() {
    let sandbox = Sandbox::new();
    sandbox.shell("git init -q; touch a a.o b.o").ok();
    for patterns in [
        &b"*.o\n!a.o\0rest\n"[..],
        b"*.o\n!a.o \0\n",
        b"a\0\n\0*\n!\0a\n",
        b"a\r\0\n",
        b"*.o\r\n!a.o\r",
        b"\xef\xbb\xbf*.o\n",
        b"\xef\xbb\xbf\xef\xbb\xbf*.o\n",
        b"\xff\xfe*.o\n",
        &utf16("*.o\r\na\r\n", u16::to_le_bytes),
        &utf16("*.o\r\na\r\n", u16::to_be_bytes),
    ] {
        sandbox.write(".gitignore", patterns);
        assert_agrees(&sandbox, ".");
    }
}

#[test]
fn a_linked_directory_is_judged_where_it_is() {
    let sandbox = Sandbox::new();
    let script = "git init -q; mkdir app lib out; ln -s ../lib ../out app
                  printf '*.json\\n!/lib/*.json\\n*.o\\n/out\\n' > .gitignore
                  touch lib/a.json lib/new.json lib/kept.o lib/x.o app/x.json out/made.o
                  git add -f app/lib app/out lib/a.json lib/kept.o";
    sandbox.shell(script).ok();
    assert_eq!(
        listed(&sandbox, "--follow app"),
        "app/lib/a.json app/lib/kept.o app/lib/new.json app/out/made.o"
    );
    for content in ["1", "2"] {
        sandbox.write("lib/a.json", content);
        assert_eq!(sandbox.mtac("run --gitignore -i app cat app/lib/a.json").ok(), content);
    }
    let list = sandbox.shell("cd app; $MTAC hash --follow --gitignore .").ok();
    sandbox.shell("rm lib/new.json").ok();
    let ran = sandbox.mtac("diff --follow --gitignore app -").fed(list);
    assert!(ran.exits(1).out().contains("lib/new.json"));
}

#[test]
fn a_named_directory_keeps_content_that_is_ignored_whole() {
    for (file, patterns, expected) in [
        (".gitignore", "/data/*", "data/a.o data/d/b"),
        (".gitignore", "/data/**\n!/data/a.o", "data/a.o data/d/b"),
        (".gitignore", "data", "data/a.o data/d/b"),
        ("data/.gitignore", "*", "data/.gitignore data/a.o data/d/b"),
        (".gitignore", "*.o", "data/d/b"),
        (".gitignore", "/data/d/*", "data/a.o"),
    ] {
        let sandbox = Sandbox::new();
        sandbox.shell("git init -q; mkdir -p data/d; touch data/a.o data/d/b").ok();
        sandbox.write(file, patterns);
        assert_eq!(listed(&sandbox, "data"), expected, "{patterns}");
        assert_agrees(&sandbox, ".");
    }
}

#[test]
fn a_tracked_file_stays_in_whatever_lies_between() {
    let sandbox = Sandbox::new();
    let script = "git init -q; mkdir -p out/d inner; echo out > .gitignore; touch out/d/a inner/a inner/b
                  git add -f out inner/a; git init -q inner; echo '*' | tee out/d/.gitignore > inner/.gitignore";
    sandbox.shell(script).ok();
    assert_eq!(listed(&sandbox, "."), "./.gitignore ./inner/a ./out/d/a");
    assert_eq!(listed(&sandbox, "out"), "out/d/a");
}

#[cfg(target_os = "linux")]
#[test]
fn a_tracked_file_stays_in_where_the_disk_spells_it_otherwise() {
    let sandbox = Sandbox::new();
    let make = "truncate -s 16M img; mkfs.ntfs -qFf img; lowntfs-3g -o ignore_case img m";
    let Some(_mount) = Mount::new(&sandbox, "m", make) else { return };
    // This driver lists every name in lower case.
    let script = "cd m; git init -q; mkdir Lib; touch Lib/a.o Lib/b.o; echo '*.o' > .gitignore
                  git update-index --add Lib/a.o";
    sandbox.shell(script).ok();
    for setting in ["true", "false"] {
        sandbox.shell(&format!("git -C m config core.ignoreCase {setting}")).ok();
        assert_eq!(listed(&sandbox, "m"), "m/.gitignore m/lib/a.o", "{setting}");
    }
}

#[test]
fn it_says_once_that_git_is_absent_or_refuses() {
    let sandbox = Sandbox::new();
    sandbox.shell("git init -q p; cd p; echo '*.o' > .gitignore; touch a.o b.o").ok();
    let check = |variable: &str, value: &str, why: &str| {
        let ran = sandbox.mtac("hash --gitignore p p").env(variable, value).run();
        assert_eq!(
            ran.exits(0).says("p: no file is taken as ignored").says(why).err().lines().count(),
            1
        );
        assert_eq!(ran.out().lines().count(), 6);
    };
    check("PATH", "/absent", "cannot run git");
    check("GIT_TEST_ASSUME_DIFFERENT_OWNER", "1", "dubious ownership");
    sandbox.write("p/.git/index", "not an index");
    check("UNUSED", "", "index");

    // Outside a checkout the patterns are all that there is.
    sandbox.shell("rm -r p/.git").ok();
    let ran = sandbox.mtac("hash --gitignore p").env("PATH", "/absent").run();
    assert_eq!((ran.ok().lines().count(), ran.err().as_str()), (1, ""));
}

#[test]
fn a_work_tree_whose_repository_is_elsewhere_loses_no_tracked_file() {
    let sandbox = Sandbox::new();
    let script = "git init -q --bare repo; mkdir -p tree/d; cd tree; echo '*.o' | tee .gitignore > d/.gitignore
                  touch a.o d/b.o; export GIT_DIR=../repo GIT_WORK_TREE=.; git add -f .
                  $MTAC hash --gitignore . > ../found; git ls-files | sed s,^,./, | xargs sha256sum | cmp - ../found";
    sandbox.shell(script).run().exits(0).says("no file is taken as ignored: GIT_DIR is set");
}

#[test]
fn a_name_of_tabs_can_be_taken_back_in() {
    let sandbox = Sandbox::new();
    sandbox.shell("git init -q; touch '\t' ' \t' '\t\t' a").ok();
    sandbox.write(".gitignore", "*\n!\t \n! \t\n!  \n");
    assert_agrees(&sandbox, ".");
}

#[test]
fn a_checkout_that_has_lost_its_head_loses_no_tracked_file() {
    let script = "git init -q; echo '*.o' > .gitignore; touch a.o; git add -f a.o; rm .git/HEAD
                  $MTAC hash --gitignore .";
    let ran = Sandbox::new().shell(script).run();
    assert!(
        ran.exits(0).says("no file is taken as ignored").out().contains("  ./a.o\n"),
        "{ran:?}"
    );
}

#[test]
fn patterns_that_only_the_index_has_can_keep_a_file() {
    let sandbox = Sandbox::new();
    let script = "git init -q; mkdir d; echo '*.log' > .gitignore; echo '!keep.log' > d/.gitignore; git add .
                  git update-index --skip-worktree d/.gitignore; rm d/.gitignore; touch a.log d/keep.log
                  git ls-files -o --exclude-standard; $MTAC hash --gitignore . | cut -c 67-";
    assert_eq!(sandbox.shell(script).ok(), "d/keep.log\n./.gitignore\n./d/keep.log\n");
}

#[test]
fn what_the_environments_repository_or_index_tracks_stays_in() {
    for variables in ["GIT_INDEX_FILE=$PWD/../index", "GIT_DIR=$PWD/../other GIT_WORK_TREE=$PWD/.."]
    {
        let script = format!(
            "git init -q; git init -q --bare ../other; mkdir d; echo '*.o' > .gitignore; touch a.o b.o c.o
             git add -f a.o; export {variables}; git update-index --add b.o; cd d
             $MTAC hash --gitignore .. | cut -c 70-"
        );
        assert_eq!(Sandbox::new().shell(&script).ok(), ".gitignore\na.o\nb.o\n", "{variables}");
    }
}

#[test]
fn a_hook_that_enters_a_subdirectory_keeps_the_patterns_above_it() {
    let script = "git init -q; mkdir d; echo '*.o' > .gitignore; touch d/a.c d/a.o; git add .
                  export GIT_DIR=$PWD/.git; cd d; $MTAC hash --gitignore . | cut -c 67-";
    assert_eq!(Sandbox::new().shell(script).ok(), "./a.c\n");
}
