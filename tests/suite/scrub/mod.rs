//! `mtac scrub`. Where no disk can be made to rot, an edit that restores the mtime stands in.

mod absences;
#[cfg(target_os = "linux")]
mod costs;
#[cfg(target_os = "linux")]
mod disks;
mod histories;
mod ledger;
mod list;
mod moves;
mod parts;
mod takeover;
#[cfg(unix)]
mod terminal;

use std::fs;
use std::time::{Duration, UNIX_EPOCH};

use mtac::hash::{Algorithm, Walk};

use crate::hash::edit_keeping_mtime;
#[cfg(unix)]
use crate::support::has_programs;
use crate::support::{Ran, Run, Sandbox, is_wine, set_mtime, settle};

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

fn rename(sandbox: &Sandbox, from: &str, to: &str) {
    fs::rename(sandbox.path(from), sandbox.path(to)).unwrap();
}

fn remove(sandbox: &Sandbox, name: &str) {
    if !is_wine() {
        return fs::remove_file(sandbox.path(name)).unwrap();
    }
    // Wine gives a freed inode to the next file, and has no birth time to tell them apart.
    let bin = tempfile::tempdir_in(sandbox.path("")).unwrap().keep();
    fs::rename(sandbox.path(name), bin.join("removed")).unwrap();
}

/// Changes the first byte, and not the mtime.
fn rot(sandbox: &Sandbox, name: &str) {
    let mut content = String::from_utf8(sandbox.read(name)).unwrap();
    content.replace_range(..1, if content.starts_with('!') { "?" } else { "!" });
    edit_keeping_mtime(&sandbox.path(name), &content);
}

fn copy(sandbox: &Sandbox, from: &str, to: &str) {
    let mtime = sandbox.path(from).metadata().unwrap().modified().unwrap();
    set_mtime(&sandbox.write(to, sandbox.read(from)), mtime);
}

/// Puts a copy in the place of `d`, as restoring a backup does.
fn replace_with_copy(sandbox: &Sandbox) {
    rename(sandbox, "d", "original");
    for path in Walk::new(sandbox.path("original")).files().map(Result::unwrap) {
        let name = path.strip_prefix(sandbox.path("original")).unwrap().display();
        copy(sandbox, &format!("original/{name}"), &format!("d/{name}"));
    }
    fs::remove_dir_all(sandbox.path("original")).unwrap();
}

/// Where the command keeps its ledger by default.
const LEDGER: &str = "../.local/state/mtac/scrub-ledger";

fn ledger(sandbox: &Sandbox) -> Vec<u8> {
    sandbox.read(LEDGER)
}

