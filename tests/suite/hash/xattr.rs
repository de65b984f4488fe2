//! Digests in attributes, as `getfattr` and `setfattr` see them.

use std::time::{Duration, UNIX_EPOCH};

use mtac::hash::{Algorithm, xattr};

use super::{edit_keeping_mtime, stats};
use crate::support::{Run, Sandbox, has_programs, set_mode, set_mtime, settle};

const MTIME: u64 = 1_600_000_000;

fn with_old_file() -> Sandbox {
    let sandbox = Sandbox::new();
    set_mtime(&sandbox.write("f", "text"), UNIX_EPOCH + Duration::from_millis(MTIME * 1000 + 900));
    settle();
    sandbox
}

fn attributes(sandbox: &Sandbox) -> String {
    sandbox.shell("getfattr -d f | grep = | sort").ok()
}

fn set(sandbox: &Sandbox, name: &str, value: &str) {
    sandbox
        .command("setfattr")
        .args(["-n", &format!("user.checksum.{name}"), "-v", value, "f"])
        .ok();
}

fn sum(sandbox: &Sandbox, program: &str) -> String {
    sandbox.shell(&format!("{program} f | cut -d' ' -f1")).ok().trim_end().to_owned()
}

#[test]
fn names_and_values_are_as_specified_and_a_warm_run_writes_nothing() {
    if !has_programs(&["getfattr", "setfattr", "strace"]) {
        return;
    }
    let sandbox = with_old_file();
    sandbox.mtac("hash f").ok();
    assert_eq!(attributes(&sandbox), "", "attributes are opt-in");
    sandbox.shell("$MTAC hash --xattr f; $MTAC hash --xattr -a md5 f").ok();
    let (md5, sha256) = (sum(&sandbox, "md5sum"), sum(&sandbox, "sha256sum"));
    let expected = format!(
        "user.checksum.md5=\"{md5}\"\nuser.checksum.mtime=\"{MTIME}\"\nuser.checksum.sha256=\"{sha256}\"\n"
    );
    assert_eq!(attributes(&sandbox), expected);

    let log = sandbox.trace("/xattr,/^open,/^rename", "hash --xattr f", "");
    assert!(log.contains("getxattr"));
    for unwanted in ["setxattr", "removexattr", "rename", "O_CREAT", "/work/f>"] {
        assert!(!log.contains(unwanted), "{unwanted} in {log}");
    }
}

#[test]
fn another_tools_digest_is_used_but_never_copied_into_the_table() {
    if !has_programs(&["getfattr", "setfattr"]) {
        return;
    }
    let sandbox = with_old_file();
    let planted = "ab".repeat(32);
    set(&sandbox, "sha256", &planted);
    set(&sandbox, "mtime", &MTIME.to_string());
    settle();
    assert_eq!(sandbox.mtac("hash --xattr f").ok(), format!("{planted}  f\n"));
    assert_eq!(sandbox.mtac("hash f").ok(), sandbox.shell("sha256sum f").ok());
}

#[test]
fn a_digest_that_differs_under_the_same_mtime_is_left_alone() {
    if !has_programs(&["getfattr", "setfattr"]) {
        return;
    }
    let sandbox = with_old_file();
    set(&sandbox, "sha256", &"ab".repeat(32));
    set(&sandbox, "mtime", &MTIME.to_string());
    settle();
    let before = attributes(&sandbox);
    // The table's record contradicts the attribute, so the file is read.
    let actual = sandbox.mtac("hash f").ok();
    assert_eq!([0; 2].map(|_| sandbox.mtac("hash --xattr f").ok()), [&*actual; 2]);
    assert_eq!(attributes(&sandbox), before);
}

#[test]
fn a_malformed_attribute_is_a_miss() {
    if !has_programs(&["getfattr", "setfattr"]) {
        return;
    }
    let (hex, seconds) = ("ab".repeat(32), MTIME.to_string());
    let digests = [
        "q".repeat(43) + "=",
        format!("0x{hex}"),
        hex[2..].to_owned(),
        hex.repeat(9),
        hex.to_uppercase(),
        format!("{hex}\\012"),
    ];
    let mtimes =
        [format!("{MTIME}.9"), format!("+{MTIME}"), format!("{MTIME}000000000"), "soon".to_owned()];
    for (digest, mtime) in digests
        .iter()
        .map(|digest| (digest, &seconds))
        .chain(mtimes.iter().map(|mtime| (&hex, mtime)))
    {
        let sandbox = with_old_file();
        set(&sandbox, "sha256", digest);
        set(&sandbox, "mtime", mtime);
        assert_eq!(
            sandbox.mtac("hash --xattr f").ok(),
            sandbox.shell("sha256sum f").ok(),
            "{digest} {mtime}"
        );
        assert!(attributes(&sandbox).contains(&sum(&sandbox, "sha256sum")));
    }
}

