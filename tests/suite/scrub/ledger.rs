//! Where the ledger is, and that it is never lost.

use mtac::hash::{Hasher, Ledger, Scrub};
#[cfg(unix)]
use rustix::process::Signal;

use super::*;
#[cfg(unix)]
use crate::support::{mode_of, set_mode, wait_until};

#[test]
fn a_named_ledger_travels_with_its_files_and_is_not_scrubbed() {
    let sandbox = Sandbox::new();
    ["one/meta/note", "one/photo"].iter().for_each(|name| _ = sandbox.write(name, "good"));
    let scrub = |disk| sandbox.mtac(&format!("scrub --ledger {disk}/meta/ledger {disk}")).run();
    assert_eq!(scrub("one").ok(), "new one/meta/note\nnew one/photo\n");
    fs::rename(sandbox.path("one"), sandbox.path("two")).unwrap();
    fs::remove_file(sandbox.path("two/meta/note")).unwrap();
    edit_keeping_mtime(&sandbox.path("two/photo"), "g00d");
    assert_eq!(scrub("two").exits(1).out(), "suspect two/photo\nmissing two/meta/note\n");
    scrub("one").exits(2).says("ledger");
}

#[test]
fn clearing_a_cache_loses_no_digest() {
    for flags in ["", "--cache-dir ../cache"] {
        let sandbox = Sandbox::new();
        sandbox.write("d/f", "good");
        let mut scrub = sandbox.mtac(&format!("scrub {flags} d"));
        assert_eq!(scrub.env("XDG_STATE_HOME", sandbox.path("state")).ok(), "new d/f\n");
        assert!(sandbox.path("state/mtac/scrub-ledger").exists());
        assert!(!sandbox.cache().join("scrub-ledger").exists());
        let _ = fs::remove_dir_all(sandbox.cache());
        rot(&sandbox, "d/f");
        assert_eq!(scrub.run().exits(1).out(), "suspect d/f\n");
    }
}

#[cfg(unix)]
#[test]
fn a_new_ledger_is_private_and_an_old_one_keeps_its_mode() {
    for (flags, path) in [("", LEDGER), ("--ledger named", "named")] {
        let (sandbox, script) = (Sandbox::new(), format!("umask 0; $MTAC scrub {flags} d"));
        for (name, mode) in [("d/a", 0o600), ("d/b", 0o640)] {
            sandbox.write(name, name);
            sandbox.shell(&script).ok();
            assert_eq!(mode_of(&sandbox.path(path)), mode);
            set_mode(&sandbox.path(path), 0o640);
        }
    }
}

#[test]
fn a_damaged_ledger_is_an_error_and_is_left_alone() {
    let sandbox = scrubbed(&["a"]);
    let good = ledger(&sandbox);
    sandbox.write("d/b", "");
    for damaged in crate::engine::damage::damaged_copies(&good).step_by(7) {
        let path = sandbox.write(LEDGER, &damaged);
        let scrub = Scrub::new(&Hasher::new(), &Ledger::in_dir(path.parent().unwrap()));
        let outcome: mtac::Result<()> =
            scrub.run(&Walk::new(sandbox.path("d")), |finding| panic!("{finding:?}"));
        assert!(outcome.unwrap_err().to_string().contains("the ledger is damaged"));
        assert_eq!(ledger(&sandbox), damaged);
    }
    scrub(&sandbox, "").exits(2).says("scrub-ledger: the ledger is damaged");
}

#[test]
fn a_ledger_of_several_buffers_is_checked_from_end_to_end() {
    let sandbox = Sandbox::new();
    (0..2500).for_each(|number| _ = sandbox.write(format!("d/{number:0>120}"), ""));
    assert_eq!(scrub(&sandbox, "").exits(0).err(), "new=2500\n");
    assert_eq!(sandbox.mtac("scrub --list d").ok().lines().count(), 2500);
    let good = ledger(&sandbox);
    let (summed, checksum) = good.split_at(good.len() - 4);
    assert!(summed.len() > 512 << 10);
    assert_eq!(checksum, crc32fast::hash(summed).to_be_bytes());
    for at in [100, 256 << 10, summed.len() - 3, good.len()] {
        let mut damaged = good.clone();
        damaged.resize(good.len().max(at + 1), 0);
        damaged[at] ^= 1;
        sandbox.write(LEDGER, &damaged);
        sandbox.mtac("scrub --list d").run().exits(2).says("the ledger is damaged");
    }
}

