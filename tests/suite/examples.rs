//! The programs in `examples/`, which a plain `cargo test` builds.

use std::io::Write;
use std::path::Path;
use std::process::{Command, Stdio};

use crate::support::{MTAC, Run, Sandbox};

fn example(sandbox: &Sandbox, name: &str) -> Command {
    let program = Path::new(MTAC)
        .with_file_name("examples")
        .join(name)
        .with_extension(std::env::consts::EXE_EXTENSION);
    assert!(program.exists(), "run `cargo build --examples` first");
    let mut command = sandbox.command(program);
    // Where Windows has a program's own cache.
    command.env("LOCALAPPDATA", sandbox.cache());
    command
}

#[cfg(unix)]
#[test]
fn the_embedding_example_reads_each_blob_once() {
    let sandbox = Sandbox::new();
    sandbox.shell("git init -q; seq 3 > a; seq 4 > b; git add .; git commit -qm one").ok();
    assert_eq!(example(&sandbox, "embedding").ok(), "7 lines; 2 blobs read\n");
    sandbox.shell("seq 5 > b; git commit -qam two").ok();
    assert_eq!(example(&sandbox, "embedding").ok(), "8 lines; 1 blobs read\n");
}

#[cfg(unix)]
#[test]
fn the_changed_paths_example_reads_each_diff_once() {
    let sandbox = Sandbox::new();
    sandbox.shell("git init -q; touch a :b; git add .; git commit -qm one").ok();
    sandbox.shell("git commit -qm empty --allow-empty; echo > a; git commit -qam two").ok();
    for read in ["3 commits, 3 diffs read", "3 commits, 0 diffs read"] {
        assert_eq!(example(&sandbox, "changed_paths").run().says(read).ok(), "2 a\n1 :b\n");
    }
}

#[test]
fn changing_an_indirect_dependency_checks_exactly_its_dependents_again() {
    let sandbox = Sandbox::new();
    let files = [
        ("app", "import lib\nuse x"),
        ("lib", "import base"),
        ("base", "import util\ndefine x"),
        ("util", ""),
        ("other", "import util"),
    ];
    for (name, text) in files {
        sandbox.write(name, text);
    }
    let check = || example(&sandbox, "checker").args(files.map(|(name, _)| name)).ok();
    assert_eq!([check(), check()].map(|out| out.matches("checked").count()), [5, 0]);
    sandbox.write("base", "import util\ndefine y");
    let expected = "checked app: undefined [\"x\"]\nchecked lib: undefined []\nchecked base: undefined []\n\
                    cached util: undefined []\ncached other: undefined []\n";
    assert_eq!(check(), expected);
}

#[cfg(unix)]
#[test]
fn the_sync_service_lets_a_replica_keep_a_recent_log() {
    let sandbox = Sandbox::new();
    sandbox.shell("mkdir dir; cd dir; echo 1 > a.log; echo 1 > b; sha256sum * > ../list").ok();
    let mut service = example(&sandbox, "sync_service").arg("dir").stdin(Stdio::piped()).start();
    let mut lines = service.lines();
    assert!(lines.any(|line| line == "serving dir/a.log (2 bytes)"));
    sandbox.shell("echo 2 >> dir/b; echo 2 >> dir/a.log").ok();
    assert!(lines.any(|line| line == "serving dir/a.log (4 bytes)"));
    service.0.stdin.take().unwrap().write_all(b"list\n").unwrap();
    assert_eq!(
        Vec::from_iter(lines.filter(|line| !line.starts_with("serving"))),
        ["download b", "done"]
    );
}

#[test]
fn the_remember_example_computes_each_answer_once() {
    let sandbox = Sandbox::new();
    let run = |range: [&str; 2]| example(&sandbox, "remember").args(range).ok();
    assert_eq!(run(["10", "30"]), "computing\n10..30: 6 primes, the last is 29\n");
    assert_eq!(run(["10", "30"]), "10..30: 6 primes, the last is 29\n");
    assert_eq!(run(["24", "28"]), "computing\n24..28: 0 primes\n");
}