#[test]
fn a_new_mtime_does_not_validate_an_old_sibling() {
    if !has_programs(&["getfattr", "setfattr"]) {
        return;
    }
    let sandbox = with_old_file();
    set(&sandbox, "sha384", "from another tool");
    sandbox.shell("$MTAC hash --xattr -a md5 f; echo new > f; touch -d 2021-01-01 f; $MTAC hash --xattr f").ok();
    assert_eq!(attributes(&sandbox).lines().count(), 2);
    assert_eq!(sandbox.mtac("hash --xattr -a md5 f").ok(), sandbox.shell("md5sum f").ok());
}

#[test]
fn a_fresh_file_is_tagged_and_an_edit_right_after_is_seen() {
    if !has_programs(&["getfattr", "setfattr"]) {
        return;
    }
    let sandbox = Sandbox::new();
    for content in ["one", "two"] {
        sandbox.write("f", content);
        assert_eq!(sandbox.mtac("hash --xattr f").ok(), sandbox.shell("sha256sum f").ok());
        assert!(attributes(&sandbox).contains(&sum(&sandbox, "sha256sum")));
    }
}

#[test]
fn where_attributes_cannot_be_written_the_table_caches_quietly() {
    if !has_programs(&["getfattr", "setfattr"]) {
        return;
    }
    let sandbox = with_old_file();
    set_mode(&sandbox.path("f"), 0o444);
    sandbox.share_cache();
    settle();
    for source in ["read", "table"] {
        let ran = sandbox.unprivileged_mtac("hash --xattr --json f").run();
        assert_eq!(
            (&ran.exits(0).json_lines()[0]["source"], ran.err()),
            (&source.into(), String::new())
        );
    }
    assert_eq!(attributes(&sandbox), "");
}

#[test]
fn the_library_reads_and_clears_attributes() {
    if !has_programs(&["getfattr", "setfattr"]) {
        return;
    }
    let sandbox = with_old_file();
    let read = || xattr::read(sandbox.path("f"), Algorithm::Sha256).unwrap();
    assert_eq!(read(), None);
    sandbox.shell("setfattr -n user.comment -v mine f; $MTAC hash --xattr f").ok();
    let tag = read().unwrap();
    assert_eq!(
        (tag.digest.to_string(), tag.mtime, tag.is_current),
        (sum(&sandbox, "sha256sum"), MTIME as i64, true)
    );

    // The one edit that attributes cannot show.
    edit_keeping_mtime(&sandbox.path("f"), "edit");
    assert!(stats(&sandbox, "--xattr f").contains("cached=1"));
    sandbox.write("f", "edit");
    assert!(!read().unwrap().is_current);
    xattr::clear(sandbox.path("f")).unwrap();
    assert_eq!(attributes(&sandbox), "user.comment=\"mine\"\n");
}

#[test]
fn the_table_shows_content_that_was_replaced_under_a_tag() {
    for (content, time) in [("longer", "900"), ("same", "100")] {
        let sandbox = with_old_file();
        sandbox.shell("$MTAC hash --xattr f; $MTAC hash --xattr -a md5 f").ok();
        let replace = format!("printf {content} > new; touch -d @{MTIME}.{time} new; cp -p new f");
        for change in [&*replace, "true", "chmod +x f"] {
            sandbox.shell(change).ok();
            assert_eq!(sandbox.mtac("hash --xattr f").ok(), sandbox.shell("sha256sum f").ok());
            assert!(stats(&sandbox, "--xattr f").contains("cached=1"), "{change}");
        }
        // Under another name the table knows nothing, so the attributes themselves must be right.
        sandbox.shell("mv f g").ok();
        for algorithm in ["sha256", "md5"] {
            let expected = sandbox.shell(&format!("{algorithm}sum g")).ok();
            assert_eq!(sandbox.mtac(&format!("hash --xattr -a {algorithm} g")).ok(), expected);
        }
    }
}

#[test]
fn a_stale_tag_on_a_locked_file_is_replaced_once_the_lock_is_free() {
    let sandbox = with_old_file();
    sandbox.mtac("hash --xattr f").ok();
    sandbox.shell("printf longer > new; touch -r f new; cp -p new f").ok();
    let expected = Algorithm::Sha256.digest("longer");
    let locked = std::fs::File::open(sandbox.path("f")).unwrap();
    locked.lock().unwrap();
    assert_eq!(sandbox.mtac("hash --xattr f").ok(), format!("{expected}  f\n"));
    locked.unlock().unwrap();
    sandbox.shell("$MTAC hash --xattr f; mv f g").ok();
    assert_eq!(sandbox.mtac("hash --xattr g").ok(), format!("{expected}  g\n"));
}
