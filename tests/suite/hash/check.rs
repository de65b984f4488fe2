//! `mtac hash --check`.

use std::ffi::OsStr;
#[cfg(unix)]
use std::os::unix::ffi::OsStrExt;

#[cfg(unix)]
use super::coreutils::{NAMES, with_odd_names};
use super::{edit_keeping_mtime, stats};
use crate::support::{Run, Sandbox, settle, utf16};

#[cfg(unix)]
fn with_list() -> (Sandbox, String) {
    let sandbox = Sandbox::new();
    sandbox.write("a", "one");
    sandbox.write("é b", "two");
    let list = sandbox.shell("sha256sum a; sha256sum --tag 'é b'").ok();
    (sandbox, list)
}

#[cfg(unix)]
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

#[cfg(unix)]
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

#[cfg(unix)]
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

#[cfg(unix)]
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

#[test]
fn lists_from_windows_and_from_download_pages_verify() {
    let sandbox = Sandbox::new();
    sandbox.write("dir/a file", "content");
    let hex = mtac::hash::Algorithm::Sha256.digest("content").to_string();
    let (upper, far) = (hex.to_uppercase(), r"C:\Users\me\dir\a file");
    let spaced = Vec::from_iter((0..32).map(|at| &hex[2 * at..][..2])).join(" ");
    let done = "CertUtil: -hashfile command completed successfully.";
    for (name, text) in [
        ("sums", format!("{hex} *dir\\a file\r\n")),
        ("dir/a file.sha256", format!("{hex}\n")),
        ("dir/a file.SHA256SUM.txt", format!("{upper} \r\n")),
        ("dir/a file.b3", mtac::hash::Algorithm::Blake3.digest("content").to_string()),
        ("sums", format!("SHA256 hash of dir\\a file:\r\n{hex}\r\n{done}\r\n")),
        ("sums", format!("SHA256 hash of file .\\dir\\a file:\r\n{spaced}\r\n{done}\r\n")),
        (
            "sums",
            format!(
                "\r\nAlgorithm  Hash  Path\r\n---------  ----  ----\r\nSHA256     {upper}   {far}  \r\n"
            ),
        ),
        ("sums", format!("\r\nAlgorithm : SHA256\r\nHash      : {upper}\r\nPath      : {far}\r\n")),
        (
            "sums",
            format!("\"Algorithm\",\"Hash\",\"Path\"\r\n\"SHA256\",\"{upper}\",\"{far}\"\r\n"),
        ),
    ] {
        sandbox.write(name, utf16(&text, u16::to_le_bytes));
        let found = sandbox.mtac("hash -c --strict").arg(name).ok();
        assert_eq!(found.replace('\\', "/").replace("./", ""), "dir/a file: OK\n", "{text}");
    }
    sandbox
        .mtac("hash -c")
        .fed("SHA256 hash of cut short:\n")
        .exits(1)
        .says("no properly formatted");
}

#[cfg(unix)]
#[test]
fn a_literal_backslash_wins_and_zero_lists_keep_newlines() {
    let sandbox = Sandbox::new();
    for (name, content) in [(r"d\f", "literal"), ("d/f", "nested"), ("a\nb", "")] {
        sandbox.write(name, content);
    }
    sandbox.shell(r"sha256sum -z a* 'd\f' | $MTAC hash -c --strict").ok();
    sandbox.shell(r"sha256sum 'd\f' | $MTAC hash -c --strict").ok();
}

#[cfg(unix)]
#[test]
fn a_list_of_another_algorithm_says_which() {
    let (sandbox, _) = with_list();
    for (program, hint) in [
        ("b3sum", "use -a blake3"),
        ("sha384sum", "SHA-384 digests, which mtac does not support"),
        ("b2sum --tag", "BLAKE2b digests"),
        ("b2sum", "b2sum"),
    ] {
        sandbox.shell(&format!("{program} a | $MTAC hash -c")).run().exits(1).says(hint);
    }
    let damaged = sandbox.shell("sha256sum a > sums; echo x >> a; $MTAC hash -c sums").run();
    assert_eq!(damaged.exits(1).err(), "mtac: WARNING: 1 computed checksum did NOT match\n");
}
