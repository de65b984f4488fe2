//! Where the ledger is, and that it is never lost.

use mtac::hash::{Condition, Hasher};
#[cfg(unix)]
use rustix::process::Signal;

use super::*;
#[cfg(unix)]
use crate::support::{set_mode, wait_until};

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
fn by_default_the_ledger_is_not_in_the_cache() {
    let sandbox = Sandbox::new();
    sandbox.write("f", "");
    let mut scrub = sandbox.mtac("scrub f");
    scrub.env_remove("MTAC_CACHE_DIR").env("XDG_STATE_HOME", sandbox.path("state"));
    assert_eq!([scrub.ok(), scrub.ok()], ["new f\n", "ok f\n"]);
    assert!(sandbox.path("state/mtac/scrub-ledger").exists());
}

#[test]
fn a_damaged_ledger_is_an_error_and_is_left_alone() {
    let sandbox = scrubbed(&["a"]);
    let good = ledger(&sandbox);
    sandbox.write("d/b", "");
    for damaged in crate::engine::damage::damaged_copies(&good).step_by(7) {
        sandbox.write("../cache/scrub-ledger", &damaged);
        let (hasher, mut errors) =
            (Hasher::builder().cache_dir(sandbox.cache()).build(), Vec::new());
        hasher
            .scrub(&Walk::new(sandbox.path("d")), |_, file| {
                errors.push(file.unwrap_err().to_string());
                Ok::<(), ()>(())
            })
            .unwrap();
        assert!(errors.len() == 1 && errors[0].contains("the ledger is damaged"), "{errors:?}");
        assert_eq!(ledger(&sandbox), damaged);
    }
    scrub(&sandbox, "").exits(2).says("scrub-ledger: the ledger is damaged");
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

#[test]
fn a_hasher_without_a_directory_remembers_between_its_own_scrubs() {
    let (sandbox, hasher) = (Sandbox::new(), Hasher::new());
    let path = sandbox.write("f", "");
    for expected in [Condition::New, Condition::Ok] {
        hasher
            .scrub(&Walk::new(&path), |_, file| {
                file.map(|file| assert_eq!(file.condition, expected))
            })
            .unwrap();
    }
}

#[cfg(unix)]
#[test]
fn what_cannot_be_written_is_said() {
    let sandbox = Sandbox::new();
    set_mode(&sandbox.write("d/f", ""), 0o444);
    set_mtime(&sandbox.path("d/f"), UNIX_EPOCH + MTIME);
    sandbox.share_cache();
    sandbox
        .unprivileged_mtac("scrub --xattr d")
        .run()
        .exits(0)
        .says("cannot write attributes on 1 files");
    let before = ledger(&sandbox);
    sandbox.write("d/new", "");
    set_mode(&sandbox.cache(), 0o555);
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
        wait_until("a save", || sandbox.cache().join("scrub-ledger").exists());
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
    scrub(&sandbox, "").exits(0).says("CACHEDIR.TAG, so backups skip it");
    assert_eq!(scrub(&sandbox, "").err(), "ok=1\n");
    scrub(&sandbox, "--ledger ../cache/hashes/named").exits(0).says("so backups skip it");
    scrub(&sandbox, "--cache-dir untagged").exits(0).says("lies in a cache directory");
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
        let ran = sandbox.shell(&format!("$MTAC scrub --quiet {flags} d > /dev/full")).run();
        ran.exits(2).says("standard output");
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

#[cfg(target_os = "linux")]
#[test]
fn released_commands_take_turns_with_this_one() {
    let Some(releases) = std::env::var_os("MTAC_RELEASES") else {
        return crate::support::skip("MTAC_RELEASES names no released commands");
    };
    let sandbox = scrubbed(&["a", "replaced", "rotten"]);
    rename(&sandbox, "d/a", "d/replaced");
    rot(&sandbox, "d/rotten");
    rename(&sandbox, "d/rotten", "d/renamed");
    scrub(&sandbox, "").exits(1);
    sandbox.write("d/fresh", "fresh");
    settle();
    let run = |release| sandbox.command(release).args(["scrub", "--quiet", "d"]).run();
    let ran = Vec::from_iter(std::env::split_paths(&releases).map(run));
    // The first release has no ledger.
    assert_eq!(ran[0].exits(0).err(), "new=3\n");
    assert_eq!(ran[1].exits(1).out(), "suspect d/renamed\n");
    sandbox.write("d/back", "replaced");
    assert_eq!(scrub(&sandbox, "").exits(1).out(), "moved d/back\nsuspect d/renamed\n");
}
