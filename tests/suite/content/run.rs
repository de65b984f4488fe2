//! `mtac run`.

use std::os::unix::process::ExitStatusExt;
use std::process::Command;

use mtac::content::MAX_OUTPUT_LEN;
use rustix::process::Signal;

use crate::support::{Run, Sandbox, has_programs, set_mode, settle, skip, wait_until};

/// Declares an input that never changes, since without any nothing is stored.
pub(super) const ANY_INPUT: &str = "--input /bin/sh";

/// `mtac run` of a shell script that counts its real runs.
pub(super) fn counted(sandbox: &Sandbox, options: &str, script: &str) -> Command {
    let mut command = sandbox.mtac(&format!("run {options} -- sh -c"));
    command.arg(format!("printf . >> ../runs; {script}"));
    command
}

pub(super) fn runs(sandbox: &Sandbox) -> usize {
    sandbox.read("../runs").len()
}

#[test]
fn a_replay_gives_both_streams_byte_for_byte() {
    let sandbox = Sandbox::new();
    let script = r"printf 'out\0\377'; printf 'err\n' >&2; seq 50000";
    let expected = sandbox.shell(script).run().0;
    for _ in 0..3 {
        assert_eq!(counted(&sandbox, ANY_INPUT, script).run().0, expected);
    }
    assert_eq!(runs(&sandbox), 1);
    counted(&sandbox, "--no-cache", script).ok();
    assert_eq!(runs(&sandbox), 2);
}

#[test]
fn each_part_of_the_key_causes_a_miss_that_is_explained() {
    let sandbox = Sandbox::new();
    sandbox.shell("mkdir src; touch src/a conf; printf '#!/bin/sh\\n' > tool; chmod +x tool").ok();
    let explain = |setup: &str, args: &str| {
        let script = format!(
            "{setup}; exec $MTAC run --explain -i src -i conf --exclude '*.tmp' --ignore-env OTHER ./tool {args}"
        );
        sandbox.shell(&script).run().exits(0).err()
    };
    assert!(explain(":", "").starts_with("mtac: miss: no earlier run"));
    for (change, part, files) in [
        ("echo 1 > src/a", "input src", &["changed src/a"][..]),
        ("mv src/a src/b", "input src", &["added src/b", "removed src/a"]),
        ("chmod a+x src/b", "input src", &["changed src/b"]),
        ("chmod u-x src/b", "input src", &["changed src/b"]),
        ("mv src/b real; ln -s ../real src/b", "input src", &["changed src/b"]),
        ("mkdir src/empty", "input src", &["added src/empty"]),
        (
            "(cd src; touch 1 2 3 4 5 6 7)",
            "input src",
            &[
                "added src/1",
                "added src/2",
                "added src/3",
                "added src/4",
                "added src/5",
                "and 2 more",
            ],
        ),
        ("echo 1 > conf", "input conf", &["changed conf"]),
        ("mv conf conf2; ln -s conf2 conf", "input conf", &["changed conf"]),
        ("echo : >> tool", "the executable", &["changed ./tool"]),
        ("export MODE=", "variable MODE", &[]),
        ("export MODE=fast", "variable MODE", &[]),
    ] {
        let files: String = files.iter().map(|line| format!("mtac:   {line}\n")).collect();
        assert_eq!(
            explain(change, ""),
            format!("mtac: miss: changed since the last run: {part}\n{files}"),
            "{change}"
        );
    }
    for harmless in [":", "touch src/b conf tool", "echo 1 > src/x.tmp", "export OTHER=1"] {
        assert!(explain(harmless, "").starts_with("mtac: hit"), "{harmless}");
    }
    for args in ["ab c", "a bc", "''"] {
        assert!(explain(":", args).ends_with("the arguments\n"), "{args}");
    }
    assert!(explain("cp -a . ../elsewhere; cd ../elsewhere", "").starts_with("mtac: miss"));
}

#[test]
fn a_failure_is_passed_on_and_never_cached() {
    let sandbox = Sandbox::new();
    for _ in 0..2 {
        assert_eq!(
            counted(&sandbox, ANY_INPUT, "echo partial; exit 7").run().exits(7).out(),
            "partial\n"
        );
        assert_eq!(
            counted(&sandbox, ANY_INPUT, "kill -USR1 $$").run().0.status.signal(),
            Some(libc::SIGUSR1)
        );
    }
    assert_eq!(runs(&sandbox), 4);
}

#[test]
fn output_streams_live_and_an_interrupted_run_is_not_stored() {
    let sandbox = Sandbox::new();
    for _ in 0..2 {
        // Bounded, so that the script cannot outlive a failed test for long.
        let script = "trap 'exit 0' TERM; sleep 0.2; echo started; for i in $(seq 3000); do sleep 0.02; done; exit 1";
        let mut run = counted(&sandbox, ANY_INPUT, script).start();
        let mut lines = run.lines();
        assert_eq!(lines.next().unwrap(), "started");
        run.signal(Signal::TERM);
        assert!(run.wait().success());
    }
    assert_eq!(runs(&sandbox), 2);
}

