//! What `diff --append-only` takes on trust once the watcher has stopped.

use std::io::SeekFrom;

use mtac::hash::{Algorithm, Digest, Hasher, Patterns};
use mtac::monitor::{History, Settings, SyncPlanner};

use super::growing::{MIB, with_log, write_at};
use crate::support::{Run, Sandbox, settle, wait_until};

/// A log whose watcher was killed, and a replica that has all the bytes that were ever appended.
struct Abandoned {
    sandbox: Sandbox,
    replica: Vec<u8>,
}

impl Abandoned {
    fn by(watch_options: &str) -> Self {
        let sandbox = with_log(3 * MIB + 100);
        settle();
        let mut watch =
            sandbox.mtac(&format!("watch --append-only *.log {watch_options} dir")).start();
        watch.lines().next().unwrap();
        Self { replica: sandbox.read("dir/feed.log"), sandbox }
    }

    fn append(&mut self) {
        write_at(&self.sandbox.path("dir/feed.log"), SeekFrom::End(0), b"line\n");
        self.replica.extend(b"line\n");
    }

    fn overwrite(&self) {
        settle();
        write_at(&self.sandbox.path("dir/feed.log"), SeekFrom::Start(7), b"oops");
    }

    fn digest(&self) -> Digest {
        Algorithm::Sha256.digest(&self.replica)
    }

    fn is_in_sync(&self, options: &str) -> bool {
        let mut diff =
            self.sandbox.mtac(&format!("diff dir - --append-only *.log --window 0 {options}"));
        let ran = diff.fed(format!("{}  feed.log", self.digest()));
        assert!(["", "changed feed.log\n"].contains(&&*ran.out()), "{ran:?}");
        ran.exits(i32::from(!ran.out().is_empty())).out().is_empty()
    }
}

#[test]
fn a_change_without_growth_ends_the_trust_for_good() {
    for grows_first in [false, true] {
        let mut log = Abandoned::by("");
        if grows_first {
            log.append();
        }
        assert!(log.is_in_sync(""));
        log.overwrite();
        assert!(!log.is_in_sync(""), "{grows_first}");
        log.append();
        assert!(!log.is_in_sync(""), "{grows_first}");
    }
}

#[test]
fn so_does_one_that_was_seen_by_a_diff_with_nothing_to_read() {
    for has_copy in [false, true] {
        let mut log = Abandoned::by("");
        log.overwrite();
        let list = if has_copy { format!("{}  feed.log", log.digest()) } else { String::new() };
        log.sandbox.mtac("diff dir - --append-only *.log").fed(list).exits(i32::from(!has_copy));
        log.append();
        assert!(!log.is_in_sync(""), "{has_copy}");
    }
}

#[test]
fn a_broken_promise_is_found_at_the_shorter_recheck() {
    for (watch_options, diff_options) in [("--recheck 200ms", ""), ("", "--recheck 200ms")] {
        let mut log = Abandoned::by(watch_options);
        log.overwrite();
        wait_until("the trust ends", || {
            log.append();
            !log.is_in_sync(diff_options)
        });
    }
}

#[test]
fn a_file_that_has_only_grown_is_resumed_unless_the_clock_says_otherwise() {
    use std::time::{Duration, SystemTime};
    let hour = Duration::from_hours(1);
    for (now, resumes) in [
        (SystemTime::now() + hour / 2, true),
        (SystemTime::now() + hour * 2, false),
        (SystemTime::now() - hour, false),
    ] {
        let mut log = Abandoned::by("");
        log.append();
        let history = History::builder().cache_dir(log.sandbox.cache()).clock(move || now).build();
        let settings = Settings::new().append_only(Patterns::new(["*.log"]).unwrap(), &history);
        let hasher = Hasher::new();
        let planner = SyncPlanner::new(&hasher, log.sandbox.path("dir")).settings(&settings);
        assert_eq!(planner.compare([(log.digest(), "feed.log".into())]).unwrap().changes, []);
        assert_eq!(hasher.stats().bytes_read < MIB as u64, resumes);
    }
}

#[test]
fn a_planner_has_a_recheck_time_of_its_own() {
    let mut log = Abandoned::by("");
    log.append();
    let history = History::builder().cache_dir(log.sandbox.cache()).build();
    let (hasher, logs) = (Hasher::new(), Patterns::new(["*.log"]).unwrap());
    let planner = SyncPlanner::new(&hasher, log.sandbox.path("dir"))
        .append_only(logs, &history)
        .recheck(std::time::Duration::ZERO);
    assert_eq!(planner.compare([(log.digest(), "feed.log".into())]).unwrap().changes, []);
    assert_eq!(hasher.stats().bytes_read as usize, log.replica.len());
}

#[test]
fn gc_removes_the_checkpoints_with_the_history() {
    let mut log = Abandoned::by("");
    log.append();
    let bytes_read = || {
        let history = History::builder().cache_dir(log.sandbox.cache()).build();
        let (hasher, logs) = (Hasher::new(), Patterns::new(["*.log"]).unwrap());
        let planner =
            SyncPlanner::new(&hasher, log.sandbox.path("dir")).append_only(logs, &history);
        assert_eq!(planner.compare([(log.digest(), "feed.log".into())]).unwrap().changes, []);
        hasher.stats().bytes_read as usize
    };
    log.sandbox.mtac("gc").ok();
    assert!(bytes_read() < MIB);
    log.sandbox.mtac("gc --older-than 0").ok();
    assert_eq!(bytes_read(), log.replica.len());
}

#[test]
fn the_tables_that_the_store_replaces_are_removed() {
    let old: [(&str, &[u8]); 2] = [
        ("history/checkpoints.mtac", include_bytes!("../../stored/warrants-1/checkpoints.mtac")),
        (
            "hashes/sha256-directories.mtac",
            include_bytes!("../../stored/side-tables-1/sha256-directories.mtac"),
        ),
    ];
    for words in ["hash dir", "gc"] {
        let sandbox = with_log(1);
        let paths = old.map(|(name, bytes)| sandbox.write(sandbox.cache().join(name), bytes));
        sandbox.mtac(words).ok();
        assert_eq!(paths.map(|path| path.exists()), [false; 2], "{words}");
    }
}
