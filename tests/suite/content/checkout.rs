//! `mtac run --checkout`.

use super::run::{counted, runs};
use crate::support::{Run, Sandbox, has_programs};

const TAG: &str = "Signature: 8a477f597d28d172789f06886806bc55\n";

fn checkout() -> Sandbox {
    let sandbox = Sandbox::new();
    for name in [".venv/CACHEDIR.TAG", "env/CACHEDIR.TAG", "target/CACHEDIR.TAG", "../tag"] {
        sandbox.write(name, TAG);
    }
    let script = "git init -q; mkdir -p src/__pycache__ env/conda-meta untagged
                  touch src/a.py pyproject.toml .env .venv/pyvenv.cfg untagged/CACHEDIR.TAG
                  printf '.env\\n.venv\\nenv\\nout\\ntarget\\n__pycache__\\n' > .gitignore
                  git add .; git commit -qm one";
    sandbox.shell(script).ok();
    sandbox
}

#[test]
fn every_change_in_the_checkout_is_a_miss_wherever_the_command_runs() {
    let sandbox = checkout();
    let explain = |change: &str| {
        let script = format!("{change}; cd src; exec $MTAC run --explain --checkout true");
        sandbox.shell(&script).run().exits(0).err()
    };
    explain(":");
    for (change, file) in [
        ("echo 1 > src/a.py", "src/a.py"),
        ("echo 1 > pyproject.toml", "pyproject.toml"),
        ("echo 1 > .env", ".env"),
        ("echo 1 > .venv/package.py", ".venv/package.py"),
        ("echo 1 > env/package.py", "env/package.py"),
        ("echo 1 > untagged/a", "untagged/a"),
        ("git add src", ".git/index"),
        ("git commit -qm two", ".git/HEAD"),
        ("git switch -qc other", ".git/HEAD"),
        ("git init -q lib; touch lib/a", "lib/a"),
        ("git -C lib add a", "lib/.git/index"),
        ("git -C lib commit -qm one", "lib/.git/HEAD"),
    ] {
        let said = explain(change);
        assert!(
            said.starts_with("mtac: miss: changed since the last run: the checkout\n"),
            "{said}"
        );
        assert!(said.contains(&format!("/work/{file}\n")), "{change}: {said}");
    }
    for harmless in [
        "echo 1 > target/app; echo 1 > src/__pycache__/a.pyc; mkdir __pycache__",
        "rm -r target",
        "touch src/a.py; git status > /dev/null; git -C lib status > /dev/null",
        "git fetch -q . HEAD:refs/fetched; git gc -q",
    ] {
        assert!(explain(harmless).starts_with("mtac: hit"), "{harmless}");
    }
}

#[test]
fn a_tracked_file_counts_even_in_a_directory_that_looks_like_a_cache() {
    for repository in [".", "lib"] {
        let sandbox = checkout();
        let setup = format!(
            "git init -q {repository}; cd {repository}; mkdir -p data/__pycache__ data-2
             cp $OLDPWD/../tag data/CACHEDIR.TAG; touch data-2/a data/__pycache__/a data/b
             git add -f data data-2"
        );
        sandbox.shell(&setup).ok();
        let after = |change: &str| {
            let script =
                format!("(cd {repository}; {change}); $MTAC run --explain --checkout true");
            sandbox.shell(&script).run().exits(0).err()
        };
        after(":");
        assert!(after("echo 1 > data/untracked").starts_with("mtac: hit"));
        for (change, file) in [
            ("echo 1 > data/b", "data/b"),
            ("echo 1 > data/__pycache__/a", "data/__pycache__/a"),
            ("rm data/b", "data/b"),
        ] {
            let said = after(change);
            assert!(
                said.starts_with("mtac: miss") && said.ends_with(&format!("{file}\n")),
                "{said}"
            );
            assert!(after(":").starts_with("mtac: hit"));
        }
    }
}

