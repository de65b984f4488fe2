//! What `mtac run` stores unasked, and what it says at a terminal.

use std::fs::File;
use std::io::{self, Read};
use std::time::Duration;

use mtac::content::ResultCache;
use rustix::pty::{self, OpenptFlags};

use super::run::{ANY_INPUT, counted, runs};
use crate::support::{Run, Sandbox, child_dir};

#[test]
fn without_a_declared_input_nothing_is_stored() {
    let sandbox = Sandbox::new();
    sandbox.write("test.py", "");
    for options in ["", "", "--env MODE", "--no-stdin", "--ttl 1h"] {
        let ran = counted(&sandbox, options, "echo ran").arg("test.py").run();
        let advice = "to cache this, use --checkout or give --input PATH";
        let said = format!("mtac: nothing is stored, because no input is declared; {advice}\n");
        assert_eq!((ran.ok(), ran.err()), ("ran\n".to_owned(), said));
    }
    assert_eq!((runs(&sandbox), sandbox.cache().exists()), (5, false));
}

#[test]
fn every_variable_is_in_the_key_and_no_value_is_shown_or_kept() {
    let sandbox = Sandbox::new();
    let explain = |options: &str, name: &str, value: &str| {
        let options = format!("--explain {ANY_INPUT} {options}");
        counted(&sandbox, &options, "").env(name, value).run().exits(0).err()
    };
    let missed = |name: &str| format!("mtac: miss: changed since the last run: variable {name}\n");
    explain("", "API_KEY", "first-secret");
    assert_eq!(explain("", "API_KEY", "second-secret"), missed("API_KEY"));
    sandbox.shell("grep -r secret ../cache").run().exits(1);

    explain("--ignore-env API_KEY", "API_KEY", "1");
    assert!(explain("--ignore-env API_KEY", "API_KEY", "2").starts_with("mtac: hit"));
    let manual = include_str!("../../../docs/results.md");
    let list = manual.split("```text\n").nth(1).unwrap().split_once("```").unwrap().0;
    assert_eq!(list.split_whitespace().count(), 22);
    for name in list.split_whitespace() {
        assert!(explain("", name, "other").starts_with("mtac: hit"), "{name}");
    }
    assert_eq!(explain("--env TMUX_PANE", "TMUX_PANE", "%1"), missed("TMUX_PANE"));
    counted(&sandbox, "--ignore-env A=1", "").run().exits(2).says("not the name of a variable");
}

#[test]
fn a_working_directory_that_is_reached_through_a_link_keeps_its_name() {
    let sandbox = Sandbox::new();
    let pwd = format!("$MTAC run {ANY_INPUT} sh -c pwd");
    let printed = sandbox.shell(&format!("ln -s work ../link; {pwd}; cd ../link; {pwd}")).ok();
    assert!(printed.contains("/work\n") && printed.ends_with("/link\n"), "{printed}");
}

#[test]
fn redirected_input_is_passed_on_and_such_a_run_is_not_stored() {
    let sandbox = Sandbox::new();
    sandbox.write("list", "b\na\n");
    let sort = format!("$MTAC run {ANY_INPUT} sort");
    // A result without input must not stand in for one with.
    assert_eq!(sandbox.shell(&format!("{sort} < /dev/null")).run().exits(0).err(), "");
    for script in [format!("cat list | {sort}"), format!("{sort} < list")] {
        let ran = sandbox.shell(&script).run();
        assert_eq!(ran.says("give --stdin or --no-stdin").ok(), "a\nb\n");
        assert_eq!(ran.err().lines().count(), 1);
    }
    for script in ["$MTAC run sort < list", "$MTAC run --no-cache sort < list"] {
        assert_eq!(sandbox.shell(script).ok(), "a\nb\n");
    }
    let device = format!("$MTAC run {ANY_INPUT} head -c 3 < /dev/zero");
    assert_eq!(sandbox.shell(&device).ok(), "\0\0\0");
    assert_eq!(sandbox.shell(&format!("($MTAC run {ANY_INPUT} true; cat) < list")).ok(), "b\na\n");
}

