//! `mtac scrub`. Where no disk can be made to rot, an edit that restores the mtime stands in.

use std::fs;
use std::time::{Duration, UNIX_EPOCH};

use mtac::hash::{Algorithm, Condition, Hasher, Walk};

use super::edit_keeping_mtime;
use crate::support::{Ran, Run, Sandbox, set_mtime, settle};

const MTIME: Duration = Duration::new(1_600_000_001, 123_456_700);

/// A scrubbed directory `d`, in which each file holds its name.
fn scrubbed(names: &[&str]) -> Sandbox {
    let sandbox = Sandbox::new();
    for name in names {
        set_mtime(&sandbox.write(format!("d/{name}"), name), UNIX_EPOCH + MTIME);
    }
    assert_eq!(scrub(&sandbox, "").ok().matches("new ").count(), names.len());
    sandbox
}

fn scrub(sandbox: &Sandbox, flags: &str) -> Ran {
    sandbox.mtac(&format!("scrub --quiet {flags} d")).run()
}

fn ledger(sandbox: &Sandbox) -> Vec<u8> {
    sandbox.read("../cache/scrub-ledger")
}

#[test]
fn each_kind_of_change_has_its_status() {
    let sandbox = scrubbed(&["copied", "deleted", "edited", "intact", "renamed", "rotten"]);
    sandbox.write("d/copy", "copied");
    sandbox.write("d/edited", "other");
    sandbox.write("d/fresh", "new content");
    fs::rename(sandbox.path("d/renamed"), sandbox.path("d/a name")).unwrap();
    ["copied", "deleted"]
        .iter()
        .for_each(|name| fs::remove_file(sandbox.path("d").join(name)).unwrap());
    edit_keeping_mtime(&sandbox.path("d/rotten"), "r0tten");

    let before = ledger(&sandbox);
    let expected = "moved d/a name\nmoved d/copy\nedited d/edited\nnew d/fresh\nsuspect d/rotten\nmissing d/deleted\n";
    let found = scrub(&sandbox, "--dry-run --json").exits(1).json_lines();
    assert_eq!(
        (&found[0]["from"], &found[5]["digest"]),
        (&"d/renamed".into(), &serde_json::Value::Null)
    );
    assert_eq!(found[4]["expected"], Algorithm::Sha256.digest("rotten").to_string());
    assert_eq!((ledger(&sandbox), sandbox.cache().join("hashes").exists()), (before, false));
    assert_eq!(scrub(&sandbox, "").exits(1).out(), expected);
    assert_eq!(scrub(&sandbox, "--trust-mtime").exits(1).out(), "corrupt d/rotten\n");

    edit_keeping_mtime(&sandbox.path("d/rotten"), "rotten");
    assert_eq!(scrub(&sandbox, "--strict").ok(), "");
    fs::remove_file(sandbox.path("d/intact")).unwrap();
    scrub(&sandbox, "--dry-run").exits(0);
    assert_eq!(scrub(&sandbox, "--strict").exits(1).out(), "missing d/intact\n");
    set_mtime(&sandbox.write("d/intact", "1ntact"), UNIX_EPOCH + MTIME);
    assert_eq!(
        scrub(&sandbox, "").exits(1).out(),
        "suspect d/intact\n",
        "a missing file keeps its digest"
    );
}

#[test]
fn damage_stays_reported_until_it_is_rewritten_or_accepted() {
    let hour = Duration::from_hours(1);
    for mtime in [MTIME, MTIME + hour, MTIME - 7 * hour, Duration::from_secs(MTIME.as_secs() + 1)] {
        let sandbox = scrubbed(&["a", "b"]);
        for name in ["d/a", "d/b"] {
            set_mtime(&sandbox.write(name, "!"), UNIX_EPOCH + mtime);
        }
        assert_eq!(scrub(&sandbox, "").exits(1).out(), "suspect d/a\nsuspect d/b\n");
        // A touch is no rewrite, and neither the cache nor another algorithm has a say.
        sandbox.write("d/a", "rewritten");
        sandbox.write("d/b", "!");
        for words in ["hash d", "gc --older-than 0"] {
            sandbox.mtac(words).ok();
        }
        assert_eq!(scrub(&sandbox, "-a blake3").exits(1).out(), "edited d/a\nsuspect d/b\n");
        assert_eq!(scrub(&sandbox, "--accept").ok(), "accepted d/b\n");
        assert_eq!(scrub(&sandbox, "").ok(), "");
    }
}

