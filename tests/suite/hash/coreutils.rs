//! `mtac hash` against the tools that it replaces.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use crate::support::{Run, Sandbox, settle};

pub const NAMES: [&[u8]; 10] = [
    b"plain",
    b"two words",
    b"back\\slash",
    b"new\nline",
    b"carriage\rreturn",
    b"\xff\xfe",
    b"-dash",
    b"*star",
    b" lead",
    "é (x) = y".as_bytes(),
];

pub fn with_odd_names() -> Sandbox {
    let sandbox = Sandbox::new();
    for (number, name) in NAMES.into_iter().enumerate() {
        sandbox.write(OsStr::from_bytes(name), name.repeat(number * 9000));
    }
    settle();
    sandbox
}

#[test]
fn output_and_status_are_those_of_coreutils() {
    let sandbox = with_odd_names();
    let names = NAMES.map(OsStr::from_bytes);
    for algorithm in ["md5", "sha1", "sha256", "sha512"] {
        for flags in ["", "--tag", "-z", "-b", "-t", "-b -t", "--tag -z", "--tag -b"] {
            for extra in [&[][..], &["-", "absent", "plain"]] {
                let mut theirs = sandbox.command(format!("{algorithm}sum"));
                let mut ours = sandbox.mtac(&format!("hash -a {algorithm}"));
                let [theirs, ours] = [&mut theirs, &mut ours].map(|command| {
                    let ran = command
                        .args(flags.split_whitespace())
                        .arg("--")
                        .args(names)
                        .args(extra)
                        .fed("piped");
                    (ran.0.status.code(), ran.0.stdout.escape_ascii().to_string())
                });
                assert_eq!(ours, theirs, "{algorithm} {flags} {extra:?}");
            }
        }
    }
    assert_eq!(
        sandbox.mtac("hash").fed("piped").ok(),
        sandbox.command("sha256sum").fed("piped").ok()
    );
}

#[test]
fn blake3_on_several_threads_is_what_b3sum_gives() {
    if !crate::support::has_programs(&["b3sum"]) {
        return;
    }
    let sandbox = Sandbox::new();
    let mut content = vec![0; (65 << 20) + 3];
    fastrand::Rng::with_seed(3).fill(&mut content);
    for len in [0, 1, 256 << 10, (4 << 20) - 1, 4 << 20, (4 << 20) + 1, 6 << 20, content.len()] {
        sandbox.write("file", &content[..len]);
        assert_eq!(
            sandbox.mtac("hash -a blake3 -j 3 file").ok(),
            sandbox.command("b3sum").arg("file").ok(),
            "{len}"
        );
    }
}

#[test]
fn a_pipe_named_as_an_argument_is_read() {
    let sandbox = Sandbox::new();
    let through = |program| {
        sandbox.shell(&format!("mkfifo p; echo text > p & {program} p /dev/null; rm p")).ok()
    };
    assert_eq!(through("$MTAC hash"), through("sha256sum"));
}

#[test]
fn json_keeps_any_name_exactly() {
    let sandbox = with_odd_names();
    let files =
        sandbox.mtac("hash --json --").args(NAMES.map(OsStr::from_bytes)).run().json_lines();
    for (file, name) in files.iter().zip(NAMES) {
        match str::from_utf8(name) {
            Ok(name) => assert_eq!(file["path"], name),
            Err(_) => assert_eq!(file["path_hex"], "fffe"),
        }
    }
    assert_eq!((files.len(), &files[1]["size"]), (NAMES.len(), &81_000.into()));
}

#[test]
fn results_that_cannot_be_written_are_an_error() {
    let sandbox = Sandbox::new();
    sandbox.shell("mkdir d; echo 1 > d/f; sha256sum d/f > sums").ok();
    for redirection in [">&-", "<&- >&-", "1< sums"] {
        for words in ["hash d", "hash --tree d", "hash -c sums", "scrub --json d", "diff . sums"] {
            let ran = sandbox.shell(&format!("$MTAC {words} {redirection}")).run();
            ran.exits(2).says("standard output: Bad file descriptor");
        }
        sandbox.shell(&format!("$MTAC hash -c --status sums {redirection}")).ok();
    }
    // Python and daemons open it for both reading and writing, as Rust's runtime does.
    sandbox.shell("$MTAC hash d 1<> /dev/null").ok();
}
