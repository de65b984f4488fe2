//! Eviction, and `mtac gc`.

use std::fs::File;
use std::time::{Duration, SystemTime};

use mtac::content::ResultCache;
use mtac::hash::Algorithm;
use mtac::monitor::History;
#[cfg(unix)]
use serde_json::json;

use super::{entry_path, key, open};
#[cfg(unix)]
use crate::support::set_mode;
use crate::support::{Run, Sandbox, child_dir, days_ago, set_mtime, settle, wait_until};

/// Each entry is named by its age in days.
fn with_entries(ages: &[u8]) -> Sandbox {
    let sandbox = Sandbox::new();
    for &age in ages {
        open(&sandbox).insert_bytes(&key(age), "result").unwrap();
        set_mtime(&entry_path(&sandbox, age), days_ago(age.into()));
    }
    sandbox
}

fn left(sandbox: &Sandbox) -> Vec<u8> {
    (0..100).filter(|&age| entry_path(sandbox, age).exists()).collect()
}

#[test]
fn r11_old_entries_go_unless_they_were_hit() {
    let sandbox = with_entries(&[1, 29, 31, 90]);
    let cache = open(&sandbox);
    cache.get_bytes(&key(90)).unwrap();
    assert_eq!((cache.evict().count, left(&sandbox)), (1, vec![1, 29, 90]));
}

#[test]
fn a_size_limit_takes_the_oldest_first() {
    let sandbox = with_entries(&[4, 1, 3, 2]);
    let len = entry_path(&sandbox, 1).metadata().unwrap().len();
    let freed = ResultCache::builder(sandbox.cache())
        .max_size(2 * len + 1)
        .auto_evict(false)
        .build()
        .evict();
    assert_eq!((freed.bytes, left(&sandbox)), (2 * len, vec![1, 2]));
}

#[test]
fn results_are_bounded_by_default() {
    let sandbox = with_entries(&[1, 2, 3]);
    for age in [1, 2, 3] {
        let entry = File::options().write(true).open(entry_path(&sandbox, age)).unwrap();
        entry.set_len(400 << 20).and_then(|()| entry.set_modified(days_ago(age.into()))).unwrap();
    }
    let report = &sandbox.mtac("gc --json --dry-run").run().json_lines()[0];
    assert_eq!(report["results"]["count"], 1);
    let _cache = ResultCache::builder(sandbox.cache()).build();
    wait_until("the oldest entry is evicted", || left(&sandbox) == [1, 2]);
}

#[test]
fn the_size_bound_holds_between_the_hourly_passes() {
    let sandbox = Sandbox::new();
    let cache = ResultCache::builder(sandbox.cache()).max_size(50_000).build();
    let insert = |byte| cache.insert_bytes(&key(byte), "x".repeat(10_000)).unwrap();
    (0..50).for_each(insert);
    wait_until("a later insert evicts", || {
        insert(50);
        left(&sandbox).len() <= 5
    });
}

#[test]
fn r12_the_automatic_pass_runs_once_a_process_and_once_an_hour() {
    if let Some(dir) = child_dir() {
        return drop(ResultCache::builder(dir.join("../cache")).build());
    }
    let sandbox = with_entries(&[1, 40]);
    let marker = sandbox.cache().join(".last-eviction");
    let minutes_ago = |minutes| SystemTime::now() - Duration::from_mins(minutes);
    let is_fresh = || marker.metadata().unwrap().modified().unwrap() > minutes_ago(10);

    let _cache = ResultCache::builder(sandbox.cache()).build();
    wait_until("the old entry is evicted", || left(&sandbox) == [1]);
    assert!(is_fresh());

    set_mtime(&marker, minutes_ago(70));
    drop(ResultCache::builder(sandbox.cache()).build());
    assert!(!is_fresh(), "a second pass in one process");
    for (minutes, is_due) in [(50, false), (70, true)] {
        set_mtime(&marker, minutes_ago(minutes));
        sandbox.this_test().ok();
        assert_eq!(is_fresh(), is_due, "{minutes} minutes");
    }
}