/// Lets an unprivileged user write the cache and the default ledger.
#[cfg(unix)]
fn share_state(sandbox: &Sandbox) {
    sandbox.shell("mkdir -p ../cache ../.local/state/mtac; chmod -R a+rwX ../cache ../.local").ok();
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
    assert_eq!(scrub(&sandbox, "").exits(1).out(), "suspect d/rotten\n");
    scrub(&sandbox, "--trust-mtime").exits(2).says("unexpected argument");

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
fn a_file_cut_to_nothing_is_suspect_until_it_is_restored_or_accepted() {
    for (is_replaced, accepts) in [(false, false), (false, true), (true, false), (true, true)] {
        let sandbox = scrubbed(&["a", "stays"]);
        if is_replaced {
            remove(&sandbox, "d/a");
        }
        sandbox.write("d/a", "");
        let good = Algorithm::Sha256.digest("a");
        for _ in 0..2 {
            assert_eq!(scrub(&sandbox, "").exits(1).out(), "suspect d/a\n");
            assert_eq!(sandbox.mtac("scrub --list d/a").ok(), format!("{good}  d/a\n"));
            set_mtime(&sandbox.path("d/a"), UNIX_EPOCH + MTIME / 2);
        }
        // Only the birth time can show that an empty file is still in the same inode.
        let name = if sandbox.path("d/a").metadata().unwrap().created().is_ok() && !is_wine() {
            "d/b"
        } else {
            "d/a"
        };
        rename(&sandbox, "d/a", name);
        sandbox.write("d/unrelated", "");
        assert_eq!(
            scrub(&sandbox, "").exits(1).out(),
            format!("suspect {name}\nnew d/unrelated\n")
        );
        if accepts {
            assert_eq!(scrub(&sandbox, "--accept").ok(), format!("accepted {name}\n"));
        } else {
            sandbox.write(name, "a");
        }
        assert_eq!(scrub(&sandbox, "").exits(0).err(), "ok=3\n");
    }
}

#[cfg(target_os = "linux")]
#[test]
fn a_write_through_a_mapping_is_an_edit() {
    let sandbox = Sandbox::new();
    let path = sandbox.write("d/f", "first");
    let file = fs::File::options().read(true).write(true).open(path).unwrap();
    // SAFETY: only this test changes the file, and it keeps its length.
    let mut mapped = unsafe { memmap2::MmapMut::map_mut(&file) }.unwrap();
    for (byte, expected) in [(b'1', "new d/f\n"), (b'2', "edited d/f\n")] {
        mapped[0] = byte;
        assert_eq!(scrub(&sandbox, "").ok(), expected);
    }
}

#[test]
fn an_empty_file_in_the_place_of_a_rotated_log_is_new() {
    let sandbox = scrubbed(&["log", "stays"]);
    rename(&sandbox, "d/log", "d/log.1");
    sandbox.write("d/log", "");
    assert_eq!(scrub(&sandbox, "").ok(), "new d/log\nmoved d/log.1\n");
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
#[test]
fn a_digest_in_an_attribute_is_taken_over_and_only_accepting_replaces_it() {
    if !has_programs(&["getfattr"]) {
        return;
    }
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

#[cfg(unix)]
#[test]
fn more_rot_in_a_damaged_file_that_was_touched_is_no_edit() {
    let sandbox = scrubbed(&["a"]);
    rot(&sandbox, "d/a");
    scrub(&sandbox, "").exits(1);
    sandbox.shell("touch d/a").ok();
    scrub(&sandbox, "").exits(1);
    rot(&sandbox, "d/a");
    assert_eq!(scrub(&sandbox, "").exits(1).out(), "suspect d/a\n");
}

#[cfg(windows)]
#[test]
fn a_file_that_is_open_for_writing_is_not_called_damaged() {
    for name in ["d/a", "d/renamed"] {
        let sandbox = scrubbed(&["a", "stays"]);
        rename(&sandbox, "d/a", name);
        rot(&sandbox, name);
        let writer = fs::File::options().write(true).open(sandbox.path(name)).unwrap();
        assert!(!scrub(&sandbox, "--dry-run").exits(1).says("unstable").out().contains(name));
        drop(writer);
        assert_eq!(scrub(&sandbox, "").exits(1).out(), format!("suspect {name}\n"));
    }
}

#[cfg(target_os = "linux")]
#[test]
fn a_tag_of_another_algorithm_is_a_baseline_too_until_the_file_is_accepted() {
    let sandbox = Sandbox::new();
    for name in ["d/healthy", "d/rotten"] {
        set_mtime(&sandbox.write(name, name), UNIX_EPOCH + MTIME);
    }
    sandbox.mtac("hash --xattr -a md5 d").ok();
    rot(&sandbox, "d/rotten");
    for _ in 0..2 {
        assert_eq!(scrub(&sandbox, "").exits(1).out(), "corrupt d/rotten\n");
    }
    assert_eq!(scrub(&sandbox, "--accept").ok(), "accepted d/rotten\n");
    sandbox.shell("cp -a d/rotten d/copy").ok();
    assert_eq!(scrub(&sandbox, "").exits(0).err(), "ok=3\n");
    assert_eq!(sandbox.mtac("hash --xattr -a md5 d").ok(), sandbox.shell("md5sum d/*").ok());
}

#[cfg(target_os = "linux")]
#[test]
fn a_mended_file_loses_the_tag_of_its_damage() {
    let sandbox = scrubbed(&["f"]);
    rot(&sandbox, "d/f");
    sandbox.mtac("hash --xattr --cache-dir other d").ok();
    assert!(scrub(&sandbox, "").exits(1).out().ends_with(" d/f\n"));
    edit_keeping_mtime(&sandbox.path("d/f"), "f");
    assert_eq!(scrub(&sandbox, "").exits(0).err(), "ok=1\n");
    sandbox.shell("cp -a d/f d/copy").ok();
    assert_eq!(scrub(&sandbox, "").exits(0).err(), "ok=2\n");
    let hashed = sandbox.mtac("hash --xattr --cache-dir third d").ok();
    assert_eq!(hashed, sandbox.shell("sha256sum d/*").ok());
}

#[cfg(target_os = "linux")]
#[test]
fn an_edit_within_the_second_of_a_tag_is_no_rot() {
    let sandbox = scrubbed(&["f"]);
    scrub(&sandbox, "--xattr").ok();
    set_mtime(&sandbox.write("d/f", "g"), UNIX_EPOCH + MTIME + Duration::from_millis(500));
    assert_eq!(scrub(&sandbox, "").exits(0).out(), "edited d/f\n");
    sandbox.shell("cp -a d/f d/copy").ok();
    assert_eq!(scrub(&sandbox, "").exits(0).err(), "ok=2\n");
}

#[cfg(target_os = "linux")]
#[test]
fn rot_after_an_edit_that_only_a_tag_has_seen_is_no_edit() {
    if !has_programs(&["getfattr"]) {
        return;
    }
    let sandbox = scrubbed(&["f"]);
    set_mtime(&sandbox.write("d/f", "edited"), UNIX_EPOCH + 2 * MTIME / 3);
    let good = sandbox.mtac("hash --xattr d").ok();
    rot(&sandbox, "d/f");
    for _ in 0..2 {
        assert_eq!(scrub(&sandbox, "--xattr").exits(1).out(), "corrupt d/f\n");
        assert_eq!(
            sandbox.shell("getfattr --only-values -n user.checksum.sha256 d/f").ok(),
            good[..64]
        );
    }
}