#[test]
fn arguments_reach_the_program_untouched() {
    let sandbox = Sandbox::new();
    let words = ["$(touch x)", "*", "a b;", "--input", ""];
    assert_eq!(
        sandbox.mtac("run printf [%s]").args(words).ok(),
        "[$(touch x)][*][a b;][--input][]"
    );
    assert!(!sandbox.path("x").exists());
}

#[test]
fn a_missing_input_or_program_is_an_error_that_names_it() {
    let sandbox = Sandbox::new();
    counted(&sandbox, "--input typo", "")
        .run()
        .exits(2)
        .says("typo: cannot use this input: No such file");
    counted(&sandbox, "--env A=1", "").run().exits(2).says("'A=1' is not the name of a variable");
    sandbox.mtac("run no-such-tool").run().exits(2).says("no-such-tool: command not found");
    assert!(!sandbox.path("../runs").exists());
}

#[test]
fn a_command_that_changes_its_input_is_not_stored() {
    let sandbox = Sandbox::new();
    for _ in 0..2 {
        sandbox.write("file", "untidy");
        counted(&sandbox, "--input file", "echo tidy > file").ok();
        assert_eq!(sandbox.read("file"), b"tidy\n");
    }
}

#[test]
fn output_past_the_limit_passes_through_in_bounded_memory() {
    let sandbox = Sandbox::new();
    let len = 20 * MAX_OUTPUT_LEN;
    let script = format!(
        "ulimit -d 131072; $MTAC run --explain {ANY_INPUT} head -c {len} /dev/zero | wc -c"
    );
    for _ in 0..2 {
        assert_eq!(sandbox.shell(&script).run().says("miss").ok().trim(), len.to_string());
    }
    let input = vec![b'x'; MAX_OUTPUT_LEN + 100];
    let ran = sandbox.mtac("run --explain --stdin wc -c").fed(&input);
    assert_eq!(ran.says("uncached").ok().trim(), input.len().to_string());
}

#[test]
fn a_read_only_or_full_cache_still_lets_the_command_run() {
    let sandbox = Sandbox::new();
    sandbox.share_cache();
    set_mode(&sandbox.cache(), 0o555);
    let read_only = sandbox.unprivileged_mtac("run -i /bin/sh echo ran").run();
    set_mode(&sandbox.cache(), 0o755);
    let full = sandbox.shell("ulimit -f 0; exec $MTAC run -i /bin/sh echo ran").run();
    for ran in [read_only, full] {
        assert_eq!((ran.ok(), ran.err()), ("ran\n".to_owned(), String::new()));
    }
    assert_eq!(sandbox.shell("find ../cache -type f -size +0 -o -name '.mtac-tmp*'").ok(), "");
}

#[test]
fn an_inherited_ignored_sigchld_does_no_harm() {
    let sandbox = Sandbox::new();
    let probe = sandbox.shell("env --ignore-signal=CHLD true").run();
    if !probe.0.status.success() {
        return skip("env cannot ignore a signal");
    }
    let ignoring = "env --ignore-signal=CHLD $MTAC";
    assert_eq!(sandbox.shell(&format!("{ignoring} run echo ran")).ok(), "ran\n");
    sandbox.shell(&format!("git init -q; {ignoring} git validity")).ok();
}

#[test]
fn the_same_program_in_another_place_is_another_command() {
    let sandbox = Sandbox::new();
    let script = r#"mkdir a b; printf '#!/bin/sh\nrealpath "$0"' | tee a/tool > b/tool; chmod +x ?/tool
                    for dir in a b; do ln -sfn $dir bin; $MTAC run -i /bin/sh bin/tool; done"#;
    assert!(sandbox.shell(script).ok().ends_with("/b/tool\n"));
}

#[test]
fn a_run_that_is_not_stored_says_why() {
    for (script, why) in [
        ("touch src/sub/brief; rm src/sub/brief", "came or went in src/sub"),
        ("ln -sf b src/link; ln -sf a src/link", "came or went in src"),
        ("ln -sf src/b top; ln -sf src/a top", "rewritten top"),
        ("echo a > src/a", "rewritten src/a"),
        ("echo tidy > src/a", "changed src/a"),
        ("touch made", "appeared during the run: made"),
        ("exit 1", "the command failed"),
        ("sleep 5 & true", "still holds its output"),
    ] {
        let sandbox = Sandbox::new();
        sandbox
            .shell(
                "mkdir -p src/sub; echo a > src/a; touch src/b; ln -s a src/link; ln -s src/a top",
            )
            .ok();
        counted(&sandbox, "--explain -i src -i top", script)
            .arg("made")
            .run()
            .says("not stored: ")
            .says(why);
        assert!(!sandbox.cache().join("v1").exists(), "{script}");
    }
}