#[cfg(unix)]
#[test]
fn r13_what_cannot_be_evicted_is_passed_over() {
    let sandbox = with_entries(&[40, 41, 42]);
    sandbox.shell("chmod -R a+rwX ../cache").ok();
    set_mode(entry_path(&sandbox, 41).parent().unwrap(), 0o555);
    sandbox.unprivileged_mtac("gc").run().exits(0).says("cannot evict: Permission denied");
    assert_eq!(left(&sandbox), [41]);
}

#[cfg(unix)]
#[test]
fn eviction_follows_no_link_and_takes_only_our_files() {
    let sandbox = with_entries(&[40]);
    let [inside, outside, linked] = [0x28, 0xaa, 0xbb].map(|byte| format!("{}.json", key(byte)));
    let script = format!(
        "mkdir aa; touch -d 2001-01-01 aa/{outside} target; cd ../cache/v1; ln -s ../../work/aa aa
         mkdir bb; ln -s ../../../work/target bb/{linked}
         touch -d 2001-01-01 notes 28/notes.json 28/{outside} 28/{inside}.bak"
    );
    sandbox.shell(&script).ok();
    let files = || sandbox.shell("find .. ! -type d | sort").ok();
    let before = files();
    sandbox.mtac("gc --older-than 0 --max-size 0").ok();
    assert_eq!(files(), before.replace(&format!("../cache/v1/28/{inside}\n"), ""));
}

#[cfg(unix)]
#[test]
fn gc_reports_every_kind_and_a_dry_run_removes_nothing() {
    let sandbox = with_entries(&[1, 40]);
    sandbox.write("file", "");
    settle();
    sandbox.shell("$MTAC hash file; printf 12345 > ../cache/hashes/.mtac-tmp-0123456789").ok();
    History::builder()
        .cache_dir(sandbox.cache())
        .build()
        .record("log", &Algorithm::Md5.digest(""), 0)
        .unwrap();
    let counts = |flags| {
        let report = &sandbox.mtac(&format!("gc --json {flags}")).run().json_lines()[0];
        ["results", "hash_records", "history_records", "temporary_files"]
            .map(|kind| report[kind]["count"].as_u64().unwrap())
    };
    assert_eq!(counts("--dry-run --older-than 0"), [2, 1, 1, 1]);
    assert!(sandbox.mtac("gc -n").ok().contains("temporary files: 1 (5 B)\nwould free"));
    let remaining = |flags| {
        let report = &sandbox.mtac(&format!("gc --json {flags}")).run().json_lines()[0];
        ["results", "hash_records", "history_records"].map(|kind| report["remaining"][kind].clone())
    };
    let result_len = entry_path(&sandbox, 1).metadata().unwrap().len();
    let one_each = [result_len, 93, 120].map(|bytes| json!({ "count": 1, "bytes": bytes }));
    assert_eq!(remaining("--dry-run"), one_each);
    assert_eq!(remaining("--dry-run --older-than 0").map(|kind| kind["count"].clone()), [0; 3]);
    assert!(sandbox.mtac("gc -n").ok().contains("\nremaining hash records: 1 (93 B)\n"));
    assert_eq!(counts(""), [1, 0, 0, 1]);
    assert_eq!(remaining(""), one_each);
    assert_eq!(counts("--older-than 0"), [1, 1, 1, 0]);
    assert_eq!(counts("--older-than 0"), [0; 4]);
}

#[cfg(unix)]
#[test]
fn gc_fails_on_a_cache_that_it_cannot_read() {
    for closed in ["", "v1", "hashes", "hashes/sha256.mtac"] {
        let sandbox = Sandbox::new();
        sandbox.shell("$MTAC run -i /bin/sh true; chmod -R a+rwX ../cache").ok();
        sandbox.unprivileged_mtac("gc").ok();
        crate::support::set_mode(&sandbox.cache().join(closed), 0o000);
        sandbox.unprivileged_mtac("gc").run().exits(2).says("ermission denied").says("/cache");
    }
    Sandbox::new().mtac("gc").ok();
}
