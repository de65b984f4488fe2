//! When a digest is remembered, and when it must not be.

use std::fs::{self, File};
#[cfg(unix)]
use std::os::unix::process::ExitStatusExt;
use std::thread;

use mtac::ErrorKind;
use mtac::hash::{Algorithm, Hasher, Patterns, Source, Walk};
#[cfg(unix)]
use rustix::process::Signal;

use super::{edit_keeping_mtime, settle_tree, stats};
#[cfg(unix)]
use crate::support::set_mode;
use crate::support::{Run, Sandbox, settle, wait_until};

fn with_files(count: usize) -> Sandbox {
    let sandbox = Sandbox::new();
    (0..count)
        .for_each(|n| _ = sandbox.write(format!("tree/{}/file{n}", n % 7), format!("{n:04}")));
    settle_tree(&sandbox.dir());
    sandbox
}

/// Sparse, and too long to finish within a test.
fn add_endless_file(sandbox: &Sandbox) {
    File::create(sandbox.path("tree/z")).unwrap().set_len(1 << 40).unwrap();
}

#[cfg(unix)]
#[test]
fn a_warm_run_opens_no_file_and_writes_nothing() {
    let sandbox = with_files(300);
    assert_eq!(stats(&sandbox, "tree"), "files=300 cached=0 hashed=300 bytes_read=1200");
    assert_eq!(stats(&sandbox, "./tree/"), "files=300 cached=300 hashed=0 bytes_read=0");
    assert!(sandbox.cache().join("hashes/sha256.mtac").metadata().unwrap().len() <= 300 * 100);
    assert_eq!(stats(&sandbox, "--no-cache tree"), "files=300 cached=0 hashed=300 bytes_read=1200");

    if !crate::support::has_programs(&["strace"]) {
        return;
    }
    let log = sandbox.trace("/^open,/^rename,/^mkdir,/^unlink", "hash tree", "");
    assert!(log.contains("sha256.mtac"));
    for unwanted in ["/file", "O_CREAT", "O_WRONLY", "O_RDWR", "rename", "mkdir", "unlink"] {
        assert!(!log.contains(unwanted), "{unwanted} in {log}");
    }
}

#[cfg(unix)]
#[test]
fn no_disguised_edit_is_missed() {
    let sandbox = with_files(1);
    for edit in [
        "printf 1111 > f; touch -r ../old f",
        "printf 2222 > new; touch -r ../old new; mv new f",
        "printf 3333 > ../target; touch -r ../old ../target; ln -sf ../target f",
        "printf 4444 > ../target; touch -r ../old ../target",
    ] {
        sandbox
            .shell("touch -d 2020-01-01 ../old; test -e f || printf 0000 > f; touch -r ../old f")
            .ok();
        settle();
        sandbox.mtac("hash f").ok();
        assert!(stats(&sandbox, "f").contains("cached=1"));
        sandbox.shell(edit).ok();
        assert_eq!(sandbox.mtac("hash f").ok(), sandbox.shell("sha256sum f").ok(), "{edit}");
    }
}

#[cfg(unix)]
#[test]
fn what_the_lenient_mode_accepts_never_reaches_the_strict_one() {
    let sandbox = with_files(1);
    let before = sandbox.mtac("hash tree").ok();
    edit_keeping_mtime(&sandbox.path("tree/0/file0"), "edit");
    settle();
    assert_eq!(sandbox.mtac("hash --trust-mtime tree").ok(), before);
    assert_eq!(sandbox.mtac("hash tree").ok(), sandbox.shell("sha256sum tree/0/file0").ok());
}

#[cfg(unix)]
#[test]
fn files_whose_stat_data_says_nothing_are_never_cached() {
    let hasher = Hasher::new();
    for path in ["/proc/version", "/sys/devices/system/cpu/online", "/dev/null"] {
        for _ in 0..2 {
            let file = hasher.hash(path).unwrap();
            assert_eq!(
                (file.source, file.digest),
                (Source::Read, Algorithm::Sha256.digest(fs::read(path).unwrap()))
            );
            settle();
        }
    }
}

