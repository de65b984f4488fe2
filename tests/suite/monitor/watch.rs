//! `mtac watch`, as a real process.

use std::fs::{self, File};
use std::process::Command;
use std::time::Duration;

use mtac::hash::Hasher;
use mtac::monitor::{Event, Monitor};
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::support::{DEADLINE, Run, Running, Sandbox, set_mode, settle, wait_until};

/// Starts `command` with its output in the files `out` and `err`.
fn start(sandbox: &Sandbox, mut command: Command) -> Running {
    let [out, err] = ["out", "err"].map(|name| File::create(sandbox.path(name)).unwrap());
    Running::spawn(command.stdout(out).stderr(err))
}

#[track_caller]
fn wait_for(sandbox: &Sandbox, file: &str, text: &str) {
    wait_until(text, || String::from_utf8_lossy(&sandbox.read(file)).contains(text));
}

fn stop(mut watch: Running, signal: Signal) {
    watch.signal(signal);
    assert!(watch.wait().success());
}

fn lines(sandbox: &Sandbox, file: &str) -> Vec<String> {
    String::from_utf8(sandbox.read(file)).unwrap().lines().map(str::to_owned).collect()
}

#[test]
fn events_are_json_lines_and_a_signal_saves_the_digests() {
    for (flags, signal) in
        [("--interval 1h", Signal::TERM), ("--poll --interval 20ms", Signal::INT)]
    {
        let sandbox = Sandbox::new();
        sandbox.write("dir/a", "one");
        sandbox.write("dir/kept", "");
        settle();
        let watch = start(&sandbox, sandbox.mtac(&format!("watch --json {flags} dir")));
        wait_for(&sandbox, "out", "dir/kept");
        fs::rename(sandbox.write("new", "three"), sandbox.path("dir/a")).unwrap();
        wait_for(&sandbox, "out", "modified");
        fs::remove_file(sandbox.path("dir/a")).unwrap();
        wait_for(&sandbox, "out", "removed");
        stop(watch, signal);

        let event = |name, path, content: &str| {
            let digest = &sandbox.command("sha256sum").fed(content).ok()[..64];
            json!({ "event": name, "path": path, "digest": digest, "size": content.len() })
        };
        let events: Vec<Value> =
            lines(&sandbox, "out").iter().map(|line| line.parse().unwrap()).collect();
        let removed = json!({ "event": "removed", "path": "dir/a" });
        assert_eq!(
            events,
            [
                event("added", "dir/a", "one"),
                event("added", "dir/kept", ""),
                event("modified", "dir/a", "three"),
                removed
            ]
        );
        sandbox.mtac("hash --stats dir").run().says("files=1 cached=1");
    }
}

#[test]
fn a_directory_that_cannot_be_read_is_an_error_and_removes_nothing() {
    let sandbox = Sandbox::new();
    sandbox.write("dir/sub/file", "");
    sandbox.share_cache();
    let watch = start(&sandbox, sandbox.unprivileged_mtac("watch --interval 20ms dir"));
    wait_for(&sandbox, "out", "dir/sub/file");
    set_mode(&sandbox.path("dir/sub"), 0o000);
    wait_for(&sandbox, "err", "dir/sub: Permission denied");
    set_mode(&sandbox.path("dir/sub"), 0o755);
    fs::rename(sandbox.path("dir"), sandbox.path("unmounted")).unwrap();
    wait_for(&sandbox, "err", "dir: No such file");
    sandbox.write("unmounted/sub/later", "");
    fs::rename(sandbox.path("unmounted"), sandbox.path("dir")).unwrap();
    wait_for(&sandbox, "out", "dir/sub/later");
    stop(watch, Signal::TERM);
    assert_eq!(lines(&sandbox, "out").len(), 2, "{:?}", lines(&sandbox, "out"));
}

#[test]
fn a_root_that_goes_away_just_after_a_notification_removes_nothing() {
    let sandbox = Sandbox::new();
    sandbox.write("dir/sub/file", "");
    let watch = start(&sandbox, sandbox.mtac("watch --interval 1h dir"));
    wait_for(&sandbox, "out", "dir/sub/file");
    set_mode(&sandbox.path("dir/sub/file"), 0o600);
    fs::rename(sandbox.path("dir"), sandbox.path("unmounted")).unwrap();
    wait_for(&sandbox, "err", "dir: No such file");
    stop(watch, Signal::TERM);
    assert_eq!(lines(&sandbox, "out").len(), 1, "{:?}", lines(&sandbox, "out"));
}

#[test]
fn an_idle_scan_opens_no_file_and_writes_nothing() {
    if !crate::support::has_programs(&["strace"]) {
        return;
    }
    let sandbox = Sandbox::new();
    sandbox.write("dir/file", "text");
    settle();
    sandbox.mtac("hash dir").ok();
    let script =
        "exec strace -f -o log -e /^open,/^rename,/^mkdir $MTAC watch --poll --interval 10ms dir";
    let mut traced = sandbox.shell(script).start();
    let log = || fs::read_to_string(sandbox.path("log")).unwrap_or_default();
    wait_until("ten scans", || log().matches("O_DIRECTORY").count() > 10);
    let idle = log();
    // A closed pipe ends the watch, though it has nothing to say.
    traced.0.stdout = None;
    traced.wait();
    for unwanted in ["dir/file", "O_CREAT", "rename", "mkdir"] {
        assert!(!idle.contains(unwanted), "{unwanted} in {idle}");
    }
}

