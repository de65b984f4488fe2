//! `mtac hash --check`.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use super::coreutils::{NAMES, with_odd_names};
use super::{edit_keeping_mtime, stats};
use crate::support::{Run, Sandbox, settle, utf16};

fn with_list() -> (Sandbox, String) {
    let sandbox = Sandbox::new();
    sandbox.write("a", "one");
    sandbox.write("é b", "two");
    let list = sandbox.shell("sha256sum a; sha256sum --tag 'é b'").ok();
    (sandbox, list)
}

#[test]
fn verdicts_and_status_are_those_of_coreutils() {
    let (sandbox, good) = with_list();
    let zeros = "0".repeat(64);
    let (wrong, missing, dir) =
        (format!("{zeros}  a\n"), format!("{zeros}  absent\n"), format!("{zeros}  .\n"));
    let lists = [&good, &wrong, &missing, &dir, "", "junk\n", "# only a comment\n"];
    let joined = lists.map(|list| format!("{good}{list}{list}"));
    for list in lists.into_iter().chain(joined.iter().map(String::as_str)) {
        sandbox.write("list", list);
        for flags in [
            "",
            "--quiet",
            "--status",
            "--strict",
            "--warn",
            "--ignore-missing",
            "--status --warn",
            "--ignore-missing --status",
        ] {
            let theirs = sandbox.shell(&format!("sha256sum -c {flags} list")).run();
            let ours = sandbox.mtac(&format!("hash -c {flags} list")).run();
            let their_errors = theirs.err().replace("sha256sum:", "mtac:").replace("SHA256 ", "");
            assert_eq!(
                (ours.0.status, ours.out(), ours.err()),
                (theirs.0.status, theirs.out(), their_errors),
                "{flags}\n{list}"
            );
        }
    }
}

#[test]
fn lists_of_odd_names_from_coreutils_verify() {
    let sandbox = with_odd_names();
    for (program, flag) in
        [("sha256sum", "-t"), ("md5sum", "-b"), ("sha1sum", "--tag"), ("sha512sum", "-t")]
    {
        let list = sandbox
            .command(program)
            .args([flag, "--"])
            .args(NAMES.map(OsStr::from_bytes))
            .run()
            .0
            .stdout;
        assert_eq!(
            sandbox.mtac("hash -c --strict").fed(list).ok().matches(": OK\n").count(),
            NAMES.len()
        );
    }
}

#[test]
fn lists_are_taken_as_people_save_them() {
    let (sandbox, list) = with_list();
    let crlf = list.replace('\n', "\r\n");
    for variant in [
        crlf.clone().into_bytes(),
        format!("\u{feff}{list}").into_bytes(),
        utf16(&crlf, u16::to_le_bytes),
        utf16(&list, u16::to_be_bytes),
        format!("{}{}", list[..64].to_uppercase(), &list[64..]).into_bytes(),
        format!("# made by hand\n\n{}", list.replace('\n', "\n \n")).into_bytes(),
        list.trim_end().into(),
        list.replacen('\n', "\r", 1).into_bytes(),
        format!("\n# sums\r{}", list.replace('\n', "\r")).into_bytes(),
        list.replace('\n', "\0").into_bytes(),
    ] {
        assert_eq!(sandbox.mtac("hash -c --strict").fed(variant).ok(), "a: OK\né b: OK\n");
    }
    sandbox
        .mtac("hash -c")
        .fed(vec![b'0'; 1 << 20])
        .exits(1)
        .says("line 1: longer than 65536 bytes");
}

#[test]
fn checking_reads_the_bytes_unless_told_otherwise() {
    let (sandbox, list) = with_list();
    sandbox.write("list", list);
    settle();
    sandbox.mtac("hash .").ok();
    assert_eq!(stats(&sandbox, "-c list"), "files=2 cached=0 hashed=2 bytes_read=6");
    assert_eq!(stats(&sandbox, "-c --cached list"), "files=2 cached=2 hashed=0 bytes_read=0");
    edit_keeping_mtime(&sandbox.path("a"), "uno");
    assert_eq!(
        sandbox.mtac("hash -c --quiet --trust-mtime list").run().exits(1).out(),
        "a: FAILED\n"
    );
}