#[test]
fn a_checkout_hits_once_its_ignored_directories_exist_and_after_a_fetch() {
    let sandbox = Sandbox::new();
    sandbox.shell("git init -q; echo build/ > .gitignore; git add .; git commit -qm one").ok();
    let run = || counted(&sandbox, "--gitignore -i .", "mkdir -p build; date +%N > build/$$").ok();
    (0..3).for_each(|_| _ = run());
    sandbox.shell("git fetch -q . HEAD:refs/other").ok();
    run();
    assert_eq!(runs(&sandbox), 2);
}

#[test]
fn a_process_left_behind_is_not_waited_for_and_loses_the_command_no_output() {
    let sandbox = Sandbox::new();
    // It can only end after mtac has, and its reader starts late.
    let script = "seq 30000; (for i in $(seq 3000); do test -e done && exit; echo x >&2; sleep 0.02; done; touch waited) &";
    let wrapped = "$MTAC run -i /bin/sh sh -c \"$SCRIPT\" | (sleep 0.4; wc -l); touch done";
    assert_eq!(sandbox.shell(wrapped).env("SCRIPT", script).ok(), "30000\n");
    assert!(!sandbox.path("waited").exists());
}

#[test]
fn a_script_without_an_interpreter_line_runs() {
    let sandbox = Sandbox::new();
    set_mode(&sandbox.write("script", "echo ran $1"), 0o755);
    assert_eq!(sandbox.mtac("run ./script it").ok(), sandbox.shell("env ./script it").ok());
}

#[test]
fn lines_of_both_streams_keep_their_order_in_one_place() {
    let sandbox = Sandbox::new();
    sandbox.write("s", "for i in $(seq 200); do echo $i; echo e$i >&2; done");
    for _ in 0..2 {
        assert_eq!(sandbox.shell("$MTAC run -i s sh s 2>&1").ok(), sandbox.shell("sh s 2>&1").ok());
        assert_eq!(sandbox.mtac("run -i s sh s").run().0, sandbox.shell("sh s").run().0);
    }
}

#[test]
fn a_crash_is_passed_on_without_a_core_of_our_own() {
    let script = "ulimit -c $(ulimit -Hc); exec $MTAC run sh -c 'ulimit -c 0; kill -ABRT $$'";
    let status = Sandbox::new().shell(script).run().0.status;
    assert_eq!((status.signal(), status.core_dumped()), (Some(libc::SIGABRT), false));
}

#[test]
fn a_hangup_reaches_the_command_when_mtac_leads_the_session() {
    use rustix::pty::{self, OpenptFlags};
    if !has_programs(&["setsid"]) {
        return;
    }
    let sandbox = Sandbox::new();
    let terminal =
        pty::openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC).unwrap();
    pty::grantpt(&terminal).and_then(|()| pty::unlockpt(&terminal)).unwrap();
    let name = pty::ptsname(&terminal, Vec::new()).unwrap().into_string().unwrap();
    sandbox.write("s", "trap 'touch hung-up; exit' HUP; sleep 0.2; touch up; for i in $(seq 9000); do sleep 0.02; done");
    let _run = sandbox.shell(&format!("exec setsid --ctty $MTAC run -i s sh s < {name}")).start();
    wait_until("the command starts", || sandbox.path("up").exists());
    drop(terminal);
    wait_until("the hangup arrives", || sandbox.path("hung-up").exists());
}

#[test]
fn a_path_that_is_switched_and_switched_back_is_not_stored() {
    for (input, there, back, step) in [
        ("link/f", "ln -sfn b link", "ln -sfn a link", "link"),
        ("chain/f", "ln -sfn b link", "ln -sfn a link", "link"),
        ("in", "ln -sfn b link", "ln -sfn a link", "in/../link"),
        ("a/f", "mv a c; mv b a", "mv a b; mv c a", "a"),
    ] {
        let sandbox = Sandbox::new();
        let setup = "mkdir a b in; echo a > a/f; echo b > b/f
                     ln -s a link; ln -s link chain; ln -s ../link/f in/f";
        sandbox.shell(setup).ok();
        settle();
        let file = if input == "in" { "in/f" } else { input };
        let script = format!(
            "if [ -e ../busy ]; then {there}; cat {file}; {back}; else cat {file}; touch a/new; fi"
        );
        let run = || counted(&sandbox, &format!("--explain -i {input}"), &script).run();
        sandbox.write("../busy", "");
        assert_eq!(run().exits(0).says(&format!("switched during the run: {step}\n")).out(), "b\n");
        sandbox.shell("rm ../busy").ok();
        assert_eq!([run().out(), run().out()], ["a\n", "a\n"]);
        assert_eq!(runs(&sandbox), 2, "a new name beside an input is no switch");
    }
}