#[test]
fn concurrent_scrubs_lose_nothing() {
    let sandbox = Sandbox::new();
    (0..160).for_each(|number| {
        _ = sandbox.write(format!("d/{}/{number}", number % 8), number.to_string())
    });
    for mut scrub in
        Vec::from_iter((0..8).map(|dir| sandbox.mtac(&format!("scrub --json d/{dir}")).start()))
    {
        assert!(scrub.wait().success());
    }
    assert_eq!(scrub(&sandbox, "").exits(0).err(), "ok=160\n");
}

#[cfg(unix)]
#[test]
fn what_cannot_be_written_is_said() {
    let sandbox = Sandbox::new();
    set_mode(&sandbox.write("d/f", ""), 0o444);
    set_mtime(&sandbox.path("d/f"), UNIX_EPOCH + MTIME);
    share_state(&sandbox);
    sandbox
        .unprivileged_mtac("scrub --xattr d")
        .run()
        .exits(0)
        .says("cannot write attributes on 1 files");
    let before = ledger(&sandbox);
    sandbox.write("d/new", "");
    set_mode(sandbox.path(LEDGER).parent().unwrap(), 0o555);
    sandbox.unprivileged_mtac("scrub d").run().exits(2).says("scrub-ledger: cannot save");
    assert_eq!(ledger(&sandbox), before);
}

#[cfg(unix)]
#[test]
fn an_interrupted_scrub_keeps_its_progress() {
    for signal in [Signal::TERM, Signal::KILL] {
        let sandbox = Sandbox::new();
        sandbox.write("d/a", "");
        fs::File::create(sandbox.path("d/endless")).unwrap().set_len(1 << 40).unwrap();
        let mut run = sandbox.mtac("scrub d").start();
        wait_until("a save", || sandbox.path(LEDGER).exists());
        run.signal(signal);
        run.wait();
        assert_eq!(scrub(&sandbox, "--exclude endless").exits(0).err(), "ok=1\n");
    }
}

#[test]
fn a_new_ledger_that_backups_would_skip_is_pointed_out() {
    let sandbox = Sandbox::new();
    sandbox.write("d/f", "");
    settle();
    sandbox.mtac("hash d").ok();
    assert_eq!(scrub(&sandbox, "--dry-run").err(), "ok=1\n");
    assert_eq!(scrub(&sandbox, "").err(), "ok=1\n");
    scrub(&sandbox, "--ledger ../cache/named").exits(0).says("CACHEDIR.TAG, so backups skip it");
    assert_eq!(scrub(&sandbox, "--ledger ../cache/named").err(), "ok=1\n");
    assert_eq!(scrub(&sandbox, "--ledger elsewhere").err(), "ok=1\n");
}

#[cfg(unix)]
#[test]
fn a_healthy_read_only_copy_passes() {
    let sandbox = Sandbox::new();
    ["d/a", "d/b"].iter().for_each(|name| _ = sandbox.write(name, name));
    scrub(&sandbox, "--ledger d/.ledger").ok();
    sandbox.share_cache();
    sandbox
        .shell("cp -a d dated; cp -r d undated; cp -a d more; echo > more/c; chmod -R a=rX *")
        .ok();
    let scrub =
        |dir| sandbox.unprivileged_mtac(&format!("scrub --ledger {dir}/.ledger {dir}")).run();
    for dir in ["d", "dated", "undated"] {
        assert_eq!(scrub(dir).exits(0).err(), "ok=2\n");
    }
    scrub("more").exits(2).says("cannot save");
}

