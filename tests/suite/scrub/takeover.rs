//! A ledger that lies in a named cache directory moves into the state directory.

use std::process::Stdio;

use super::*;

const FORMER: &str = "../cache/scrub-ledger";

/// Scrubs `d` with the ledger in the cache directory, which has absolute names as the default one has.
fn scrub_with_former(sandbox: &Sandbox) -> Ran {
    let (former, state) = (sandbox.path(FORMER), sandbox.path("state/mtac/scrub-ledger"));
    let _ = fs::rename(&former, &state);
    let mut scrub = sandbox.mtac("scrub --quiet --cache-dir unused d");
    let ran = scrub.env("XDG_STATE_HOME", sandbox.path("state")).run();
    fs::create_dir_all(sandbox.cache()).unwrap();
    fs::rename(state, former).unwrap();
    ran
}

fn with_former(names: &[&str]) -> Sandbox {
    let sandbox = Sandbox::new();
    for name in names {
        set_mtime(&sandbox.write(format!("d/{name}"), name), UNIX_EPOCH + MTIME);
    }
    scrub_with_former(&sandbox).ok();
    sandbox
}

fn listed(sandbox: &Sandbox) -> String {
    sandbox.mtac("scrub --list --json d").ok()
}

#[test]
fn every_kind_of_record_is_taken_over() {
    let sandbox = with_former(&["a", "gone", "repaired", "replaced", "rotten"]);
    ["d/repaired", "d/rotten"].into_iter().for_each(|name| rot(&sandbox, name));
    remove(&sandbox, "d/gone");
    rename(&sandbox, "d/a", "d/replaced");
    scrub_with_former(&sandbox).exits(1);
    sandbox.write("d/repaired", "repaired");
    scrub_with_former(&sandbox).exits(1);
    let (former, list) = (sandbox.read(FORMER), listed(&sandbox));
    assert_eq!(list.lines().count(), 5);
    assert_eq!(scrub(&sandbox, "--dry-run").exits(1).out(), "suspect d/rotten\n");
    assert!(!sandbox.path(LEDGER).exists());

    fs::create_dir(sandbox.path("empty")).unwrap();
    sandbox.mtac("scrub empty").run().exits(0).says("is now part of");
    assert_eq!([ledger(&sandbox), sandbox.read("../cache/scrub-ledger.old")], [&former[..]; 2]);
    assert!(!sandbox.path(FORMER).exists());
    #[cfg(unix)]
    assert_eq!(crate::support::mode_of(&sandbox.path(LEDGER)), 0o600);
    fs::remove_dir_all(sandbox.cache()).unwrap();
    assert_eq!(listed(&sandbox), list);
}

#[test]
fn of_two_ledgers_neither_loses_a_digest_or_hides_rot() {
    for former_is_first in [true, false] {
        let sandbox = Sandbox::new();
        let scrub_with = |is_former| match is_former {
            true => scrub_with_former(&sandbox).ok(),
            false => scrub(&sandbox, "--cache-dir unused").ok(),
        };
        for name in ["cut", "edited", "only first", "rotten", "same"] {
            set_mtime(&sandbox.write(format!("d/{name}"), name), UNIX_EPOCH + MTIME);
        }
        scrub_with(former_is_first);
        rot(&sandbox, "d/rotten");
        remove(&sandbox, "d/only first");
        for (name, content) in [("d/cut", ""), ("d/edited", "other"), ("d/only second", "second")] {
            sandbox.write(name, content);
        }
        assert_eq!(scrub_with(!former_is_first).matches("new ").count(), 5);
        remove(&sandbox, "d/only second");

        let expected =
            "suspect d/cut\nsuspect d/rotten\nmissing d/only first\nmissing d/only second\n";
        assert_eq!(scrub(&sandbox, "").exits(1).out(), expected);
        let list = listed(&sandbox);
        for good in ["cut", "edited", "other", "only first", "second", "rotten", "same"] {
            assert!(list.contains(&Algorithm::Sha256.digest(good).to_string()), "{good}: {list}");
        }
        assert_eq!(list.lines().count(), 7);
    }
}