#[test]
fn a_file_that_is_renamed_or_dated_in_the_future_is_still_protected() {
    let sandbox = scrubbed(&["a", "b"]);
    set_mtime(&sandbox.path("d/b"), UNIX_EPOCH + 2 * MTIME);
    scrub(&sandbox, "").ok();
    fs::rename(sandbox.path("d/a"), sandbox.path("d/c")).unwrap();
    ["d/b", "d/c"].iter().for_each(|name| edit_keeping_mtime(&sandbox.path(name), "!"));
    for _ in 0..2 {
        assert_eq!(scrub(&sandbox, "").exits(1).out(), "suspect d/b\nsuspect d/c\n");
    }
}

#[test]
fn a_root_that_has_lost_everything_is_an_error_and_forgets_nothing() {
    let sandbox = scrubbed(&["a", "sub/b"]);
    let before = ledger(&sandbox);
    fs::rename(sandbox.path("d"), sandbox.path("unmounted")).unwrap();
    scrub(&sandbox, "").exits(1).says("d: ");
    fs::create_dir(sandbox.path("d")).unwrap();
    for flags in ["", "--accept"] {
        assert_eq!(
            scrub(&sandbox, flags).exits(2).says("all 2 files remembered here are gone").out(),
            ""
        );
    }
    assert_eq!(ledger(&sandbox), before);
    sandbox.write("d/other", "");
    scrub(&sandbox, "").exits(2);
    assert_eq!(scrub(&sandbox, "--accept --exclude sub").ok(), "missing d/a\n");
}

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

#[test]
fn a_digest_in_the_hash_table_is_taken_over() {
    let sandbox = Sandbox::new();
    let path = sandbox.write("d/f", "good");
    settle();
    sandbox.mtac("hash d").ok();
    edit_keeping_mtime(&path, "g00d");
    for _ in 0..2 {
        assert_eq!(scrub(&sandbox, "").exits(1).out(), "suspect d/f\n");
        fs::remove_dir_all(sandbox.cache().join("hashes")).unwrap();
    }
}

#[cfg(unix)]
mod on_unix {
    use rustix::process::Signal;

    use super::*;
    use crate::support::{Mount, set_mode, wait_until};

    #[test]
    fn a_digest_in_an_attribute_is_taken_over_and_only_accepting_replaces_it() {
        let sandbox = Sandbox::new();
        set_mtime(&sandbox.write("d/f", "good"), UNIX_EPOCH + MTIME);
        let good = sandbox.mtac("hash --xattr d").ok();
        edit_keeping_mtime(&sandbox.path("d/f"), "g00d");
        let tag = || sandbox.shell("getfattr --only-values -n user.checksum.sha256 d/f").ok();
        for flags in ["", "--xattr"] {
            assert_eq!(scrub(&sandbox, flags).exits(1).out(), "corrupt d/f\n");
            sandbox.mtac("hash -c --cached --xattr").fed(&good).exits(1);
            assert_eq!(tag(), good[..64]);
        }
        scrub(&sandbox, "--xattr --accept").ok();
        assert_eq!(tag(), Algorithm::Sha256.digest("g00d").to_string());
    }

    #[test]
    fn rot_on_a_real_disk_is_found_whatever_is_done_to_the_file() {
        let sandbox = Sandbox::new();
        let mount = |dir: &str| {
            Mount::new(
                &sandbox,
                dir,
                &format!("test -e img || mkfs.ext4 -q -I 256 img 8M; mount -o loop img {dir}"),
            )
        };
        let Some(disk) = mount("d") else { return };
        sandbox.shell("echo precious content > d/f; ln -s d link").ok();
        scrub(&sandbox, "").ok();
        let lists = ["d", "-a md5 link"].map(|words| sandbox.mtac(&format!("hash {words}")).ok());
        sandbox.shell("umount d; at=$(grep -abo precious img | cut -d: -f1); printf P | dd of=img bs=1 seek=$at conv=notrunc").ok();
        drop(disk);
        {
            let _elsewhere = mount("elsewhere").unwrap();
            assert_eq!(
                sandbox.mtac("scrub elsewhere").run().exits(1).out(),
                "corrupt elsewhere/f\n"
            );
        }
        let _disk = mount("d").unwrap();
        assert_eq!(sandbox.mtac("scrub link").run().exits(1).out(), "corrupt link/f\n");
        for list in lists {
            assert!(
                sandbox.mtac("hash -c --cached").fed(list).exits(1).out().ends_with("FAILED\n")
            );
        }
        sandbox.shell("chmod 400 d/f; chown 1 d/f; ln d/f d/g").ok();
        assert_eq!(scrub(&sandbox, "").exits(1).out(), "suspect d/f\nsuspect d/g\n");
    }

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
}