#[cfg(target_os = "linux")]
#[test]
fn what_could_not_be_reported_is_reported_again() {
    let sandbox = scrubbed(&["deleted", "edited", "intact", "renamed", "rotten"]);
    let fails = |flags| {
        for output in ["> /dev/full", ">&-"] {
            let ran = sandbox.shell(&format!("$MTAC scrub --quiet {flags} d {output}")).run();
            ran.exits(2).says("standard output");
        }
    };
    let changes: [(&dyn Fn(), _, _); 4] = [
        (&|| remove(&sandbox, "d/deleted"), "", "missing d/deleted\n"),
        (&|| _ = sandbox.write("d/edited", "other"), "", "edited d/edited\n"),
        (&|| rename(&sandbox, "d/renamed", "d/to"), "", "moved d/to\n"),
        (&|| rot(&sandbox, "d/rotten"), "--accept", "accepted d/rotten\n"),
    ];
    for (change, flags, expected) in changes {
        change();
        fails(flags);
        assert_eq!(scrub(&sandbox, flags).ok(), expected);
    }
}

#[cfg(target_os = "linux")]
#[test]
fn a_failed_report_leaves_the_ledger_as_it_was_even_if_the_lost_lines_are_no_changes() {
    let sandbox = scrubbed(&["a", "stays"]);
    rot(&sandbox, "d/a");
    rename(&sandbox, "d/a", "d/b");
    let before = ledger(&sandbox);
    sandbox.shell("$MTAC scrub --exclude stays d > /dev/full").run().exits(2);
    assert_eq!(ledger(&sandbox), before);
    assert_eq!(scrub(&sandbox, "--json").exits(1).json_lines()[0]["from"], "d/a");
}

#[cfg(target_os = "linux")]
#[test]
fn a_tag_outlasts_an_acceptance_that_could_not_be_reported() {
    let sandbox = Sandbox::new();
    set_mtime(&sandbox.write("d/f", "good"), UNIX_EPOCH + MTIME);
    sandbox.mtac("hash --xattr --cache-dir other d").ok();
    rot(&sandbox, "d/f");
    sandbox.shell("$MTAC scrub --accept d > /dev/full").run().exits(2);
    assert_eq!(scrub(&sandbox, "--dry-run").exits(1).out(), "corrupt d/f\n");
    assert_eq!(scrub(&sandbox, "--accept").ok(), "accepted d/f\n");
    assert_eq!(scrub(&sandbox, "--ledger fresh").exits(0).err(), "ok=1\n");
}

#[cfg(unix)]
#[test]
fn what_a_closed_pipe_did_not_take_is_reported_again() {
    let names = Vec::from_iter((0..1000).map(|number| format!("sub/{number:0200}")));
    let sandbox = scrubbed(&Vec::from_iter(names.iter().map(String::as_str).chain(["stays"])));
    fs::remove_dir_all(sandbox.path("d/sub")).unwrap();
    sandbox.shell("$MTAC scrub d | head -n 1").ok();
    assert_eq!(scrub(&sandbox, "").exits(0).err(), "ok=1 missing=1000\n");
}

#[cfg(unix)]
#[test]
fn an_interrupted_scrub_keeps_the_records_that_later_files_need() {
    for signal in [Signal::TERM, Signal::KILL] {
        let sandbox = scrubbed(&["b", "stays"]);
        let before = ledger(&sandbox);
        rename(&sandbox, "d/b", "d/z");
        rot(&sandbox, "d/z");
        ["d/a", "d/b"].iter().for_each(|name| _ = sandbox.write(name, "fresh"));
        fs::File::create(sandbox.path("d/endless")).unwrap().set_len(1 << 40).unwrap();
        let mut run = sandbox.mtac("scrub d").start();
        wait_until("a save", || ledger(&sandbox) != before);
        run.signal(signal);
        run.wait();
        assert_eq!(
            scrub(&sandbox, "--exclude endless").exits(1).out(),
            "edited d/b\nsuspect d/z\n"
        );
    }
}
