//! `mtac diff`.

use std::time::Duration;

use mtac::hash::Algorithm;
use mtac::monitor::History;

use crate::support::{Run, Sandbox, set_mode, utf16};

#[test]
fn diff_lists_what_is_missing_changed_and_extra() {
    let sandbox = Sandbox::new();
    let script = "mkdir -p dir/sub; cd dir; echo 1 > same; echo 2 > sub/edited; echo 3 > gone
                  sha256sum same gone > ../list; md5sum --tag ./sub/edited >> ../list";
    sandbox.shell(script).ok();
    assert_eq!(sandbox.mtac("diff dir list").ok(), "");
    sandbox.shell("cd dir; rm gone; echo 4 > sub/edited; touch 'a\nb'").ok();
    let expected = "missing a\\nb\nextra gone\nchanged sub/edited\n";
    assert_eq!(sandbox.mtac("diff dir list").run().exits(1).out(), expected);
    let list = String::from_utf8(sandbox.read("list")).unwrap().replace('\n', "\r\n");
    assert_eq!(sandbox.mtac("diff dir -").fed(utf16(&list, u16::to_le_bytes)).out(), expected);
    assert_eq!(sandbox.mtac("diff dir list --exclude a* --exclude sub --exclude gone").ok(), "");

    sandbox.mtac("diff dir -").fed("# fine\njunk\n").exits(2).says("line 2: not a checksum line");
    sandbox.mtac("diff absent list").run().exits(2).says("absent: No such file");
}

#[test]
fn paths_in_the_list_are_never_opened() {
    let sandbox = Sandbox::new();
    sandbox.write("dir/file", "");
    let outside = sandbox.write("outside", "");
    let list =
        sandbox.shell(&format!("cd dir; sha256sum file ../outside {}", outside.display())).ok();
    let expected = format!("extra ../outside\nextra {}\n", outside.display());
    assert_eq!(sandbox.mtac("diff dir - --volatile *").fed(&list).out(), expected);

    if !crate::support::has_programs(&["strace"]) {
        return;
    }
    sandbox.write("list", list);
    let log = sandbox
        .command("strace")
        .args(["-f", "-e", "%file", crate::support::MTAC, "diff", "dir", "list", "--volatile", "*"])
        .run()
        .err();
    assert!(log.contains("dir/file") && !log.contains("outside"), "{log}");
}

#[test]
fn an_unreadable_directory_is_an_error_and_its_files_are_not_extra() {
    let sandbox = Sandbox::new();
    sandbox.write("dir/closed/file", "");
    let list = sandbox.shell("cd dir; sha256sum closed/file").ok();
    set_mode(&sandbox.path("dir/closed"), 0o000);
    assert_eq!(
        sandbox
            .unprivileged_mtac("diff dir -")
            .fed(list)
            .exits(1)
            .says("dir/closed: Permission denied")
            .out(),
        ""
    );
}

#[test]
fn what_a_writer_records_keeps_only_volatile_files_in_sync() {
    let sandbox = Sandbox::new();
    let history =
        History::builder().window(Duration::from_hours(1)).cache_dir(sandbox.cache()).build();
    let mut lists = Vec::new();
    for content in ["1", "12", "123"] {
        for name in ["dir/a.log", "dir/b.txt"] {
            history
                .record(
                    sandbox.write(name, content),
                    &Algorithm::Sha256.digest(content),
                    content.len() as u64,
                )
                .unwrap();
        }
        lists.push(sandbox.shell("cd dir; sha256sum *").ok());
    }
    let diff = |flags, list: &str| {
        sandbox.mtac(&format!("diff dir - --volatile *.log {flags}")).fed(list).out()
    };
    assert_eq!(diff("--window 1h", &lists[0]), "changed b.txt\n");
    assert_eq!(diff("--window 0", &lists[0]), "changed a.log\nchanged b.txt\n");
    assert_eq!(diff("--window 0", &lists[2]), "");

    // The writer has died. What it last recorded must not count as current for good.
    sandbox.write("dir/a.log", "1234");
    assert_eq!(diff("--window 0", &lists[2]), "changed a.log\n");
}

#[test]
fn two_directories_are_compared_under_the_rules_of_the_first() {
    let sandbox = Sandbox::new();
    let script = "mkdir -p a/sub a/out; cd a; git init -q; echo 'out/\n*.o' > .gitignore
                  echo 1 > same; echo 2 > sub/edited; touch gone 'x\\y' out/x kept.o; git add -f kept.o
                  cd ..; cp -a a b";
    sandbox.shell(script).ok();
    assert_eq!(sandbox.mtac("diff a b").ok(), "");
    let script = "cd b; rm -r .git gone; echo 3 > sub/edited; touch -r ../a/sub/edited sub/edited
                  touch 'sub\\new' out/y";
    sandbox.shell(script).ok();
    let expected = "missing gone\nchanged sub/edited\nextra sub\\\\new\n";
    assert_eq!(sandbox.mtac("diff a b --gitignore").run().exits(1).out(), expected);
    let reversed = "extra gone\nmissing out/y\n";
    assert_eq!(sandbox.mtac("diff b a --exclude .git --exclude sub*").run().out(), reversed);

    set_mode(&sandbox.path("b/sub"), 0o000);
    let ran = sandbox.unprivileged_mtac("diff a b --exclude .git --exclude *new --exclude y").run();
    assert_eq!(ran.exits(1).says("b/sub: Permission denied").out(), "missing gone\n");
    sandbox.mtac("diff a/same b").run().exits(2).says("a/same: Not a directory");
}