#[test]
fn declared_input_is_part_of_the_key_and_declined_input_is_withheld() {
    let sandbox = Sandbox::new();
    for input in ["one", "two", "one"] {
        assert_eq!(counted(&sandbox, "--stdin", "cat").fed(input).ok(), input);
        let ran = counted(&sandbox, &format!("--no-stdin {ANY_INPUT}"), "cat").fed(input);
        assert_eq!([ran.ok(), ran.err()], ["", ""]);
    }
    assert_eq!(runs(&sandbox), 3);
}

#[test]
fn the_library_has_the_same_defaults() {
    if let Some(dir) = child_dir() {
        let cache = ResultCache::builder(dir.join("../cache")).build();
        let cat = || mtac::content::Run::new("cat");
        let runs = [cat().input("a"), cat().no_stdin(), cat().input("a").no_stdin()];
        for run in runs.into_iter().chain([cat().input("a").no_stdin()]) {
            let started = run.start(&cache).unwrap();
            eprintln!("{}", started.explanation());
            started.wait(io::stderr(), io::stderr()).unwrap().store().unwrap();
        }
        return;
    }
    let sandbox = Sandbox::new();
    sandbox.write("a", "");
    let said = sandbox.this_test().fed("piped\n").exits(0).err();
    let expected = "uncached: standard input is redirected\npiped\nuncached: no input is declared\n\
                    miss: no earlier run of this command in this working directory\n\
                    hit: replaying the stored output\n";
    assert_eq!(said, expected);
    sandbox.this_test().env("MODE", "1").fed("piped\n").says("last run: variable MODE");
}

#[test]
fn force_and_ttl_replace_a_result_and_a_failure_leaves_none() {
    let sandbox = Sandbox::new();
    let run = |options: &str| {
        counted(&sandbox, &format!("{ANY_INPUT} --explain {options}"), "cat ../answer").run()
    };
    for (answer, options, printed, why) in [
        ("1", "", "1", "miss"),
        ("2", "--ttl 1h", "1", "hit"),
        ("2", "--force", "2", "miss: the run is forced"),
        ("3", "", "2", "hit"),
        ("3", "--ttl 0", "3", "miss: the stored result is too old"),
        ("4", "", "3", "hit"),
    ] {
        sandbox.write("../answer", answer);
        assert_eq!(run(options).says(why).ok(), printed, "{options}");
    }
    // The hits above renewed the entry's file, and not the age of its result.
    std::thread::sleep(Duration::from_millis(50));
    run("").says("hit");
    run("--ttl 50ms").says("too old");
    sandbox.shell("rm ../answer").ok();
    run("--force").exits(1);
    run("").exits(1);
}

/// What `mtac run` writes to a standard error that is a terminal.
fn at_terminal(sandbox: &Sandbox, words: &str) -> String {
    let terminal = pty::openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC);
    let terminal = terminal.unwrap();
    pty::grantpt(&terminal).and_then(|()| pty::unlockpt(&terminal)).unwrap();
    let name = pty::ptsname(&terminal, Vec::new()).unwrap().into_string().unwrap();
    sandbox.shell(&format!("$MTAC run {words} < {name} 2> {name}")).run();
    // The end of a terminal's output is an error.
    let mut said = String::new();
    let _ = File::from(terminal).read_to_string(&mut said);
    said.replace('\r', "")
}

#[test]
fn a_terminal_is_told_of_a_replay_and_of_a_run_that_is_not_stored() {
    let sandbox = Sandbox::new();
    sandbox.write("a", "");
    assert_eq!(at_terminal(&sandbox, "-i a cat"), "");
    let said = at_terminal(&sandbox, "-i a cat");
    assert!(said.starts_with("mtac: replayed a run from ") && said.lines().count() == 1, "{said}");
    assert!(said.contains(" ago, which saved ") && said.ends_with(" s\n"), "{said}");
    assert_eq!(sandbox.mtac("run -i a cat").run().exits(0).err(), "");
    for (words, why) in [
        ("-i a false", "the command failed"),
        ("-i a sh -c 'echo >> a'", "inputs changed during the run: changed a"),
        ("-i a true /dev/stdout", "/dev/stdout: this argument is a pipe or a descriptor"),
    ] {
        assert_eq!(at_terminal(&sandbox, words), format!("mtac: not stored: {why}\n"));
    }
    assert_eq!(at_terminal(&sandbox, "true").lines().count(), 1);
    assert_eq!(at_terminal(&sandbox, "--no-cache true"), "");
}