#[test]
fn a_slow_replica_stops_downloading_a_growing_file_and_converges_afterwards() {
    let sandbox = Sandbox::new();
    sandbox.write("server/feed.log", "");
    let watch = start(&sandbox, sandbox.mtac("watch --volatile *.log --window 1h server"));
    let appender = sandbox
        .shell("while test ! -e done; do echo entry >> server/feed.log; sleep 0.01; done")
        .start();

    // A replica fetches the newest version that the server has announced.
    let download = || {
        wait_for(&sandbox, "out", "feed.log\n");
        let announced: usize =
            lines(&sandbox, "out").last().unwrap().split(' ').nth(2).unwrap().parse().unwrap();
        sandbox.write("replica/feed.log", &sandbox.read("server/feed.log")[..announced]);
    };
    let is_needed = |flags| {
        let script = format!("(cd replica; sha256sum feed.log) | $MTAC diff server - {flags}");
        sandbox.shell(&script).run().out() == "changed feed.log\n"
    };
    download();
    for _ in 0..5 {
        let seen = lines(&sandbox, "out").len();
        wait_until("the file grows", || lines(&sandbox, "out").len() > seen);
        assert!(is_needed(""), "without the history, every round is a download");
        assert!(!is_needed("--volatile '*.log' --window 1h"));
    }

    sandbox.write("done", "");
    let mut appender = appender;
    appender.wait();
    wait_for(&sandbox, "out", &format!(" {} server", sandbox.read("server/feed.log").len()));
    wait_until("the window passes", || is_needed("--volatile '*.log' --window 200ms"));
    download();
    assert!(!is_needed("--volatile '*.log' --window 200ms"));
    assert_eq!(sandbox.read("replica/feed.log"), sandbox.read("server/feed.log"));
    stop(watch, Signal::TERM);
}

#[test]
fn notifications_move_with_a_root_that_is_a_link() {
    let sandbox = Sandbox::new();
    sandbox.shell("mkdir one two; touch one/a two/b; ln -s one root").ok();
    let (sender, events) = std::sync::mpsc::channel();
    let builder = Monitor::builder(&Hasher::new())
        .dir(sandbox.path("root"))
        .interval(Duration::from_hours(1));
    let monitor = builder.start(move |event| _ = sender.send(event)).unwrap();
    let wait_for = |is_it: &dyn Fn(&Event) -> bool| {
        while !is_it(&events.recv_timeout(DEADLINE).unwrap()) {}
    };
    wait_for(&|event| matches!(event, Event::Scanned));
    sandbox.shell("ln -sfn two root").ok();
    monitor.rescan();
    wait_for(&|event| matches!(event, Event::Scanned));
    sandbox.write("two/later", "");
    wait_for(&|event| matches!(event, Event::Added(path, _) if path.ends_with("root/later")));
}

#[test]
fn links_that_are_swapped_as_mounted_configuration_is_are_followed() {
    let sandbox = Sandbox::new();
    sandbox.shell("mkdir -p dir/..1 far; cd dir; echo > ..1/conf; ln -s ..1 ..data; ln -s ..data/conf ../far .").ok();
    let watch = start(&sandbox, sandbox.mtac("watch --follow --exclude ..* --interval 1h dir"));
    wait_for(&sandbox, "out", " 1 dir/conf");
    for size in 2..6 {
        let swap = format!(
            "cd dir; mkdir ..{size}; head -c {size} /dev/zero > ..{size}/conf
             ln -s ..{size} ..new; mv -T ..new ..data; rm -r ..{}",
            size - 1
        );
        sandbox.shell(&swap).ok();
        wait_for(&sandbox, "out", &format!(" {size} dir/conf"));
    }
    sandbox.write("dir/..5/conf", "in place");
    sandbox.write("far/file", "");
    wait_for(&sandbox, "out", " 8 dir/conf");
    wait_for(&sandbox, "out", " 0 dir/far/file");
    stop(watch, Signal::TERM);
    assert_eq!(lines(&sandbox, "err"), [""; 0]);
    sandbox
        .shell("(cd dir; sha256sum conf far/file) | $MTAC diff --follow --exclude '..*' dir -")
        .ok();
}

#[test]
fn a_reader_who_stalls_holds_up_neither_the_history_nor_a_signal() {
    let sandbox = Sandbox::new();
    // Far more lines than a pipe holds.
    (0..1000).for_each(|number| _ = sandbox.write(format!("dir/{number:0200}"), ""));
    let mut watch = sandbox.mtac("watch --volatile *.log dir").start();
    let history = mtac::monitor::History::builder().cache_dir(sandbox.cache()).build();
    for content in ["one", "two"] {
        let (path, digest) =
            (sandbox.write("dir/a.log", content), mtac::hash::Algorithm::Sha256.digest(content));
        wait_until("the history has it", || history.accepts(&path, &digest));
    }
    watch.signal(Signal::TERM);
    assert!(watch.wait().success());
}
