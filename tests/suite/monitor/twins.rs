//! One disk in the place of another, whose file has the same inode number, size and times.

use crate::support::{Mount, Run, Sandbox};

/// Mounts `a` and `b`, and links `dir` to the first. Their logs differ in the first byte alone.
fn with_twins(sandbox: &Sandbox) -> Option<[Mount; 2]> {
    let mount = |dir: &str| {
        let times = "ctime @1700000000\nsif d/a.log ctime_extra 4\nsif d/a.log mtime @1700000000";
        let script = format!(
            "mkdir -p src/d; (echo {dir}; seq 400000) > src/d/a.log; mkfs.ext4 -q -I 256 -d src {dir}.img 16M
             echo 'sif d/a.log {times}' | debugfs -w {dir}.img; mount -o loop {dir}.img {dir}"
        );
        Mount::new(sandbox, dir, &script)
    };
    let mounts = [mount("a")?, mount("b")?];
    let script = "ln -s a/d dir; stat -c '%i %s %y %z' ?/d/a.log | uniq | wc -l";
    assert_eq!(sandbox.shell(script).ok(), "1\n");
    Some(mounts)
}

fn digest(sandbox: &Sandbox, disk: &str) -> String {
    sandbox.shell(&format!("sha256sum {disk}/d/a.log")).ok()[..64].to_owned()
}

#[test]
fn a_watcher_reports_the_twin_as_modified() {
    for options in ["", "--volatile *.log", "--append-only *.log"] {
        let sandbox = Sandbox::new();
        let Some(_mounts) = with_twins(&sandbox) else { return };
        let mut watch = sandbox.mtac(&format!("watch --interval 20ms {options} dir")).start();
        let mut lines = watch.lines();
        assert!(lines.next().unwrap().starts_with(&format!("added {}", digest(&sandbox, "a"))));
        sandbox.shell("ln -s b/d new; mv -T new dir").ok();
        assert!(lines.next().unwrap().starts_with(&format!("modified {}", digest(&sandbox, "b"))));
    }
}

#[test]
fn checkpoints_and_results_are_not_the_twins() {
    let sandbox = Sandbox::new();
    let Some(_mounts) = with_twins(&sandbox) else { return };
    sandbox.mtac("watch --append-only *.log a/d").start().lines().next().unwrap();
    let list = format!("{}  a.log", digest(&sandbox, "a"));
    let diff = || sandbox.mtac("diff a/d - --append-only *.log --window 0").fed(&list).out();
    let run = || sandbox.mtac("run head -n 1 a/d/a.log").ok();
    assert_eq!([diff(), run()], ["", "a\n"]);
    sandbox.shell("umount a b; mount -o loop b.img a").ok();
    assert_eq!([diff(), run()], ["changed a.log\n", "b\n"]);
}
