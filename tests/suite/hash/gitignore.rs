//! `--gitignore`, with `git ls-files` as the judge.

use crate::support::{Run, Sandbox, rounds};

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
    let names = ["a", "b", "a.o", "B", "{a,b}", "#c", "1", "é x"];
    let parts =
        ["a", "b", "*", "*.o", "**", "{a,b}", r"\#c", "[[:digit:]]", "[!a]", "?", "é x", "a*"];
    for seed in 0..rounds(12, 400) {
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