#[test]
fn a_ledger_with_relative_names_is_taken_over_too() {
    let sandbox = Sandbox::new();
    sandbox.write("d/f", "good");
    fs::create_dir(sandbox.cache()).unwrap();
    scrub(&sandbox, &format!("--ledger {FORMER}")).ok();
    rot(&sandbox, "d/f");
    assert_eq!(scrub(&sandbox, "").exits(1).says("is now part of").out(), "suspect d/f\n");
}

#[test]
fn nothing_is_taken_over_by_a_named_ledger_or_from_the_state_directory() {
    let sandbox = with_former(&["a"]);
    assert_eq!(scrub(&sandbox, "--ledger named").exits(0).err(), "new=1\n");
    assert_eq!(scrub(&sandbox, &format!("--ledger {FORMER}")).exits(0).err(), "ok=1\n");
    scrub(&sandbox, "").ok();
    assert_eq!(scrub(&sandbox, "--cache-dir ../.local/state/mtac").exits(0).err(), "ok=1\n");
}

#[test]
fn if_either_ledger_is_damaged_both_are_left_alone() {
    for damaged in [FORMER, LEDGER] {
        let sandbox = with_former(&["a"]);
        scrub(&sandbox, "--cache-dir unused").ok();
        sandbox.write(damaged, &sandbox.read(damaged)[..40]);
        let before = [FORMER, LEDGER].map(|name| sandbox.read(name));
        scrub(&sandbox, "").exits(2).says("the ledger is damaged");
        assert_eq!([FORMER, LEDGER].map(|name| sandbox.read(name)), before);
    }
}

#[test]
fn scrubs_can_take_over_at_once() {
    let sandbox = with_former(&["0/f", "1/f", "2/f", "3/f"]);
    (0..4).for_each(|dir| rot(&sandbox, &format!("d/{dir}/f")));
    let start = |dir| sandbox.mtac(&format!("scrub --json d/{dir}")).stderr(Stdio::null()).start();
    for mut scrub in Vec::from_iter((0..4).map(start)) {
        assert_eq!(scrub.wait().code(), Some(1));
    }
    assert_eq!(scrub(&sandbox, "").exits(1).err(), "suspect=4\n");
}

#[cfg(unix)]
#[test]
fn a_ledger_that_cannot_be_renamed_is_an_error_that_says_what_to_do() {
    let sandbox = with_former(&["a"]);
    share_state(&sandbox);
    crate::support::set_mode(&sandbox.cache(), 0o555);
    sandbox.unprivileged_mtac("scrub d").run().exits(2).says("has been taken over, so remove it");
    assert_eq!(ledger(&sandbox), sandbox.read(FORMER));
}

#[cfg(target_os = "linux")]
#[test]
fn a_kill_at_any_step_loses_nothing() {
    use std::os::unix::process::ExitStatusExt;
    if !has_programs(&["strace"]) {
        return;
    }
    let sandbox = with_former(&["edited", "rotten"]);
    rot(&sandbox, "d/rotten");
    ["d/edited", "d/later"].into_iter().for_each(|name| _ = sandbox.write(name, name.repeat(2)));
    scrub(&sandbox, "--cache-dir unused").ok();
    fs::create_dir(sandbox.path("empty")).unwrap();
    let before = [FORMER, LEDGER].map(|name| (name, sandbox.read(name)));
    sandbox.mtac("scrub empty").ok();
    let merged = ledger(&sandbox);
    for (calls, count) in [("write", 2), ("/^f(data)?sync$", 3), ("/^rename", 2)] {
        for nth in 1..=count {
            before.iter().for_each(|(name, bytes)| _ = sandbox.write(name, bytes));
            let script = format!(
                "exec strace -f -o trace -e 'inject={calls}:signal=KILL:when={nth}' $MTAC scrub empty"
            );
            assert_eq!(sandbox.shell(&script).run().0.status.signal(), Some(libc::SIGKILL));
            sandbox.mtac("scrub empty").ok();
            assert_eq!(ledger(&sandbox), merged, "{calls} {nth}");
        }
    }
    assert_eq!(scrub(&sandbox, "").exits(1).out(), "suspect d/rotten\n");
}
