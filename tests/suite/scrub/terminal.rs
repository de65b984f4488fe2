//! What a person sees.

use std::ffi::OsStr;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::OpenOptionsExt;

use rustix::pty;

use super::*;
use crate::support::Running;

/// What the command writes to a terminal. It is a dumb one, which gets no progress bar.
fn shown(sandbox: &Sandbox, words: &str) -> String {
    let screen = pty::openpt(pty::OpenptFlags::RDWR | pty::OpenptFlags::NOCTTY).unwrap();
    pty::grantpt(&screen).and_then(|()| pty::unlockpt(&screen)).unwrap();
    let name = pty::ptsname(&screen, Vec::new()).unwrap();
    let mut options = fs::File::options();
    options.write(true).custom_flags(libc::O_NOCTTY);
    let open = || options.open(OsStr::from_bytes(name.as_bytes())).unwrap();
    let mut running =
        Running::spawn(sandbox.mtac(words).env("TERM", "dumb").stdout(open()).stderr(open()));
    let mut text = String::new();
    // On Linux the end of a terminal's output is an error.
    let _ = fs::File::from(screen).read_to_string(&mut text);
    running.wait();
    text.replace("\r\n", "\n")
}

#[test]
fn a_terminal_gets_the_findings_and_a_summary() {
    let sandbox = Sandbox::new();
    ["d/a", "d/b", "d/c"].into_iter().for_each(|name| _ = sandbox.write(name, name));
    let first = shown(&sandbox, "scrub d");
    let path = sandbox.dir().with_file_name(&LEDGER[3..]);
    assert_eq!(
        first,
        format!("mtac: starting the ledger {}; keep it in your backups\nnew=3\n", path.display())
    );
    assert_eq!(shown(&sandbox, "scrub d"), "ok=3\n");
    assert_eq!(shown(&sandbox, "scrub --json d").lines().count(), 3);
    rot(&sandbox, "d/b");
    sandbox.write("d/fresh", "fresh");
    let later = shown(&sandbox, "scrub d");
    assert!(
        later.starts_with("suspect d/b\nnew d/fresh\nok=2 new=1 suspect=1\nRestore"),
        "{later}"
    );

    let piped = sandbox.mtac("scrub --ledger other d").run();
    assert_eq!((piped.ok().lines().count(), piped.err()), (4, "new=4\n".to_owned()));
}