#[cfg(unix)]
#[test]
fn trouble_with_the_cache_changes_no_answer() {
    let sandbox = with_files(20);
    let expected = sandbox.mtac("hash tree").ok();
    let table = sandbox.cache().join("hashes/sha256.mtac");
    let mut bytes = fs::read(&table).unwrap();
    bytes[32 + 93 + 70] ^= 1;
    fs::write(&table, bytes).unwrap();
    assert_eq!(sandbox.mtac("hash --stats tree").run().says("cached=19 hashed=1").ok(), expected);

    set_mode(&sandbox.cache(), 0o000);
    for mut command in [
        sandbox.unprivileged_mtac("hash tree"),
        sandbox.mtac("hash tree --cache-dir /dev/null/cache"),
    ] {
        let ran = command.run();
        assert_eq!((ran.ok(), ran.err()), (expected.clone(), String::new()));
    }
    sandbox
        .mtac("hash tree --verbose --cache-dir /dev/null/cache")
        .run()
        .exits(0)
        .says("/dev/null/cache");
}

#[test]
fn hard_links_are_read_once() {
    let sandbox = Sandbox::new();
    let first = sandbox.write("tree/0", vec![7; 8 << 20]);
    for name in ["tree/1", "tree/2", "tree/3", "tree/4", "outside"] {
        fs::hard_link(&first, sandbox.path(name)).unwrap();
    }
    settle_tree(&sandbox.dir());
    for algorithm in ["sha256", "blake3"] {
        let stats = |words| stats(&sandbox, &format!("-a {algorithm} -j 4 {words}"));
        assert_eq!(stats("tree"), "files=5 cached=4 hashed=1 bytes_read=8388608");
        assert!(stats("outside").contains("cached=1"));
    }
    edit_keeping_mtime(&first, "edited");
    assert!(
        sandbox
            .mtac("hash outside")
            .ok()
            .starts_with(&Algorithm::Sha256.digest("edited").to_string())
    );
}

#[test]
fn a_renamed_directory_is_not_read_again() {
    let sandbox = with_files(300);
    let (long, mut before) = ("long-".repeat(20), "tree");
    sandbox.mtac("hash tree").ok();
    for name in [&long, "short", "tree"] {
        fs::rename(sandbox.path(before), sandbox.path(name)).unwrap();
        edit_keeping_mtime(&sandbox.path(name).join("0/file0"), &name[..4]);
        settle();
        assert_eq!(stats(&sandbox, name), "files=300 cached=299 hashed=1 bytes_read=4");
        assert_eq!(
            sandbox.mtac("hash").arg(name).ok(),
            sandbox.mtac("hash --no-cache").arg(name).ok()
        );
        before = name;
    }
}