#[test]
fn files_that_share_the_cache_directory_still_count() {
    for inputs in ["--checkout", "--input ."] {
        let sandbox = checkout();
        let options = format!("--cache-dir build {inputs}");
        for content in ["1", "1", "1", "2"] {
            sandbox.write("build/out", content);
            assert_eq!(counted(&sandbox, &options, "cat build/out").ok(), content);
        }
    }
}

#[test]
fn the_second_run_hits_although_the_first_made_a_cache_directory() {
    for script in [
        "mkdir -p __pycache__ .venv/__pycache__; date +%N > __pycache__/a.pyc",
        "if [ ! -d .cache ]; then mkdir new; cp ../tag new/CACHEDIR.TAG; mv new .cache; fi",
    ] {
        let sandbox = checkout();
        for _ in 0..2 {
            counted(&sandbox, "--checkout --cache-dir own-cache", script).ok();
        }
        assert_eq!(runs(&sandbox), 1, "{script}");
    }
}

#[test]
fn a_new_cache_directory_excuses_no_other_change() {
    for (script, why) in [
        ("mkdir __pycache__; touch out", "added ./out"),
        ("mkdir __pycache__; touch src/brief; rm src/brief", "came or went in ./src"),
        ("mkdir __pycache__; sleep 0.1; touch brief; rm brief", "came or went in .\n"),
        ("touch src/brief; rm src/brief; touch src/__pycache__/a", "came or went in ./src"),
        ("git rm -q --cached src/a.py", "changed ./.git/index"),
    ] {
        counted(&checkout(), "--explain --checkout", script).run().says("not stored").says(why);
    }
}

#[test]
fn make_runs_again_for_an_output_that_is_deleted_or_stale() {
    if !has_programs(&["make"]) {
        return;
    }
    let sandbox = checkout();
    sandbox.write("Makefile", "out: src/a.py\n\tcp src/a.py out\n");
    let make = || sandbox.mtac("run --explain --checkout make").run().exits(0).err();
    for change in ["echo 1 > src/a.py", "rm out", "echo 2 > src/a.py", "echo 1 > src/a.py"] {
        sandbox.shell(change).ok();
        assert!(make().starts_with("mtac: miss"), "{change}");
        assert_eq!(sandbox.read("out"), sandbox.read("src/a.py"));
        make();
        assert!(make().starts_with("mtac: hit"));
    }
}

#[test]
fn a_directory_that_is_left_out_is_not_covered() {
    let sandbox = checkout();
    let said = |options: &str, dir: &str| counted(&sandbox, options, "").arg(dir).run().err();
    assert!(said("--checkout", "target").ends_with("give --input target\n"));
    assert!(said("--checkout", "..").ends_with("give --input ..\n"));
    for (options, dir) in [("--checkout -i target", "target"), ("--checkout", ".venv")] {
        assert_eq!(said(options, dir), "");
    }
    sandbox.shell("cd target; $MTAC run --checkout true").run().says("give --input .\n");
}

#[test]
fn exclusions_start_from_the_top() {
    let sandbox = checkout();
    let run = || {
        let mut command = counted(&sandbox, "--checkout --exclude /runs --explain", "");
        command.current_dir(sandbox.path("src")).run().err()
    };
    sandbox.write("runs", "");
    run();
    assert!(run().starts_with("mtac: hit"));
}

#[test]
fn an_empty_checkout_a_worktree_and_a_hooks_index_work_and_no_checkout_is_an_error() {
    let sandbox = Sandbox::new();
    let run = |setup: &str| {
        let mut command = sandbox.shell(&format!("{setup}; $MTAC run --explain --checkout true"));
        command.env("GIT_CEILING_DIRECTORIES", sandbox.dir().parent().unwrap()).run()
    };
    run(":").exits(2).says("cannot find the checkout: not a git repository");
    run("git init -q").says("miss");
    run(":").says("hit");
    run("touch a; git add a; git commit -qm one; git worktree add -q ../other; cd ../other");
    run("cd ../other; git rm -q --cached a").says("changed ./.git/index");
    run("export GIT_INDEX_FILE=.git/partial; git add a").says("miss");
    run("export GIT_INDEX_FILE=.git/partial; git rm -q --cached a").says("changed ./.git/index");
}