#[cfg(target_os = "linux")]
#[test]
fn a_directory_name_is_stored_as_text_if_it_can_be() {
    let sandbox = with_files(1);
    sandbox.mtac("hash tree").ok();
    let stored = sandbox.mtac("dump --decode").arg(sandbox.cache().join("store")).ok();
    assert!(stored.contains("/tree/0\""), "{stored}");
    sandbox.shell(r#"odd=$(printf '\377'); mv tree "$odd"; $MTAC hash "$odd" > /dev/null; mv "$odd" last"#).ok();
    assert_eq!(stats(&sandbox, "last"), "files=1 cached=1 hashed=0 bytes_read=0");
}

#[cfg(unix)]
#[test]
fn scanning_elsewhere_removes_no_record() {
    let sandbox = with_files(5);
    sandbox.write("other/file", "");
    settle();
    sandbox
        .shell("$MTAC hash tree; mv tree away; ! $MTAC hash tree; $MTAC hash other; mv away tree")
        .ok();
    assert!(stats(&sandbox, "tree").contains("cached=5"));
}

#[cfg(unix)]
#[test]
fn a_run_that_is_told_to_stop_saves_and_a_rerun_resumes() {
    for signal in [Signal::INT, Signal::TERM, Signal::HUP] {
        let sandbox = with_files(10);
        // Large enough for its line to be flushed, which shows that the files before it are done.
        sandbox.write("tree/y", vec![0; 1 << 20]);
        add_endless_file(&sandbox);
        settle();
        let mut run = sandbox.mtac("hash -j 1 tree").start();
        let mut lines = run.lines();
        lines.find(|line| line.ends_with("tree/y")).unwrap();
        run.signal(signal);
        assert_eq!(run.wait().signal(), Some(signal.as_raw()));
        assert!(stats(&sandbox, "tree --exclude z").starts_with("files=11 cached=11"));
    }
}

#[cfg(unix)]
#[test]
fn during_one_long_file_finished_digests_are_saved_and_a_signal_writes_their_lines() {
    let sandbox = with_files(300);
    let expected = sandbox.mtac("hash --no-cache tree").ok();
    add_endless_file(&sandbox);
    let mut run = sandbox.shell("trap '' INT; exec $MTAC hash tree > out").start();
    wait_until("a save", || sandbox.cache().join("hashes/sha256.mtac").exists());
    run.signal(Signal::INT);
    settle();
    run.signal(Signal::TERM);
    assert_eq!(run.wait().signal(), Some(libc::SIGTERM));
    assert_eq!(sandbox.read("out"), expected.as_bytes());
}

#[test]
fn a_long_run_saves_as_it_goes() {
    let sandbox = with_files(1);
    let hasher = Hasher::builder().cache_dir(sandbox.cache()).build();
    let mut count = 0;
    wait_until("a save that nobody asked for", || {
        count += 1;
        let path = sandbox.write(format!("new{count}"), "");
        settle();
        hasher.hash(path).unwrap();
        sandbox.cache().join("hashes/sha256.mtac").exists()
    });
    assert!(stats(&sandbox, "new1").contains("cached=1"));
}

#[test]
fn threads_share_one_hasher() {
    let sandbox = with_files(200);
    let (hasher, walk) = (Hasher::new(), Walk::new(sandbox.dir()));
    let sources = || {
        let hash = |path: std::path::PathBuf| {
            let file = hasher.hash(&path).unwrap();
            assert_eq!(
                (file.digest, file.size),
                (Algorithm::Sha256.digest(fs::read(path).unwrap()), 4)
            );
            file.source
        };
        walk.files().map(Result::unwrap).map(hash).collect::<Vec<_>>()
    };
    thread::scope(|scope| (0..8).for_each(|_| _ = scope.spawn(sources)));
    assert_eq!(sources(), [Source::Table; 200]);
}

#[test]
fn population_can_be_awaited_or_cancelled_and_blocks_no_lookup() {
    let sandbox = with_files(14);
    add_endless_file(&sandbox);
    let hasher = Hasher::builder().cache_dir(sandbox.cache()).build();
    let walk = Walk::new(sandbox.path("tree"));
    hasher
        .populate(walk.clone().exclude(Patterns::new(["z", "0/"]).unwrap()))
        .unwrap()
        .wait()
        .unwrap();
    assert_eq!(hasher.stats().hashed, 12);

    let population = hasher.populate(walk).unwrap();
    wait_until("the endless file is being read", || hasher.stats().bytes_read > 1 << 20);
    assert_eq!(hasher.hash(sandbox.path("tree/1/file1")).unwrap().source, Source::Table);
    assert!(!population.is_finished());
    population.cancel();
    assert_eq!(population.wait().unwrap_err().kind(), ErrorKind::Cancelled);
    assert!(stats(&sandbox, "tree/1").contains("cached=2"));
}
